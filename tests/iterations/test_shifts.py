import numpy as np
import pytest
import scipy.linalg
from models import pencil_of
from scipy.special import ellipj, ellipk

from sparsylv import gallery
from sparsylv._iterations.poles.elliptic import contraction, optimal_poles
from sparsylv._iterations.poles.spectrum import spectral_bounds


@pytest.mark.parametrize("high", [2.5, 40.0, 3e3])
def test_poles_are_values_of_dn(high):
    m = 1 - (2 / high) ** 2
    expected = high * ellipj((np.arange(5) + 0.5) / 5 * ellipk(m), m)[2]
    np.testing.assert_allclose(optimal_poles(2, high, 5), expected, rtol=1e-8)


@pytest.mark.parametrize("high", [1e3, 1e12, 1e30])
def test_poles_equioscillate_and_meet_the_zolotarev_bound(high):
    count, x = 30, np.geomspace(1, high, 200_000)[:, None]
    poles = optimal_poles(1, high, count)
    error = abs((x - poles) / (x + poles)).prod(axis=1)
    peaks = error[1:-1][(error[1:-1] > error[2:]) & (error[1:-1] > error[:-2])]
    assert len(peaks) == count - 1
    np.testing.assert_allclose(peaks, contraction(1, high, count), rtol=1e-4)
    assert error.max() ** 2 <= 4.0001 * np.exp(-(np.pi**2) * count / np.log(4 * high))


def test_the_bounds_bracket_the_spectrum():
    A, E, _ = gallery.heat2d(25)
    values = scipy.linalg.eigvalsh(-A.toarray(), E.toarray())
    found = spectral_bounds(pencil_of(A, E))
    assert found.sign == -1
    assert 0.7 < found.low / values[0] < 1.1
    assert 0.9 < found.high / values[-1] < 1.5
