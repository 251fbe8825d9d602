"""Modes that are not stable: setting them aside, or naming them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.linalg import LinAlgError

from .._base.errors import (
    ConvergenceError,
    MaxiterError,
    SingularEquationError,
    UnstableError,
    WrongSignError,
    number,
    suspects_of,
)
from .._dense.unstable import excess
from .._iterations.modes import Modes
from ._system import System
from ._truncation import Truncation, truncated

_NAMED = 8
_ADVICE = "balanced_truncation with keep_unstable=True keeps such modes, and reduces the rest"


def _modes(system: System) -> Modes:
    return Modes(system.whole, system.solves.options.get("linear_solver", "auto"))


def keeping_unstable(
    system: System, order: int | None, max_error: float | None, match_dc: bool
) -> Truncation:
    """`truncated`, for what is left without those modes.

    They are looked for at frequency 0. Any others show when the Gramians of the rest fail.
    """
    modes = _modes(system)
    modes.search([float(system.discrete)])
    while True:
        if modes.count:
            system.set_aside(modes)
        if order is not None and order < modes.count:
            raise ValueError(f"order is {order}, but there are {modes.count} modes to keep")
        try:
            found = truncated(
                system, None if order is None else order - modes.count, max_error, match_dc
            )
        except (ConvergenceError, SingularEquationError) as error:
            if isinstance(error, WrongSignError | MaxiterError) or not modes.search(
                suspects_of(error)
            ):
                raise
        else:
            poles = np.linalg.eigvals(found.model.A)
            if not modes.search(poles[excess(poles, system.discrete) > -1e-10 * abs(poles)][:4]):
                return found


@contextmanager
def naming_unstable(system: System) -> Iterator[None]:
    """Add to a verdict the modes that it is about, and the way to keep them."""
    try:
        yield
    except (UnstableError, SingularEquationError) as error:
        if (suspects := suspects_of(error)) and not isinstance(error, WrongSignError):
            verdict = str(error).partition(". sparsylv.solve_general")[0]
            error.args = (f"{verdict}. {_listed(system, suspects)}{_ADVICE}",)
        raise


def _listed(system: System, suspects: tuple[complex, ...]) -> str:
    with suppress(LinAlgError, MemoryError):
        modes = _modes(system)
        modes.search(suspects)
        if modes.count:
            values = np.linalg.eigvals(modes.matrix)
            values = values[np.argsort(-excess(values, system.discrete))]
            names = ", ".join(number(complex(value)) for value in values[:_NAMED])
            more = f", and {len(values) - _NAMED} more" * (len(values) > _NAMED)
            return f"The modes that were found not to be stable are {names}{more}; "
    return ""
