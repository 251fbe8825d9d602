"""Zolotarev's optimal poles for a real spectrum."""

import numpy as np
from scipy.special import ellipk, ellipkm1


def optimal_poles(low: float, high: float, count: int) -> np.ndarray:
    """The p in [low, high] that minimise max Π |x − p| / (x + p) over that interval, descending.

    They are values of Jacobi's dn. SciPy's takes the parameter 1 − (low/high)², which rounds
    to 1 for stiff problems, so dn is summed here as a periodic train of sech pulses.
    """
    complement = np.clip(low / high, 1e-150, 0.99) ** 2
    period, rate = 2 * ellipkm1(complement), np.pi / (2 * ellipk(complement))
    u = (np.arange(count) + 0.5) * period / (2 * count)
    decay = np.exp(-rate * abs(u[:, None] - period * np.arange(-40, 41)))
    return np.asarray(high * rate * (2 * decay / (1 + decay**2)).sum(axis=1))


def contraction(low: float, high: float, count: int) -> float:
    """The maximum that `optimal_poles` attain; it is reached at the ends of the interval."""
    poles = optimal_poles(low, high, count)
    return float(np.prod(abs(high - poles) / (high + poles)))
