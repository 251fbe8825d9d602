"""Which poles come next: optimal ones for a definite pencil, adaptive ones otherwise.

A step with the poles (s, t) solves with A + sE on the left and with B + tF on the right. It
multiplies the residual by (λ − t̄)/(λ + s) at a left eigenvalue λ, and by (μ − s̄)/(μ + t) at a
right one. Both planners weigh a new pole's factorization against the steps that it saves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._pencils.pencil import Pencil
from .elliptic import contraction, optimal_poles
from .ritz import Ritz
from .survey import Survey

_MOST_POLES = 64
_HORIZON = 8  # steps planned from one set of Ritz values
_TRUST = 1e-2  # nor are these believed past this reduction of the residual
_USES = 5  # further steps that a new pole is expected to serve, while six digits are still to gain
_COLUMN = 1.5e-8  # nominal seconds, for each row, that a column of X costs in compression


class Poles(NamedTuple):
    """One step. With real data, complex poles stand for a double step with their conjugates."""

    left: complex
    right: complex


class Planner:
    """Plans the steps of an iteration over two pencils, which may be one."""

    def __init__(
        self, pencils: tuple[Pencil, Pencil], surveys: tuple[Survey, Survey], repeats: float
    ) -> None:
        self.pencils, self.surveys = pencils, surveys
        self.shared = pencils[0] is pencils[1]
        self.repeats = repeats  # how many solves each factorization is expected to serve
        self.used: dict[Poles, None] = {}

    def hold(self, steps: Sequence[Poles]) -> None:
        """See that the first step's poles are factored, and those that follow along with them."""
        if not self._factor_cost(steps[0]):
            return
        self.used.update(dict.fromkeys(steps))
        if self.shared:
            self.pencils[0].hold(pole for step in steps for pole in step)
        else:
            for side, pencil in enumerate(self.pencils):
                pencil.hold(step[side] for step in steps)

    def _factor_cost(self, step: Poles) -> float:
        needs = dict.fromkeys(zip(self.pencils, step, strict=True))
        return sum(p.factor_cost(pole) for p, pole in needs if not p.holds(pole)) / self.repeats

    def _step_cost(self, step: Poles, columns: int, double: bool = False) -> float:
        needs = dict.fromkeys(zip(self.pencils, step, strict=True))
        return sum(
            p.solve_cost(pole, columns) * (2 if double and not pole.imag else 1)
            + _COLUMN * p.space.size * columns * (2 if double else 1)
            for p, pole in needs
        )

    def optimal(self, tol: float, columns: int, count: int | None = None) -> list[Poles]:
        """A schedule that reaches `tol` on definite pencils, by repeating a few poles."""
        found = self.surveys[0]
        low, high = found.low, found.high
        typical = Poles(-low, -low)
        factor, step = self._factor_cost(typical), self._step_cost(typical, columns)

        def cycles(count: int) -> float:
            rate = min(max(contraction(low, high, count), 1e-100), 1 - 1e-9)
            return max(1.0, math.log(tol) / (2 * math.log(rate)))

        if count is None:
            count = 1
            best = math.inf
            for trial in range(1, _MOST_POLES + 1):
                cost = trial * (factor + step * cycles(trial))
                if cost < best:
                    count, best = trial, cost
                elif cost > 1.02 * best:
                    break
        poles = [Poles(-p, -p) for p in optimal_poles(low, high, count)[::-1].tolist()]
        rounds = min(math.ceil(cycles(count)), 10_000)
        return self._within_memory(poles, rounds)

    def _within_memory(self, poles: list[Poles], rounds: int) -> list[Poles]:
        """Steps commute, so poles that cannot all be held take their turns group by group."""
        size = len(poles)
        while size > 1 and not all(
            pencil.fits(step[side] for step in poles[:size])
            for side, pencil in enumerate(self.pencils)
        ):
            size -= 1
        groups = (poles[start : start + size] for start in range(0, len(poles), size))
        return [step for group in groups for step in group * rounds]

    def opening(self) -> list[Poles]:
        """Real poles across the spectrum, whose steps give the first Ritz values."""
        found = self.surveys[0]
        return [Poles(-p, -p) for p in optimal_poles(found.low, found.high, 4)[::-1].tolist()]

    def adaptive(
        self, models: tuple[Ritz, Ritz], columns: int, real: bool, gap: float, taken: int
    ) -> list[Poles]:
        """The next few steps: greedily, those that shrink the modelled residual most for the cost.

        `gap` is the factor by which the residual still has to fall. The more steps have been
        `taken`, the sharper the spectrum's features must be, and the readier a pole is added.
        """
        models = _stable(models[0]), _stable(models[1])
        self.used = {step: None for step in self.used if not self._factor_cost(step)}
        fresh = dict.fromkeys(pole for model in models for pole in _poles_near(model, real))
        steps = [*self.used, *(Poles(pole, pole) for pole in fresh)] or self.opening()
        s, t = np.array(steps, complex).T
        double = real & ((s.imag != 0) | (t.imag != 0))
        factors = _shrinkage(models[0], s, t, double), _shrinkage(models[1], t, s, double)
        running = [
            self._step_cost(step, columns, two) for step, two in zip(steps, double, strict=True)
        ]
        uses = 1 + _USES * min(1.0, math.log10(max(gap, 1)) / 6) + (taken / 40) ** 2
        setting_up = np.array([self._factor_cost(step) for step in steps]) / uses
        weights, left_over = [model.weights for model in models], 1.0
        plan: list[Poles] = []
        while not plan or (len(plan) < _HORIZON and left_over > max(_TRUST, 0.5 / gap)):
            shares = [f @ w / (w.sum() or 1.0) for f, w in zip(factors, weights, strict=True)]
            ratios = np.maximum(np.sqrt(shares[0] * shares[1]), 1e-3)
            best = int(np.argmax(-np.log(ratios) / (running + setting_up)))
            plan.append(steps[best])
            weights = [w * f[best] for f, w in zip(factors, weights, strict=True)]
            left_over, setting_up[best] = left_over * ratios[best], 0.0
        return plan


def _stable(model: Ritz) -> Ritz:
    """Ritz values of a stable pencil can stray to the right; mirror them back."""
    values = -abs(model.values.real) + 1j * model.values.imag
    return Ritz(values, np.minimum(model.errors, abs(values.real)), model.weights)


def _poles_near(model: Ritz, real: bool) -> list[complex]:
    """For each Ritz value, the pole that removes it and the best real pole."""
    exact = model.values.conj()
    if real:
        exact = exact[exact.imag > 0.05 * abs(exact.real)]
    poles = np.concatenate([exact, -abs(model.values)])
    return list(poles[poles.real < 0].tolist())


def _shrinkage(model: Ritz, pole: np.ndarray, zero: np.ndarray, double: np.ndarray) -> np.ndarray:
    """The square of each step's factor at each Ritz value.

    A value is blurred by its error, since a pole placed on it would not remove it exactly.
    """

    def single(pole: np.ndarray, zero: np.ndarray) -> np.ndarray:
        above = abs(model.values - zero.conj()[:, None]) ** 2 + model.errors**2
        return above / (abs(model.values + pole[:, None]) ** 2 + model.errors**2)

    return single(pole, zero) * np.where(double[:, None], single(pole.conj(), zero.conj()), 1.0)
