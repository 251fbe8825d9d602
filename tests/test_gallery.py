import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import eigs, eigsh, spsolve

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


def test_the_slowest_stokes_mode_has_the_published_rate():
    A, E, _ = gallery.flow2d(60, speed=0)
    slowest = eigs(-A.tocsc(), 1, E.tocsc(), sigma=0, return_eigenvectors=False)[0]
    assert slowest.real == pytest.approx(52.344691, rel=3e-3)


def test_the_vortex_carries_the_flow_as_the_formula_says():
    k = 40
    drift = k**2 * (gallery.flow2d(k, 1.0)[0] - gallery.flow2d(k, 0.0)[0])[: k * (k - 1)]
    x, y = (
        np.pi * g.ravel() / k for g in np.meshgrid(range(1, k), np.arange(0.5, k), indexing="ij")
    )
    u = np.pad(np.sin(x) * np.sin(2 * y), (0, drift.shape[1] - len(x)))
    expected = np.sin(x) * np.cos(x) * (np.cos(y) * np.sin(2 * y) - 2 * np.sin(y) * np.cos(2 * y))
    assert abs(drift @ u - np.pi * expected).max() < 0.03


def test_the_cantilever_bends_and_rings_as_a_beam_does():
    M, D, K, B = gallery.cantilever2d(12)
    area, inertia = 1e-3, 1e-6 / 1.2
    expected = [1 / (2.1e11 * area), 1 / (3 * 2.1e11 * inertia)]
    assert (B.T @ spsolve(K, B)).diagonal() == pytest.approx(expected, rel=0.01)
    (square,), mode = eigsh(K, 1, M, sigma=0)
    assert np.sqrt(square) == pytest.approx(3.516 * np.sqrt(2.1e11 * inertia / 7.85), rel=0.01)
    assert np.vdot(mode, D @ mode) / (2 * np.sqrt(square)) == pytest.approx(0.01, rel=0.05)
