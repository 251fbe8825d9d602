import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import spsolve

from sparsylv import gallery


@pytest.mark.parametrize(("model", "d", "k"), [(gallery.heat2d, 2, 11), (gallery.heat3d, 3, 5)])
def test_lowest_eigenvalue_converges_at_second_order(model, d, k):
    errors = []
    for size in (k, 2 * k + 1):
        A, E, _ = model(size)
        errors.append(scipy.linalg.eigvalsh(-A.toarray(), E.toarray())[0] - d * np.pi**2)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_convection_solves_a_manufactured_problem():
    k, speed = 63, 20
    A, E, _ = gallery.convection2d(k, speed)
    x, y = (np.pi / (k + 1) * (1 + grid.ravel()) for grid in np.indices((k, k)))
    u = np.sin(x) * np.sin(y)
    drift = (0.5 - np.sin(x) * np.cos(y)) * np.cos(x) * np.sin(y)
    drift += np.cos(x) * np.sin(y) * np.sin(x) * np.cos(y)
    source = 2 * np.pi**2 * u + speed * np.pi * drift
    assert abs(spsolve(-A, E @ source) - u).max() < 5e-3


def test_every_input_heats_something():
    assert gallery.heat3d(2, inputs=5)[2].any(axis=0).all()
