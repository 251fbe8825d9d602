"""The cost ∫ |C x(t)|² dt of a transient E x′ = A x, for any start, from one Lyapunov equation.

With Aᵀ X E + Eᵀ X A + Cᵀ C = 0, the cost is (E x₀)ᵀ X (E x₀).
"""

import numpy as np
from scipy.sparse.linalg import splu

import sparsylv as sv

A, E, patches = sv.gallery.convection2d(40, speed=20)
C, start = patches.T, np.ones(A.shape[0])

X = sv.solve(sv.Lyapunov(A.T, sv.LowRank(C.T), E=E.T)).X
cost = (E @ start) @ (X @ (E @ start))

# The same by simulation, with the midpoint rule.
dt, x, simulated = 5e-4, start, 0.0
implicit = splu((E - dt / 2 * A).tocsc())
for _ in range(2000):
    following = implicit.solve(E @ x + dt / 2 * (A @ x))
    simulated += dt * np.sum((C @ (x + following) / 2) ** 2)
    x = following
print(f"from the equation {cost:.8e}\nby simulation     {simulated:.8e}")
assert np.isclose(cost, simulated, rtol=1e-6, atol=0)
