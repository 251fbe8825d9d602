"""Step the heat equation on a rectangle, U′ = A U + U B, with one `prepare` for all steps.

An implicit Euler step is the Sylvester equation (I/2 − dt A) U⁺ + U⁺ (I/2 − dt B) = U.
"""

import numpy as np
import scipy.sparse as sp

import sparsylv as sv


def half_step(n, dt):
    """I/2 − dt·d²/dx², a sine mode, and its decay rate."""
    h = 1 / (n + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    mode = np.sin(np.pi * h * np.arange(1, n + 1))
    return sp.eye_array(n) / 2 - dt * second, mode, (2 * np.sin(np.pi * h / 2) / h) ** 2


dt, steps = 1e-3, 50
(left, u, rate_x), (right, v, rate_y) = half_step(200, dt), half_step(120, dt)
U = np.outer(u, v)
stepper = sv.prepare(sv.Sylvester(left, right, U))
for _ in range(steps):
    solution = stepper.solve(U)
    U = solution.X
print(solution)

exact = np.outer(u, v) / (1 + dt * (rate_x + rate_y)) ** steps
assert np.allclose(U, exact, rtol=0, atol=1e-10)
