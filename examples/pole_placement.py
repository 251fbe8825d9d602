"""Place the poles of a cart with an inverted pendulum, through a Sylvester equation.

If A X − X F = B G, then K = G X⁻¹ gives A − B K = X F X⁻¹, which has the eigenvalues of F.
"""

import numpy as np
from scipy.linalg import block_diag

import sparsylv as sv

A = np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]])
B = np.array([[0], [1], [0], [-1]])
F = block_diag([[-1, 1], [-1, -1]], -2, -4)
G = np.ones((1, 4))

X = sv.solve(sv.Sylvester(A, -F, B @ G)).X
K = G @ np.linalg.inv(X)
poles = np.sort_complex(np.linalg.eigvals(A - B @ K))
print("gain ", K.round(4), "\npoles", poles.round(8))
assert np.allclose(poles, [-4, -2, -1 - 1j, -1 + 1j])
