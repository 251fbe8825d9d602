import functools

import numpy as np
import pytest
import scipy.sparse as sp
from models import assert_solves, model
from reference import KINDS, equation_of, gramian_residual, lyapunov_residual, residual_of
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import sparsylv as sv
from sparsylv import gallery
from sparsylv._forms import form_of
from sparsylv._pencils import build
from sparsylv._pencils.backends import amg, iterative
from sparsylv._pencils.backends.direct import analysis_of
from sparsylv._pencils.estimates import Fill
from sparsylv._pencils.side import Side
from sparsylv.methods import AMG


@pytest.fixture
def inner_steps(monkeypatch):
    steps, solve = [], iterative.IterativeFactor.solve

    def counting(factor, *arguments):
        x = solve(factor, *arguments)
        steps.append(factor.steps)
        return x

    monkeypatch.setattr(iterative.IterativeFactor, "solve", counting)
    return steps


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["heat", "flow", "complex"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["adi", "rational-krylov"])
def test_amg(rng, method, kind, name, inner_steps):
    data = model(rng, kind, name, sizes=(20, 17))
    assert_solves(kind, data, method=method, linear_solver="amg")
    assert inner_steps


def test_amg_builds_once_relaxes_and_leaves_the_random_state(inner_steps, monkeypatch):
    built, prolongators = [], amg.coarse_spaces
    monkeypatch.setattr(amg, "coarse_spaces", lambda *a: built.append(1) or prolongators(*a))
    A, E, B = gallery.heat3d(18)
    state = np.random.get_state()[1:3]  # noqa: NPY002
    solution = sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), linear_solver="amg")
    assert gramian_residual(A, E, B, solution.X.factor()) <= 1e-10
    assert built == [1]
    steps = inner_steps[-solution.iterations :]
    assert max(steps) <= 20
    assert sum(steps[-5:]) < sum(steps[:5]) / 2
    assert all(map(np.array_equal, state, np.random.get_state()[1:3]))  # noqa: NPY002


def test_rigid_body_modes_help_elasticity(inner_steps):
    pyamg = pytest.importorskip("pyamg")
    K, modes = pyamg.gallery.linear_elasticity((40, 40))
    B, totals = np.ones((K.shape[0], 1)), []
    for solver in ("amg", AMG(near_null_space=modes, block_size=2)):
        inner_steps.clear()
        X = sv.solve(sv.Lyapunov(-K, sv.LowRank(B)), linear_solver=solver, tol=1e-8).X
        assert gramian_residual(-K, None, B, X.factor()) <= 1e-8
        totals.append(max(inner_steps))
    assert totals[1] < totals[0] / 2
    with pytest.raises(ValueError, match="near_null_space has 5 rows"):
        sv.solve(sv.Lyapunov(-K, sv.LowRank(B)), linear_solver=AMG(np.ones(5)))


@pytest.mark.parametrize(
    ("model", "k", "expected"),
    [(gallery.heat2d, 300, "DirectBackend"), (gallery.heat3d, 45, "AMGBackend")],
)
def test_auto_chooses_by_predicted_fill(model, k, expected):
    pytest.importorskip("pyamg")
    A, E, B = model(k)
    pencil = form_of(sv.Lyapunov(A, sv.LowRank(B), E=E)).pencil(0, "auto", build.Workload())
    assert type(pencil.factors.backend).__name__ == expected


def grid_side(shape, reach):
    """A definite side on a grid, whose nodes have neighbours along the axes or in a whole brick."""
    ways = [sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(k, k)) for k in shape]
    if reach == "axes":
        graph = functools.reduce(sp.kronsum, ways)
    else:
        graph = functools.reduce(sp.kron, [way + sp.eye_array(way.shape[0]) for way in ways])
    size = graph.shape[0]
    return Side((sp.csr_array(graph - 30 * sp.eye_array(size)), None), size)


@pytest.mark.parametrize("reach", ["axes", "brick"])
@pytest.mark.parametrize("shape", [(120, 120), (500, 30), (22, 22, 22), (45, 45, 6), (150, 9, 9)])
def test_fill_is_predicted_for_any_shape(shape, reach):
    side = grid_side(shape, reach)
    predicted, found = Fill.predicted(side), analysis_of(side)
    assert 1 / 2 < predicted.entries / found.entries < 2
    assert 1 / 4 < predicted.flops / found.flops.sum() < 4


@pytest.mark.slow
def test_factors_are_preferred_in_2d_while_they_fit(monkeypatch):
    pytest.importorskip("pyamg")
    monkeypatch.setattr(build, "memory", lambda: 64 * 2**30)
    side = grid_side((1800, 1800), "brick")
    direct, multigrid = build.predicted_seconds(side, build.Workload(inexact=True))
    assert direct < multigrid


def with_hub(A, weight):
    """A stable A with one more node, which exchanges heat with every seventh of the others."""
    ties = sp.csr_array(weight * (np.arange(A.shape[0]) % 7 == 0)[:, None])
    joined = sp.block_array([[None, ties], [ties.T, None]])
    return sp.csr_array(sp.block_diag([A, [[0]]]) + joined - sp.diags_array(joined.sum(axis=1)))


def test_fill_is_predicted_for_a_tree_and_around_a_hub(rng):
    children = np.arange(1, 20_000)
    branches = sp.csr_array((np.ones(19_999), (children, rng.integers(children))), (20_000, 20_000))
    tree = sp.csr_array(branches + branches.T - 30 * sp.eye_array(20_000))
    for A in (tree, with_hub(grid_side((120, 120), "axes").matrices[0], 1.0)):
        side = Side((A, None), A.shape[0])
        assert 1 / 4 < Fill.predicted(side).entries / analysis_of(side).entries < 4


@pytest.mark.parametrize("weight", [1e-3, 1e3])
def test_a_hub_leaves_multigrid_sparse(inner_steps, weight):
    pytest.importorskip("pyamg")
    A = with_hub(gallery.heat2d(70)[0], weight)
    B = np.ones((A.shape[0], 1))
    backend = amg.AMGBackend(Side((A, None), A.shape[0]), AMG())
    assert sum(level.matrices[0].nnz for level in backend.coarse) < A.nnz
    X = sv.solve(sv.Lyapunov(A, sv.LowRank(B)), linear_solver="amg", tol=1e-8).X
    assert gramian_residual(A, None, B, X.factor()) <= 1e-8
    assert max(inner_steps) <= 30


@pytest.mark.parametrize(("gibibytes", "expected"), [(0.5, "AMGBackend"), (64, "DirectBackend")])
def test_multigrid_competes_on_any_shifts_for_a_large_factor(monkeypatch, gibibytes, expected):
    pytest.importorskip("pyamg")
    monkeypatch.setattr(build, "memory", lambda: gibibytes * 2**30)
    work = build.Workload(factorizations=40, solves=40, definite=False)
    backend = build.backend_of(grid_side((32, 32, 32), "axes"), "auto", work=work)
    assert type(backend).__name__ == expected


@pytest.mark.sweep
@pytest.mark.parametrize("own_solver", [False, True])
@pytest.mark.parametrize("name", ["heat", "flow"])
@pytest.mark.parametrize("kind", KINDS)
def test_operators(rng, kind, name, own_solver):
    A, B, C, E, F = model(rng, kind, name)
    A, B, E, F = (1e30 * M for M in (A, B, E, F))
    calls = []

    def solver_for(M, N):
        def solver(alpha, beta):
            calls.append(alpha)
            return splu((alpha * M + beta * N).tocsc()).solve

        return solver

    own = solver_for(A, E) if "Lyapunov" in kind else (solver_for(A, E), solver_for(B.T, F.T))
    a, e = (LinearOperator(M.shape, M.dot, dtype=float) for M in (A, E))  # no adjoint
    equation = equation_of(kind, a, aslinearoperator(B), C, e, aslinearoperator(F))
    X = sv.solve(equation, method="adi", linear_solver=own if own_solver else "auto").X
    assert residual_of(kind, X, A, B, C, E, F) <= 1e-10
    assert bool(calls) == own_solver


def test_misused_linear_solvers(rng):
    A, B, C, E, F = model(rng, "Sylvester", "heat")
    operators = sv.Sylvester(aslinearoperator(A), B, C, E=E, F=F)
    for solver, error, words in [
        ("direct", ValueError, "LinearOperator has none"),
        ("amg", ValueError, "needs sparse"),
        (lambda alpha, beta: None, ValueError, "must be a pair"),
        ((lambda alpha, beta: None, "auto"), TypeError, "must return a function"),
        ((lambda alpha, beta: np.transpose, "auto"), ValueError, "returned shape"),
        (AMG, TypeError, "linear_solver"),
    ]:
        with pytest.raises(error, match=words):
            sv.solve(operators, linear_solver=solver)
    with pytest.raises(TypeError, match=r"B multiplies.*rmatvec"):
        sv.Sylvester(A, LinearOperator(B.shape, B.dot), C)


def test_multigrid_failure_is_explained():
    A, E, B = gallery.convection2d(70, 1e5)
    with pytest.raises(sv.ConvergenceError, match='linear_solver="direct"'):
        sv.solve(
            sv.Lyapunov(A - 1e-3 * sp.eye_array(4900), sv.LowRank(B), E=E), linear_solver="amg"
        )


@pytest.mark.parametrize("slip", [lambda a, b: (a, -b), lambda a, b: (b, a)])
def test_a_solver_for_another_matrix_is_named(slip):
    A, E, B = sv.gallery.heat2d(30)

    def solver(*weights):
        a, b = slip(*weights)
        return splu((a * A + b * E).tocsc()).solve

    with pytest.raises(sv.ConvergenceError, match=r"linear_solver\(alpha, beta\) does not solve"):
        sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), method="adi", linear_solver=solver)


def test_a_rough_solver_serves_as_a_preconditioner():
    A, E, B = sv.gallery.heat2d(10)

    def jacobi(alpha, beta):
        return lambda block: block / (alpha * A + beta * E).diagonal()[:, None]

    X = sv.solve(sv.Lyapunov(A, B @ B.T, E=E), method="gmres", linear_solver=jacobi).X
    assert lyapunov_residual(A, E, B @ B.T, X) <= 1e-10
