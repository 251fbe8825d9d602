"""The square-root method, with an error bound that has been checked against the response."""

from typing import NamedTuple

import numpy as np

from .._base.blas import serial_blas
from .._base.errors import warn
from .._base.matrices import adjoint
from .._lowrank.extended import accurate_product
from .._lowrank.tall import multiply
from .._lowrank.truncation import svd
from .._pencils.build import Workload
from ._cross_check import Gramians, warn_if_unresolved
from ._model import Model
from ._response import Resolvent, Response
from ._system import System

_MARGIN = 10  # between the residuals of the Gramians and the error that they leave in a model
_SHARE = 0.02  # of a bound, that the Gramians' errors may take before they are solved again
_SECONDS, _SECONDS_IN_DOUBT = 0.02, 0.4  # nominal, for samples


class Balancing:
    """P = S Sᴴ, Q = R Rᴴ and Rᴴ E S = U diag(values) Vh."""

    def __init__(self, system: System, found: Gramians) -> None:
        self.system, self.found = system, found
        self.S, self.R = found.P.factor(), found.Q.factor()
        self.U, self.values, self.Vh = svd(adjoint(self.R) @ multiply(system.E, self.S))
        self.tails = 2 * np.append(np.cumsum(self.values[::-1])[::-1], 0.0)
        largest = float(self.values.max(initial=0.0))
        self.rounding = 20 * float(np.finfo(self.S.dtype).eps) * largest
        self.usable = int(np.count_nonzero(self.values > self.rounding))
        self.slack = max(_MARGIN * min(found.error, 1.0) * largest, 10 * self.rounding)

    def order_within(self, error: float) -> int:
        return int(np.count_nonzero(self.tails > error))

    def bases(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """V and W, with Wᴴ E V = I."""
        root = np.sqrt(self.values[:order])
        V = self.S @ (adjoint(self.Vh[:order]) / root)
        W = self.R @ (self.U[:, :order] / root)
        # The SVD gives the identity only up to rounding errors over the last value.
        mass = adjoint(W) @ multiply(self.system.E, V)
        return V, (W @ adjoint(np.linalg.inv(mass))).astype(W.dtype, copy=False)

    def model(self, V: np.ndarray, W: np.ndarray) -> Model:
        system = self.system
        product = accurate_product if system.primal._has_entries else multiply
        A, B = system.primal.A, system.primal._rhs.U
        return Model(adjoint(W) @ product(A, V), adjoint(W) @ B, system.outputs @ V)

    def perturbed(self, V: np.ndarray, W: np.ndarray) -> Model:
        """The model whose other states are held at rest, and not at zero.

        That is the truncation of the reciprocal system, which has the same Gramians.
        """
        system, order, point = self.system, V.shape[1], float(self.system.discrete)
        right = np.hstack([multiply(system.E, V), system.primal._rhs.U])
        choice = system.solves.options.get("linear_solver", "auto")
        with serial_blas():
            x = Resolvent(system.primal, choice, Workload(1, 2, right.shape[1]))(point, right)[0]
        a, b = np.hsplit(adjoint(W) @ multiply(system.E, x), [order])
        c, d = np.hsplit(system.outputs @ x, [order])
        inverse = np.linalg.inv(a)
        return Model(point * np.eye(order) - inverse, inverse @ b, c @ inverse, d - c @ inverse @ b)


class Truncation(NamedTuple):
    """A model of the stable part, its V and W, the Hankel singular values, and the bound."""

    model: Model
    bases: tuple[np.ndarray, np.ndarray]
    values: np.ndarray
    bound: float


def truncated(
    system: System, order: int | None, max_error: float | None, match_dc: bool
) -> Truncation:
    """The reduced stable part.

    The bound is twice the values that are dropped, plus a slack for what the Gramians miss. They
    are solved again until that is small, first by their own residuals, and then by the samples.
    """
    system.start_at(1.4)
    dual, response = system.dual(system.outputs), None
    while True:
        found = Balancing(system, system.gramians(dual, np.inf))
        wanted = found.order_within(max_error or 0.0) if order is None else order
        if wanted > found.usable and system.deepen(1e-6):
            continue
        if wanted > found.usable:
            raise ValueError(_refusal(system, found, wanted, order is None))
        aim = float(found.tails[wanted] if max_error is None else max_error)
        if found.slack > _SHARE * aim and _improved(system, found, aim):
            continue
        response = response or Response(system)
        _calibrate(found, response, wanted, aim)
        if not (found.slack > _SHARE * aim and _improved(system, found, aim)):
            break
    if max_error is not None:
        room = max(max_error - found.slack, min(max_error, found.slack / 10))
        wanted = min(found.order_within(room), found.usable)
    V, W = found.bases(wanted)
    model, tail = (found.perturbed if match_dc else found.model)(V, W), float(found.tails[wanted])
    bound = tail + max(found.slack, 3 * (response.error_of(model) - tail))
    warn_if_unresolved(found.found, system.solves)
    if not response.samples:
        warn("error_bound is unconfirmed: no solve for the system's own response succeeded")
    if max_error is not None and bound > max_error:
        advice = "leave out maxiter" if system.solves.options.get("maxiter") else "raise max_error"
        advice = "lower tol" if system.is_rough else advice
        warn(
            f"max_error = {max_error:.1e} may be missed, since the Gramians resolve the response "
            f"to about {bound:.1e} only; {advice}"
        )
    return Truncation(model, (V, W), found.values, bound)


def _improved(system: System, found: Balancing, aim: float) -> bool:
    """Whether the next Gramians will be better."""
    deeper = not system.is_rough and system.deepen(_SHARE * aim / found.slack)
    return deeper or system.take_care(found.found.error)


def _calibrate(found: Balancing, response: Response, order: int, aim: float) -> None:
    """Raise the slack to what a model of higher order misses, beyond its own dropped values."""
    higher = int(np.clip(found.order_within(aim / 100), order, found.usable))
    model, better = (found.model(*found.bases(count)) for count in (order, higher))
    for seconds in (_SECONDS, _SECONDS_IN_DOUBT):
        response.sample(model, better, seconds)
        missed = response.error_of(better) - found.tails[higher]
        found.slack = max(found.slack, 3 * float(missed), 4 * response.noise)
        if found.slack <= _SHARE * aim:
            break


def _refusal(system: System, found: Balancing, wanted: int, by_error: bool) -> str:
    bound = found.tails[found.usable] + found.slack
    limit = "resolved within maxiter" if system.solves.options.get("maxiter") else "above rounding"
    return (
        f"{'max_error' if by_error else 'order'} asks for {wanted} states, but only {found.usable} "
        f"Hankel singular values stand {limit} (bound {bound:.1e})"
    )
