"""Every way in which a solve can end."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import skfem
from reference import (
    distance,
    finite_elements,
    gramian_residual,
    laplacian,
    lyapunov_by_scipy,
    random,
)

import sparsylv as sv
from sparsylv import gallery

METHODS = ["auto", "adi", "rational-krylov"]


def gramian(A, E, B, **options):
    return sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), **options)


def test_error_types():
    assert issubclass(sv.AccuracyWarning, scipy.linalg.LinAlgWarning)
    assert issubclass(sv.SingularEquationError, np.linalg.LinAlgError)
    assert issubclass(sv.ConvergenceError, np.linalg.LinAlgError)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("k", [6, 40, 70])
@pytest.mark.parametrize("model", [gallery.heat2d, gallery.convection2d])
def test_plus_k_for_a(model, k, method):
    A, E, B = model(k)
    with pytest.raises(sv.ConvergenceError, match=r"unstable.*pass -K") as caught:
        gramian(-A, E, B, method=method)
    assert caught.value.solution.iterations < 40


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("speed", [0, 10])
def test_a_few_unstable_modes(speed, method):
    A, E, B = gallery.convection2d(70, speed)
    try:
        X = gramian(A + 60 * E, E, B, method=method).X
    except sv.ConvergenceError as error:
        assert "unstable" in str(error)
        assert error.solution.iterations < 60
    else:  # projection does not need stability, and may find the indefinite solution
        assert method == "rational-krylov"
        assert X.D.min() < 0


def test_auto_hands_over_and_says_so():
    A, E, B = gallery.heat2d(26)
    solution = gramian(A + 30 * E, E, B)
    assert solution.method != "adi"
    assert "adi gave up" in str(solution)
    assert distance(solution.X, lyapunov_by_scipy(A + 30 * E, E, B @ B.T)) < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("k", [5, 50])
@pytest.mark.parametrize("fault", ["zero row", "equal rows"])
def test_singular_e(fault, k, method):
    A, E, B = gallery.heat2d(k)
    P = sp.lil_array(sp.eye_array(k * k))
    P[7, 7], P[7, 8] = 0, 0.3 if fault == "equal rows" else 0
    with pytest.raises(sv.SingularEquationError, match="E is singular"):
        gramian(A, P @ E @ P.T, B, method=method)
    if method == "auto" and (k == 5 or fault == "zero row"):
        equation = sv.Lyapunov(A, sv.LowRank(B), E=P @ E @ P.T, projected=True)
        assert sv.solve(equation).residual <= 1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [2, 5])
def test_pure_neumann_boundary(level, method):
    model = finite_elements(skfem.MeshTri.init_circle(level), skfem.ElementTriP1(), dirichlet=False)
    with pytest.raises(sv.SingularEquationError, match="eigenvalue") as caught:
        gramian(*model, method=method)
    assert np.abs(caught.value.eigenvalues).max() < 1e-10


@pytest.mark.parametrize("method", ["adi", "rational-krylov"])
def test_maxiter_keeps_the_best_iterate(method):
    A, E, B = gallery.heat2d(30)
    with pytest.raises(sv.ConvergenceError, match="maxiter") as caught:
        gramian(A, E, B, method=method, maxiter=7)
    best = pickle.loads(pickle.dumps(caught.value)).solution
    assert best.iterations == 7
    assert best.residual == pytest.approx(gramian_residual(A, E, B, best.X.factor()))
    assert 1e-10 < best.residual < 0.5


def test_undamped_oscillators_stagnate():
    A = sp.eye_array(3000, k=1) - sp.eye_array(3000, k=-1)
    with pytest.raises(sv.ConvergenceError, match="imaginary axis"):
        gramian(A, None, np.eye(3000, 1), method="adi")


@pytest.mark.parametrize("method", ["adi", "rational-krylov", "bartels-stewart"])
def test_an_unreachable_tolerance_warns(method):
    A, E, B = gallery.heat2d(15)
    with pytest.warns(sv.AccuracyWarning, match="rounding level") as caught:
        solution = gramian(A, E, B, method=method, tol=1e-18)
    assert caught[0].filename == __file__
    assert gramian_residual(A, E, B, solution.X.factor()) < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("columns", [0, 2])
def test_zero_b_gives_zero_x(columns, method):
    A, E, _ = gallery.heat2d(30)
    solution = gramian(A, E, np.zeros((900, columns)), method=method)
    assert (solution.residual, solution.X.norm(), solution.X.shape) == (0, 0, (900, 900))


K = laplacian(4)


@pytest.mark.parametrize(
    ("arguments", "E", "error", "words"),
    [
        ((K * np.nan, K), None, ValueError, "A contains NaN"),
        ((K, K), np.full((4, 4), np.inf), ValueError, "E contains infinity"),
        ((K, np.full((4, 4), np.nan)), None, ValueError, "Q contains NaN"),
        ((K[:3], K), None, ValueError, "A must be square"),
        ((K, K), np.eye(3), ValueError, r"E has shape \(3, 3\)"),
        ((K, np.ones((4, 2))), None, ValueError, r"pass LowRank\(B\)"),
        ((K, sv.LowRank(np.ones((2, 4)))), None, ValueError, "transpose"),
        ((np.ones(4), K), None, ValueError, "A must be two-dimensional"),
        (([[1, 2], [3]], K), None, ValueError, "A is not a rectangular"),
        (("A.mtx", K), None, TypeError, "A must hold numbers"),
        ((K, None), None, TypeError, "Q must be a matrix"),
    ],
)
def test_bad_equations(arguments, E, error, words):
    with pytest.raises(error, match=words):
        sv.Lyapunov(*arguments, E=E)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"tol": -1}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"tol": "1e-8"}, TypeError, "tol"),
        ({"maxiter": 0}, ValueError, "maxiter"),
        ({"maxiter": 2.5}, TypeError, "maxiter"),
        ({"method": "lradi"}, ValueError, "unknown method 'lradi'.*adi"),
        ({"method": 3}, TypeError, "method"),
        ({"method": "rational-krylov"}, ValueError, "does not apply.*LowRank"),
        ({"linear_solver": "lu"}, ValueError, "linear_solver"),
        ({"callback": 1}, TypeError, "callback"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        sv.solve(sv.Lyapunov(-K, np.eye(4)), **options)


def test_a_dense_job_that_cannot_fit_is_refused():
    A, E, B = gallery.heat2d(500)
    with pytest.raises(MemoryError, match=r"GiB.*LowRank"):
        gramian(A, E, B, method="bartels-stewart")
    with pytest.raises(MemoryError, match="LowRank"):
        sv.solve(sv.Lyapunov(A, E, E=E))


def test_inputs_are_left_alone(rng):
    K = sp.coo_array(-laplacian(600))
    pointers = np.concatenate([[0], np.cumsum(2 * np.bincount(K.row))])
    A = sp.csr_matrix((np.repeat(K.data / 2, 2), np.repeat(K.col, 2), pointers))
    B = random(rng, 600, 2)
    B.flags.writeable = False
    before = pickle.dumps((A.data, A.indices, A.indptr, B))
    solution = gramian(A, None, B, method="adi", tol=1e-8)
    assert pickle.dumps((A.data, A.indices, A.indptr, B)) == before
    assert gramian_residual(K, None, B, solution.X.factor()) <= 1e-8


def test_callback_and_progress(capsys):
    seen = []
    model = gallery.heat2d(30)
    solution = gramian(*model, callback=lambda *step: seen.append(step))
    assert seen == list(enumerate(solution.history, 1))
    assert capsys.readouterr() == ("", "")
    gramian(*model, progress=True)
    assert "residual" in capsys.readouterr().err

    def stop(iteration, residual):
        raise np.linalg.LinAlgError("enough")

    for method in METHODS:
        with pytest.raises(np.linalg.LinAlgError, match="enough"):
            gramian(*model, callback=stop, method=method)


def test_an_equation_keeps_the_data_that_it_was_given():
    A, E, B = sv.gallery.heat2d(8)
    equation, Q = sv.Lyapunov(A, sv.LowRank(B), E=E), B @ B.T
    expected = lyapunov_by_scipy(A, E, Q)
    A.data *= 2
    B *= 3
    assert distance(sv.solve(equation).X, expected) < 1e-9


def test_a_right_hand_side_whose_terms_cancel():
    A, E, B = sv.gallery.heat2d(9)
    Q = sv.LowRank(B) - sv.LowRank(B * (1 + 1e-8))
    with pytest.warns(sv.AccuracyWarning) as caught:
        X = sv.solve(sv.Lyapunov(A, Q, E=E)).X
    assert distance(X, lyapunov_by_scipy(A, E, -2e-8 * B @ B.T)) < 1e-6
    assert caught[0].filename == __file__


@pytest.mark.parametrize("k", [6, 40])
def test_stiffness_matrices_with_a_negative_right_hand_side(k):
    A, E, B = sv.gallery.heat2d(k)
    Z = sv.solve(sv.Lyapunov(-A, -sv.LowRank(B), E=E)).X.factor()
    assert gramian_residual(A, E, B, Z) <= 1e-10
