"""Riccati equations with known solutions, and a reference that works in 80 digits."""

import mpmath
import numpy as np
import scipy.linalg
from reference import full, random


def by_scipy(discrete, A, B, Q, R=None, E=None, S=None):
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    Q, R = full(Q), full(R, B.shape[1])
    return solve(
        full(A), B, (Q + Q.conj().T) / 2, R, E if E is None else full(E), S, balanced=False
    )


def seeded(seed, largest=14):
    """(discrete, A, B, Q, R, E, S), in every combination of the optional parts."""
    rng = np.random.default_rng(seed)
    n, (discrete, complex_, mass, cross) = rng.integers(1, largest), rng.integers(2, size=4)
    m, draw = rng.integers(1 + n // 4, n + 2), lambda *shape: random(rng, *shape, complex_=complex_)
    outputs = draw(n + m + 1, n + m)
    cost = outputs.conj().T @ outputs
    cost = (cost + cost.conj().T) / 2
    E = np.eye(n) + draw(n, n) / (4 * n) if mass else None
    S = cost[:n, n:] if cross else None
    return bool(discrete), draw(n, n) / np.sqrt(n), draw(n, m), cost[:n, :n], cost[n:, n:], E, S


@mpmath.workdps(80)
def exact(discrete, A, B, Q, R, start):
    """The solution near a stabilising start, by Newton's method on the Kronecker matrix."""
    A, B, Q, R, X = (np.vectorize(mpmath.mpf)(np.atleast_2d(M) * 1.0) for M in (A, B, Q, R, start))
    n, eye = len(A), np.eye(len(A), dtype=int).astype(object)

    def divided(M, N):
        return np.array((mpmath.matrix(M.tolist()) ** -1).tolist()) @ N

    for _ in range(60):
        K = divided(R + B.T @ X @ B, B.T @ X @ A) if discrete else divided(R, B.T @ X)
        F = (A - B @ K).T
        operator = (
            np.kron(F, F) - np.kron(eye, eye) if discrete else np.kron(F, eye) + np.kron(eye, F)
        )
        X, before = divided(operator, -(Q + K.T @ R @ K).ravel()).reshape(n, n), X
        if abs(X - before).max() <= 1e-20 * abs(X).max():
            values = np.array(mpmath.eig(mpmath.matrix(F.tolist()), right=False)) if n > 1 else F[0]
            assert all(abs(z) < 1 if discrete else mpmath.re(z) < 0 for z in values)
            return X.astype(float)
    raise AssertionError("the reference does not converge")


_TURN = np.eye(3) - 2 / 3
_PUSH = np.array([[0.0], [1.0]])


def _turned(*values):
    M = _TURN @ np.diag(values) @ _TURN
    return (M + M.T) / 2


# Kinds of difficulty, after the collections of Benner, Laub and Mehrmann. A small e is hard.
FAMILIES = {
    "nearly unreachable": lambda e: (False, np.diag([1.0, -2]), [[e], [0]], np.ones((2, 2)), 1),
    "nearly singular R": lambda e: (
        False,
        np.diag([-0.1, -0.02]),
        [[0.1, 0], [0.001, 0.01]],
        [[100, 1e3], [1e3, 1e4]],
        [[1 + e, 1], [1, 1]],
    ),
    "badly scaled A": lambda e: (False, [[0, 1 / e], [0, 0]], _PUSH, np.eye(2), 1),
    "slow closed loop": lambda e: (
        False,
        [[1 + e, 1], [1, 1 + e]],
        np.eye(2),
        e * e * np.eye(2),
        np.eye(2),
    ),
    "near the limit": lambda e: (
        False,
        [[3 - e, 1], [4, 2 - e]],
        [[1], [1]],
        [[4 * e - 11, 2 * e - 5], [2 * e - 5, 2 * e - 2]],
        1,
    ),
    "badly scaled weights": lambda e: (
        False,
        _turned(1 / e, 2 / e, 3 / e),
        np.eye(3),
        _turned(e, 1, 1 / e),
        np.eye(3) / e,
    ),
    "stiff actuator": lambda e: (
        False,
        [
            [0, 0.4, 0, 0],
            [0, 0, 0.345, 0],
            [0, -0.524 / e, -0.465 / e, 0.262 / e],
            [0, 0, 0, -1 / e],
        ],
        np.eye(4, 1, -3) / e,
        np.diag([1.0, 0, 1, 0]),
        1,
    ),
    "near the axis": lambda e: (
        False,
        [[-e, 1, 0, 0], [-1, -e, 0, 0], [0, 0, e, 1], [0, 0, -1, e]],
        np.ones((4, 1)),
        np.ones((4, 4)),
        1,
    ),
    "tiny Q": lambda e: (False, [[1, 1], [0, -2]], _PUSH, e**4 * np.eye(2), 1),
    "cheap control": lambda e: (False, [[0, 1], [2, -1]], _PUSH, np.eye(2), e**2),
    "dear steps": lambda e: (True, [[4, 3], [-4.5, -3.5]], [[1], [-1]], [[9, 6], [6, 4]], 1 / e),
    "badly scaled steps": lambda e: (True, [[0, 1 / e], [0, 0]], _PUSH, np.eye(2), 1),
    "turned steps": lambda e: (True, _turned(0, 1, 3), np.eye(3), np.eye(3) / e, np.eye(3) / e),
    "slow delay line": lambda e: (
        True,
        np.eye(4, k=-1) + np.diag([1 - e, 0, 0, 0]),
        e * np.eye(4, 1),
        np.diag([0, 0, 0, 1.0]),
        0.25,
    ),
    "weak input": lambda e: (True, [[1, 0.01], [0.1, 1]], e * _PUSH, np.eye(2), 1),
    "short steps": lambda e: (True, [[1, e], [0, 1]], [[e * e / 2], [e]], np.eye(2), 1e4),
    "free input": lambda e: (True, [[2, -1], [1, e]], [[1], [0]], np.diag([0, 1.0]), 0),
    "free inputs": lambda e: (
        True,
        [[0, 1], [0, -1]],
        [[1, 0], [2, 1]],
        np.array([[-4, -4], [-4, 7]]) / 11,
        [[9 + e, 3], [3, 1]],
    ),
}
