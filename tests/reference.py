"""Problems and answers that owe nothing to the code under test."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def full(M, n=None):
    if M is None:
        return np.eye(n)
    return M.toarray() if hasattr(M, "toarray") else np.asarray(M)


def random(rng, *shape, complex_=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_ else values


def distance(X, Y):
    return np.linalg.norm(full(X) - full(Y)) / np.linalg.norm(full(Y))


def kronecker_solve(terms, C):
    """X with Σ L X R = C."""
    K = sum(np.kron(full(R).T, full(L)) for L, R in terms)
    shape = full(terms[0][0]).shape[1], full(terms[0][1]).shape[0]
    return np.linalg.solve(K, full(C).ravel(order="F")).reshape(shape, order="F")


def lyapunov_by_scipy(A, E, Q):
    A, Q = full(A), full(Q)
    inverse = np.linalg.inv(full(E, len(A)))
    M, C = inverse @ A, -inverse @ Q @ inverse.conj().T
    return scipy.linalg.solve_continuous_lyapunov(M.astype(np.result_type(M, C)), C)


def lyapunov_residual(A, E, Q, X):
    A, Q, X = full(A), full(Q), full(X)
    E = full(E, len(A))
    return np.linalg.norm(A @ X @ E.conj().T + E @ X @ A.conj().T + Q) / np.linalg.norm(Q)


def gramian_residual(A, E, B, Z):
    """The same for real Q = B Bᵀ and X = Z Zᵀ, at any size."""
    R = scipy.linalg.qr(np.hstack([B, A @ Z, Z if E is None else E @ Z]), mode="economic")[1]
    b, a, e = np.split(R, [B.shape[1], B.shape[1] + Z.shape[1]], axis=1)
    return np.linalg.norm(a @ e.T + e @ a.T + b @ b.T) / np.linalg.norm(b @ b.T)


def laplacian(n):
    """Minus the second difference on n interior points of the unit interval, times h²."""
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def spring_chain(n, damping):
    """Masses and springs in first-order form, pushed at one mass."""
    K, identity = laplacian(n) * n**2, sp.eye_array(n)
    A = sp.block_array([[None, identity], [-K, -identity - damping * K]], format="csr")
    return A, None, np.eye(2 * n, 1, -(n + n // 3))


def finite_elements(mesh, element, speed=0.0, dirichlet=True):
    """(A, E, B) assembled by scikit-fem."""
    import skfem
    from skfem.models import laplace, mass

    basis = skfem.Basis(mesh, element)
    drift = skfem.BilinearForm(lambda u, v, w: (1 + w.x[-1]) * u.grad[0] * v)
    A, E = -laplace.assemble(basis) - speed * drift.assemble(basis), mass.assemble(basis)
    x = basis.doflocs[0]
    B = E @ np.column_stack([x < np.median(x), np.sin(5 * x)])
    free = basis.complement_dofs(basis.get_dofs()) if dirichlet else np.arange(basis.N)
    return A[free][:, free], E[free][:, free], B[free]


def run_python(code, cwd=None, **environment):
    """The output of a fresh interpreter."""
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={**os.environ, **{name: str(value) for name, value in environment.items()}},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


KINDS = ["Sylvester", "DiscreteSylvester", "Lyapunov", "DiscreteLyapunov"]


def terms_of(kind, A, B=None, E=None, F=None):
    """(terms, sign) with Σ L X R = sign · rhs, written from the formulas in the manual."""
    A, E = full(A), full(E, A.shape[0])
    if kind.endswith("Lyapunov"):
        B, F = A.conj().T, E.conj().T
    B, F = full(B), full(F, B.shape[0])
    if kind.startswith("Discrete"):
        return [(A, B), (-E, F)], -1
    return [(A, F), (E, B)], 1 if kind == "Sylvester" else -1


def equation_of(kind, A, B, C, E=None, F=None):
    import sparsylv as sv

    if kind.endswith("Lyapunov"):
        return getattr(sv, kind)(A, C, E=E)
    return getattr(sv, kind)(A, B, C, E=E, F=F)


def _gap(kind, X, A, B, C, E, F):
    (terms, sign), X = terms_of(kind, A, B, E, F), full(X)
    X = X.astype(np.promote_types(X.dtype, float))
    return np.linalg.norm(sum(L @ X @ R for L, R in terms) - sign * full(C)), terms


def residual_of(kind, X, A, B, C, E=None, F=None):
    return _gap(kind, X, A, B, C, E, F)[0] / np.linalg.norm(full(C))


def backward_error_of(kind, X, A, B, C, E=None, F=None):
    gap, terms = _gap(kind, X, A, B, C, E, F)
    size = sum(np.linalg.norm(L, 2) * np.linalg.norm(R, 2) for L, R in terms)
    return gap / (size * np.linalg.norm(full(X)) + np.linalg.norm(full(C)))
