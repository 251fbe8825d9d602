import numpy as np
import pytest
import scipy.linalg
from models import model
from numpy.testing import assert_allclose
from reference import KINDS, equation_of

import sparsylv as sv

figure = pytest.importorskip("matplotlib.figure")
plot = pytest.importorskip("sparsylv.plot")


def drawn(function, *arguments):
    ax = function(*arguments, ax=figure.Figure().subplots())
    return [line.get_xdata() + 1j * np.asarray(line.get_ydata()) for line in ax.lines]


@pytest.mark.parametrize("kind", KINDS)
def test_the_lines_hold_the_data(rng, kind):
    A, B, C, E, F = model(rng, kind, "heat")
    equation = equation_of(kind, A, B, C, E, F)
    solution = sv.solve(equation, method="adi")
    assert_allclose(drawn(plot.convergence, solution)[0].imag[1:], solution.history)
    values = drawn(plot.singular_values, solution)[0].imag
    assert_allclose(values[:9], scipy.linalg.svdvals(solution.X.toarray())[:9])
    eigenvalues, shifts = drawn(plot.spectrum, equation, solution)[:2]
    expected = scipy.linalg.eigvalsh(A.toarray(), E.toarray())
    assert_allclose(np.sort(eigenvalues.real), expected)
    margin = 0.1 * np.ptp(expected)
    assert expected[0] - 2 * margin < shifts.real.min() < shifts.real.max() < expected[-1] + margin
