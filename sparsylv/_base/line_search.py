"""The step length of Newton's method on a Riccati equation."""

import numpy as np


def step_length(start: float, half: float, whole: float) -> float:
    """The t in (0, 1] that minimises ‖(1 − t) R − t² V‖, from its values at 0, ½ and 1.

    That is the residual along a step, exactly in continuous time and nearly so in discrete time.

    References
    ----------
    Benner and Byers, IEEE Trans. Automat. Control 43 (1998).
    """
    if not 0.1 * start < whole < 1e100 * start:
        return 1.0
    h, v = half / start, whole / start
    cosine = np.clip((0.25 + v * v / 16 - h * h) / (v / 4), -1, 1)
    t = np.append(np.geomspace(min(0.1, 0.1 / np.sqrt(v)), 1, 200), np.linspace(0.01, 1, 100))
    return float(t[np.argmin((1 - t) ** 2 - 2 * cosine * v * (1 - t) * t**2 + (v * t**2) ** 2)])
