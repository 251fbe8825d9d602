"""Three equations without a square, regular operator, and all of their solutions.

The first two are examples of Chuiko, the third one of Aliev and Larin.
"""

import numpy as np

import sparsylv as sv

# Sums and a double integral: more equations than unknowns, yet one exact solution.
X = sv.Unknown((2, 3))
S = np.array([[[1, 0], [0, 1], [0, 0]], [[0, 0], [1, 0], [0, 0]], [[0, 0], [0, 0], [0, 1]]])
R = np.array(
    [[[0, 1, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]], [[1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]]
)
sums = sum(Si @ X @ Rj for Si in S for Rj in R)
area = sv.integral(
    lambda t, s: [[t, 0], [t, s], [0, s]],
    X,
    lambda t, s: [[s, s, 0, 0], [0, s, t, 0], [0, 0, t, t]],
    (0, 1),
    (0, 1),
)
C = [
    [84905350, 3018490, 14616420, -5670300],
    [42288650, 1673270, 8255910, -3126750],
    [-42616700, -1345220, -6360510, 2543550],
]
overdetermined = sv.LinearEquation(sums + area, X, C)
first = sv.solve_general(overdetermined)
print(first, first.X.round(3), sep="\n")
assert first.solvable and first.unique and first.critical

# One integral: every right-hand side is solvable, with two parameters to spare.
waves = sv.integral(
    lambda t: np.array([[np.sin(t), np.cos(t)]]) / np.pi,
    X,
    lambda t: np.sin(t) * np.eye(3, 4) + np.cos(t) * np.eye(3, 4, 1),
    (0, 2 * np.pi),
)
underdetermined = sv.LinearEquation(waves, X, [[1, 0, 1, 0]])
second = sv.solve_general(underdetermined)
print(second, second.X.round(3), sep="\n")
assert not second.critical and underdetermined.residual(second.at([3, -7])) < 1e-12

# Two unknowns of different shapes: a family with nine parameters.
X, Y = sv.Unknown((3, 3)), sv.Unknown((2, 2))
Q1, R1 = [[1, 0, 1], [0, 0, 0], [1, 0, 0]], [[1, 0, 0, 0, 1], [0, 0, 0, 0, 0], [0, 0, 1, 0, 0]]
Q2, R2 = [[0, 0, 1], [0, 0, 0], [1, 0, 1]], [[0, 0, 1, 0, 0], [0, 0, 0, 0, 0], [1, 0, 1, 0, 1]]
S1, T1 = [[1, 0], [0, 0], [1, 0]], [[1, 0, 0, 0, 1], [0, 0, 1, 0, 0]]
operator = Q1 @ X @ R1 + Q2 @ X @ R2 + S1 @ Y @ T1
third = sv.solve_general(sv.LinearEquation(operator, [X, Y], [[1, 0, 0, 0, 1], [0] * 5, [0] * 5]))
print(third, *((61 * part).round(9) for part in third.X), sep="\n")
assert len(third.null_space) == 9

# The same operator cannot reach this right-hand side, so X is the least-squares fit.
B = [[0, 0, 1, 0, 0], [1, 0, 1, 0, 1], [0, 0, 1, 0, 0]]
fourth = sv.solve_general(sv.LinearEquation(operator, [X, Y], B))
print(fourth)
assert not fourth.solvable and np.isclose(fourth.residual * np.linalg.norm(B), np.sqrt(3))
