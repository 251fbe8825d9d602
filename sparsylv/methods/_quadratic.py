"""What the methods for Riccati equations share."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import ConvergenceError, MaxiterError
from .._base.options import Options, Report
from .._dense.forms import Inverse
from .._dense.limits import require_dense
from .._dense.riccati.obstacles import require_solvable
from .._equations import TwoTerm
from .._equations.normal_form import undone
from .._equations.quadratic import Quadratic
from .._equations.quadratic_arrays import Arrays
from .._iterations.closed_loop import Loop
from .._iterations.kleinman import newton_step
from .._lowrank import LowRank
from ._adi import ADI
from ._protocol import Solver, ignore


def dense_solver(equation: Quadratic, solve: Callable[[Arrays, Report], np.ndarray]) -> Solver:
    """The solver of a method that works on arrays. If it fails, a verdict is looked for."""
    require_dense(equation._structure)
    E = equation._arrays.E
    if E is not None and not Inverse(E).condition * np.finfo(equation.dtype).eps < 1:
        raise equation._singular_e()

    def solver(rhs: Any, report: Report) -> np.ndarray:
        given = equation._for(rhs)
        try:
            with np.errstate(all="ignore"):
                return np.asarray(undone(given._from_arrays, solve, given._arrays, report))
        except ConvergenceError as error:
            if not isinstance(error, MaxiterError):
                require_solvable(given._arrays)
            raise

    return Solver(solver, any_form=True, exact=True)


def by_adi(options: Options, equation: TwoTerm, tol: float) -> LowRank:
    """The solution of a closed loop's Lyapunov equation."""
    solver = ADI().setup(equation, replace(options, tol=tol, maxiter=None, reuse=False))
    X: LowRank = solver(equation._rhs, ignore)
    return X


def low_rank_solver(solve: Callable[[Any, Report], LowRank], loop: Loop, **offers: Any) -> Solver:
    step = partial(newton_step, lyapunov=partial(by_adi, loop.options))
    return Solver(solve, loop=loop, newton=step, **offers)
