"""A linear-quadratic regulator by the Newton–Kleinman iteration, checked against SciPy.

Each step solves (A − B K)ᵀ X E + Eᵀ X (A − B K) + Cᵀ C + Kᵀ K = 0, and sets K = Bᵀ X E.
"""

import numpy as np
from scipy.linalg import solve_continuous_are

import sparsylv as sv

A, E, B = sv.gallery.convection2d(10, speed=10, inputs=2)
A, E = A.toarray(), E.toarray()
B, C = 30 * B, 100 * B.T

K = np.zeros_like(B.T)  # A is stable, so no feedback is a valid start
for step in range(1, 30):
    X = sv.solve(sv.Lyapunov((A - B @ K).T, sv.LowRank(np.vstack([C, K]).T), E=E.T)).X
    K, before = B.T @ X @ E, K
    change = np.linalg.norm(K - before) / np.linalg.norm(K)
    print(f"step {step}: the gain changes by {change:.1e}")
    if change < 1e-9:
        break

expected = B.T @ solve_continuous_are(A, B, C.T @ C, np.eye(2), e=E) @ E
assert np.linalg.norm(K - expected) < 1e-8 * np.linalg.norm(expected)
