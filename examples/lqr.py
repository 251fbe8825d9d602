"""Stabilise a reactor that runs away, from four noisy sensors: a regulator and a Kalman filter.

Heat with a source, E ẋ = (A + 60 E) x + B u, has three modes that grow. It draws lqr.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import splu

import sparsylv as sv

A, E, patches = sv.gallery.heat2d(40)
A, B, C = A + 60 * E, 300 * patches, (patches / patches.sum(axis=0)).T
noise = 0.01

regulator = sv.Riccati(A, B, sv.LowRank(C.T), E=E)
K = regulator.gain(sv.solve(regulator).X)
kalman = sv.Riccati(A.T, C.T, sv.LowRank(0.1 * B), noise**2, E=E.T)
L = kalman.gain(sv.solve(kalman, tol=1e-8).X).T

step, times = 2e-4, 2e-4 * np.arange(2500)
implicit, rng = splu((E - step * A).tocsc()), np.random.default_rng(0)


def temperatures(closed):
    x, estimate, sizes = np.ones(len(B)), np.zeros(len(B)), []
    for _ in times:
        u = -K @ estimate * closed
        surprise = C @ (x - estimate) + noise * rng.standard_normal(len(C))
        x = implicit.solve(E @ x + step * B @ u)
        estimate = implicit.solve(E @ estimate + step * (B @ u + L @ surprise))
        sizes.append(np.sqrt(x @ E @ x))
    return np.array(sizes)


free, held = temperatures(False), temperatures(True)
print(f"the temperature ends at {free[-1]:.1e} in open loop, and at {held[-1]:.1e} in closed loop")
assert free[-1] > 1e4 * free[0]
assert held[-1] < 0.1 * held[0]

figure, ax = plt.subplots(layout="constrained")
ax.semilogy(times, free, label="open loop")
ax.semilogy(times, held, label="regulator and filter")
ax.set(xlabel="time", ylabel="root mean square temperature")
ax.legend()
figure.savefig("lqr.png")
plt.close(figure)
