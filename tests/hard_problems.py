"""Lyapunov equations that are known to be hard. Run this file for the table in the manual."""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import skfem
from ill_conditioned import precise_solution
from reference import (
    distance,
    finite_elements,
    full,
    gramian_residual,
    lyapunov_by_scipy,
    lyapunov_residual,
    spring_chain,
)
from skfem.helpers import dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity

import sparsylv as sv
from sparsylv import gallery


def jordan(n, coupling):
    return coupling * sp.eye_array(n, k=1) - sp.eye_array(n), None, np.ones((n, 1))


def penzl():
    spirals = [np.array([[-1.0, w], [-w, -1]]) for w in (100, 200, 400)]
    A = sp.block_diag([*spirals, sp.diags_array(-np.arange(1.0, 1001))])
    return sp.csr_array(A), None, np.append(np.full(6, 10.0), np.ones(1000))[:, None]


def indefinite_symmetric_part(k):
    """Two diffusing species, one of which feeds the other strongly."""
    A, E, B = gallery.heat2d(k, inputs=2)
    return (
        sp.block_array([[A, 300 * E], [None, 0.5 * A]]),
        sp.block_diag([E, E]),
        np.vstack([B, B]),
    )


def square(k):
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, k + 2)] * 2)


def jumps(k):
    basis = skfem.Basis(square(k), skfem.ElementTriP1())

    @skfem.BilinearForm
    def stiffness(u, v, w):
        return np.where((w.x[0] // 0.25 + w.x[1] // 0.25) % 2, 1e6, 1.0) * dot(grad(u), grad(v))

    free = basis.complement_dofs(basis.get_dofs())
    return -stiffness.assemble(basis)[free][:, free], *finite_elements(basis.mesh, basis.elem)[1:]


def scaled_rows(k):
    A, E, B = gallery.heat2d(k)
    D = sp.diags_array(10 ** np.random.default_rng(k).uniform(-6, 6, k * k))
    return D @ A, D @ E, D @ B


def elasticity(k):
    basis = skfem.Basis(square(k), skfem.ElementVector(skfem.ElementTriP1()))
    K = linear_elasticity(*lame_parameters(2e11, 0.3)).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: 7800 * dot(u, v)).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    return -K[free][:, free], M[free][:, free], (M @ (basis.doflocs[0] > 0.8))[free, None]


def boundary_rows(k, how):
    """The Dirichlet nodes stay among the unknowns."""
    mesh = square(k)
    A, E, B = finite_elements(mesh, skfem.ElementTriP1(), dirichlet=False)
    fixed = np.isin(np.arange(len(B)), mesh.boundary_nodes()).astype(float)
    on, off = sp.diags_array(fixed), sp.diags_array(1 - fixed)
    if how == "penalty":
        return A - 1e30 * on, E, B
    B = B if how == "positive" else off @ B
    return off @ A + (on if how == "positive" else -on), off @ E + (how != "no mass") * on, B


def vibrating(K, M, damping):
    """A damped structure in the first-order form with E = diag(K, M), pushed at one unknown."""
    A = sp.block_array([[None, K], [-K, -damping[0] * M - damping[1] * K]], format="csr")
    return A, sp.block_diag([K, M], format="csr"), np.eye(A.shape[0], 1, 2 - A.shape[0])


def steel_plate(k):
    A, M, _ = elasticity(k)
    return vibrating(-A, M, (100, 1e-5))


def cantilever(elements, length=1e-4, stiffness=1.6e-12, density=4.7e-8):
    """(K, M) of a Euler–Bernoulli beam; by default of silicon, 100 µm long, in SI units."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, elements + 1)), skfem.ElementLineHermite())
    K = skfem.BilinearForm(lambda u, v, _: u.hess[0, 0] * v.hess[0, 0]).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    slopes = sp.diags_array(np.tile([1.0, length], elements))
    K, M = (slopes @ sp.csr_array(matrix)[2:, 2:] @ slopes for matrix in (K, M))
    return stiffness / length**3 * K, density * length * M


def micro_beam(elements):
    return vibrating(*cantilever(elements), (1e3, 1e-9))


def with_inputs(k, change):
    A, E, B = gallery.heat2d(k)
    return A, E, change(B)


def neumann(k):
    return finite_elements(square(k), skfem.ElementTriP1(), dirichlet=False)


SOLVED, WARNED = "solved", "AccuracyWarning"
# Most have two sizes, to reach both the dense methods and the iterations.
PROBLEMS = {
    "Jordan block, coupling 0.9": (lambda n: jordan(n, 0.9), (60, 5000), SOLVED),
    "Jordan block, coupling 2": (lambda n: jordan(n, 2.0), (60,), WARNED),
    "Jordan block, coupling 2, long": (lambda n: jordan(n, 2.0), (5000,), "far from normal"),
    "lightly damped chain": (lambda n: spring_chain(n, 1e-3), (40, 2500), SOLVED),
    "Penzl's example": (lambda _: penzl(), (1006,), SOLVED),
    "indefinite symmetric part": (indefinite_symmetric_part, (7, 50), SOLVED),
    "flow, mesh Péclet number 15": (lambda k: gallery.convection2d(k, 20 * k), (10, 70), SOLVED),
    "coefficient jumps of 1e6": (jumps, (11, 71), SOLVED),
    "rows scaled over 1e12": (scaled_rows, (10, 70), SOLVED),
    "linear elasticity, steel": (elasticity, (6, 50), SOLVED),
    "vibrating steel plate, SI units": (steel_plate, (32,), WARNED),
    "vibrating 100 µm beam, SI units": (micro_beam, (20,), WARNED),
    "Dirichlet rows −1 in A, 1 in E": (lambda k: boundary_rows(k, "identity"), (8, 70), SOLVED),
    "Dirichlet rows +1 in A, 1 in E": (lambda k: boundary_rows(k, "positive"), (70,), "unstable"),
    "Dirichlet rows 0 in E": (lambda k: boundary_rows(k, "no mass"), (8, 70), "E is singular"),
    "Dirichlet penalty of 1e30": (lambda k: boundary_rows(k, "penalty"), (8, 70), SOLVED),
    "pure Neumann boundary": (neumann, (8, 70), "eigenvalue"),
    "repeated columns in B": (lambda k: with_inputs(k, lambda B: np.tile(B, 5)), (10, 70), SOLVED),
    "zero columns in B": (lambda k: with_inputs(k, lambda B: B * [0, 1, 0, 1]), (10, 70), SOLVED),
    "100 columns in B": (
        lambda k: with_inputs(k, lambda B: np.random.default_rng(0).standard_normal((len(B), 100))),
        (10, 35),
        SOLVED,
    ),
}


def error_of(A, E, B, X):
    """Against 100 digits or SciPy, or for a structure against the sum over its modes."""
    if E is None:
        return distance(X, precise_solution(False, full(A), full(A).T, -B @ B.T))
    n = len(B) // 2
    if A[:n, :n].count_nonzero():
        return distance(X, lyapunov_by_scipy(A, E, B @ B.T))
    K, M, D = full(E[:n, :n]), full(E[n:, n:]), -A[n:, n:]
    inverses, modes = scipy.linalg.eigh(M, K)  # which favours the slow modes
    w, modes = 1 / inverses, modes / np.sqrt(inverses)
    g, d = modes.T @ B[n:], np.einsum("ij,ij->j", modes, D @ modes)
    sums, crossed = d[:, None] + d, np.outer(d, w) + np.outer(w, d)
    shared = g @ g.T / ((w[:, None] - w) ** 2 + sums * crossed)
    Z = X.factor()
    parts = (modes.T @ (M @ Z[:n]), sums), (modes.T @ (M @ Z[n:]), crossed)
    return max(distance(part @ part.T, shared * weights) for part, weights in parts)


def attempt(A, E, B, **options):
    """(outcome, details), with the residual recomputed by SciPy."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), **options)
    except (sv.ConvergenceError, sv.SingularEquationError) as error:
        kind = next(kind for kind in type(error).__mro__ if kind.__name__ in sv.__all__)
        return kind.__name__, str(error)
    assert all(warning.category is sv.AccuracyWarning for warning in caught)
    if options.get("method") == "rational-krylov":  # a projection need not be semidefinite
        residual = lyapunov_residual(A, E, B @ B.T, solution.X)
    else:
        residual = gramian_residual(A, E, B, solution.X.factor())
    assert caught or residual <= 1e-10
    error = ""
    if caught:  # any residual may be excused by rounding, but no wrong X
        found, claimed = error_of(A, E, B, solution.X), float(str(caught[0].message).split()[-1])
        assert found <= max(100 * claimed, 1e-9)
        assert found < 1e-8 or options.get("method")
        error = f", error {found:.0e}"
    steps = f", {solution.iterations} steps" * bool(solution.iterations)
    return WARNED if caught else SOLVED, f"{solution.method}{steps}, residual {residual:.0e}{error}"


if __name__ == "__main__":
    print("| problem | n | outcome | details |\n| --- | --- | --- | --- |")
    for name, (build, sizes, _) in PROBLEMS.items():
        for model in map(build, sizes):
            outcome, details = attempt(*model)
            cause = details.removeprefix("the equation has no unique solution: ").split(". ")[0]
            print(
                f"| {name} | {len(model[2]):,} | {outcome} | {cause.split(' (adi')[0]} |",
                flush=True,
            )
