"""Seeded systems with algebraic equations, each beside its explicit elimination."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import inv
from reference import full, laplacian, random


class Case(NamedTuple):
    """(A, E, B, C), whose finite part is x = T z, ż = F z + G u."""

    A: object
    E: object
    B: np.ndarray
    C: np.ndarray
    T: np.ndarray
    F: np.ndarray
    G: np.ndarray

    def gramian(self, discrete=False):
        return self.T @ _gramian(self.F, self.G, discrete) @ self.T.conj().T

    def hankel(self, discrete=False):
        P = _gramian(self.F, self.G, discrete)
        Q = _gramian(self.F.conj().T, (self.C @ self.T).conj().T, discrete)
        return np.sqrt(np.sort(abs(np.linalg.eigvals(P @ Q)))[::-1])

    def response(self, points):
        """Through the pseudo-inverse, which passes over a free constant."""
        A, E = full(self.A), full(self.E)
        solutions = (np.linalg.lstsq(s * E - A, self.B, rcond=1e-13)[0] for s in points)
        return np.array([self.C @ x for x in solutions])

    def shuffled(self, rng):
        rows, columns = (rng.permutation(len(self.B)) for _ in range(2))
        A, E = (M[rows][:, columns] for M in (self.A, self.E))
        return self._replace(A=A, E=E, B=self.B[rows], C=self.C[:, columns], T=self.T[columns])

    def shrunk(self):
        """A discrete system with the same E, whose eigenvalues are 1 + hλ."""
        values = np.linalg.eigvals(self.F)
        step = (-values.real / abs(values) ** 2).min()
        return self._replace(A=self.E + step * self.A, F=np.eye(len(self.F)) + step * self.F)


def _gramian(F, G, discrete):
    Q = G @ G.conj().T
    F = F.astype(np.result_type(F, Q))
    if discrete:
        return scipy.linalg.solve_discrete_lyapunov(F, Q)
    return scipy.linalg.solve_continuous_lyapunov(F, -Q)


def _definite(rng, n, shift=0.3):
    weights = sp.diags_array(rng.uniform(0.7, 1.4, n))
    return full(weights @ laplacian(n) @ weights) + shift * np.eye(n)


def _dissipative(rng, n, complex_):
    band = np.diag(random(rng, n - 1, complex_=complex_), 1) * rng.choice([0, 0.5])
    return band - band.conj().T - _definite(rng, n)


def _constraints(rng, n, m):
    G = np.zeros((n, m))
    for j, i in enumerate(2 * rng.choice(n // 2 - 1, m, replace=False)):
        G[i : i + 3, j] = np.array([1, -1, 0.3]) * rng.uniform(0.8, 1.2, 3)
    return G


def _case(rng, A, E, T, W, complex_=False):
    """T and W span the right and the left deflating subspace of the finite eigenvalues."""
    B, C = random(rng, len(A), 2, complex_=complex_), random(rng, 3, len(A))
    down = inv(W.conj().T @ E @ T) @ W.conj().T
    return Case(sp.csr_array(A), sp.csr_array(E), B, C, T, down @ A @ T, down @ B)


def index_one(rng, n, complex_=False):
    A, E = _dissipative(rng, n, complex_), _definite(rng, n, 3.0)
    idle = rng.permutation(n) < n // 3
    E[idle], E[:, idle] = 0, 0
    T, W = (scipy.linalg.null_space(M[idle]) for M in (A, A.conj().T))
    return _case(rng, A, E, T, W, complex_)


def zero_rows(rng, n, complex_=False):
    """As Dirichlet rows are enforced: E keeps its columns."""
    A, E = _dissipative(rng, n, complex_), _definite(rng, n, 3.0)
    idle = rng.permutation(n) < n // 3
    E[idle], A[idle] = 0, -np.eye(n)[idle]
    W = scipy.linalg.null_space((A @ scipy.linalg.null_space(E)).conj().T)
    return _case(rng, A, E, np.eye(n)[:, ~idle], W, complex_)


def zero_columns(rng, n, complex_=False):
    rows = zero_rows(rng, n, complex_)
    A, E = full(rows.A).conj().T, full(rows.E).T
    T = scipy.linalg.null_space(scipy.linalg.null_space(E.T).conj().T @ A)
    return _case(rng, A, E, T, rows.T, complex_)


def _saddle(rng, K, M, G, complex_):
    """Consistent states carry the multipliers that keep them so."""
    zero, N = np.zeros((G.shape[1],) * 2), scipy.linalg.null_space(G.T)
    pull = -np.linalg.pinv(G.T @ inv(M) @ G, 1e-11) @ G.T @ inv(M)
    T, W = (np.vstack([N, pull @ L @ N]) for L in (K, K.conj().T))
    A, E = np.block([[K, G], [G.T, zero]]), scipy.linalg.block_diag(M, zero)
    return _case(rng, A, E, T, W, complex_)


def stokes(rng, n, complex_=False):
    K, M = _dissipative(rng, n, complex_), _definite(rng, n, 3.0)
    return _saddle(rng, K, M, _constraints(rng, n, n // 4), complex_)


def enclosed(rng, n, complex_=False):
    """Each velocity leads from one cell to another, so a constant pressure has no gradient."""
    K, M, m = _dissipative(rng, n, complex_), _definite(rng, n, 3.0), n // 3
    cells = np.eye(m)[np.arange(n) * m // n]
    G = (cells - np.roll(cells, 1, axis=1)) * rng.uniform(0.5, 2, (n, 1))
    case = _saddle(rng, K, M, G, complex_)
    B, C = case.B.copy(), case.C.copy()
    B[n:] -= B[n:].mean(axis=0)
    C[:, n:] -= C[:, n:].mean(axis=1, keepdims=True)
    return case._replace(B=B, C=C)


def mechanics(rng, n, complex_=False):
    """M q̈ + D q̇ + K q = G λ with Gᵀ q = 0, of index 3."""
    n //= 2
    K, M, D = (_definite(rng, n, shift) for shift in (0.3, 3.0, 1.0))
    G = _constraints(rng, n, max(1, n // 4))
    (zero, none), eye = (np.zeros((n, k)) for k in (n, G.shape[1])), np.eye(n)
    A = np.block([[zero, eye, none], [-K, -D, G], [G.T, none.T, none.T @ none]])
    E = scipy.linalg.block_diag(eye, M, none.T @ none)
    return _case(rng, A, E, *(_wong(*pair) for pair in ((A, E), (A.T, E.T))), complex_)


def _wong(A, E):
    """The limit of V ← A⁻¹ (E V)."""
    V = np.eye(len(A))
    for _ in range(3):
        V = scipy.linalg.null_space(scipy.linalg.null_space((E @ V).T, 1e-11).T @ A, 1e-11)
    return V


def hidden(rng, n, complex_=False):
    """A Weierstrass form with chains of length 1 to 3, in dense coordinates."""
    chains = [np.eye(k, k=1) for k in rng.integers(1, 4, 3)]
    E = scipy.linalg.block_diag(np.eye(n), *chains)
    A = scipy.linalg.block_diag(_dissipative(rng, n, complex_), np.eye(len(E) - n))
    left, right = (
        np.linalg.qr(random(rng, *E.shape, complex_=complex_))[0] * rng.uniform(1, 3, len(E))
        for _ in range(2)
    )
    T, W = inv(right)[:, :n], inv(left).conj().T[:, :n]
    return _case(rng, left @ A @ right, left @ E @ right, T, W, complex_)


STRUCTURES = [index_one, zero_rows, zero_columns, stokes, enclosed, mechanics, hidden]


def circuit(rng, cells):
    """(A, E, B) by nodal analysis of a line with floating capacitors, in SI units.

    One port is a voltage across a capacitor, so the current grows with the frequency.
    """
    nodes = np.eye(3 * cells + 1)
    start, middle, side, end = nodes[:-1:3], nodes[1::3], nodes[2::3], nodes[3::3]

    def stamp(branches, size):
        return branches.T * (size * rng.uniform(0.5, 2, len(branches))) @ branches

    capacitance = stamp(np.vstack([nodes[::3], middle - side]), 1e-13)
    conductance = stamp(np.vstack([start - middle, side, 0.03 * end]), 0.05)
    currents = np.vstack([middle - end, -nodes[:1]])
    inductance = np.diag(np.append(1e-10 * rng.uniform(0.5, 2, cells), 0))
    A = np.block([[-conductance, -currents.T], [currents, 0 * inductance]])
    B = np.eye(len(A))[:, [-1, 4]]
    return sp.csr_array(A), sp.csr_array(scipy.linalg.block_diag(capacitance, inductance)), B
