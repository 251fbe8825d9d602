"""A reduced-order Luenberger observer for two masses on springs, of which positions are measured.

With T A − F T = G C, the state of z′ = F z + G y + T B u tends to T x, at the rate of F.
"""

import numpy as np
from scipy.linalg import expm

import sparsylv as sv

A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.1, 0], [1, -1, 0, -0.1]])
C = np.eye(2, 4)
F, G = np.diag([-4.0, -5.0]), np.eye(2)

T = sv.solve(sv.Sylvester(-F, A, G @ C)).X
reconstruct = np.linalg.inv(np.vstack([C, T]))  # x from y and z

# Plant and observer together, left to themselves; the observer starts out knowing nothing.
both = np.block([[A, np.zeros((4, 2))], [G @ C, F]])
x, z = np.split(expm(5 * both) @ [1, -1, 0.5, 2, 0, 0], [4])
estimate = reconstruct @ np.concatenate([C @ x, z])
print("state   ", x.round(6), "\nestimate", estimate.round(6))
assert np.allclose(estimate, x, atol=1e-6)
