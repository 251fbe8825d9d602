"""Which methods apply to an equation, and in what order `auto` tries them."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .._base.errors import warn
from .._equations import Equation, LinearEquation
from .._equations.structure import Structure, structure_of
from ..methods._protocol import Method, TooLarge, as_method, available_methods, registered


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `solve` makes of an equation.

    Attributes
    ----------
    structure : sparsylv.methods.Structure
    method : str or None
        The choice of ``method="auto"``; None if no method applies.
    verdicts : dict
        For each method, best first: its estimate in seconds, or its reason for declining.
    """

    _title: str
    structure: Structure
    method: str | None
    verdicts: dict[str, float | str]

    def __repr__(self) -> str:
        width = max(map(len, self.verdicts), default=0)
        lines = [self._title, str(self.structure), f"method: {self.method or 'none applies'}"]
        for name, verdict in self.verdicts.items():
            text = f"declines: {verdict}" if isinstance(verdict, str) else f"about {verdict:.2g} s"
            lines.append(f"  {name:{width}}  {text}")
        return "\n".join(lines)


def explain(equation: Equation | LinearEquation) -> Explanation:
    """The structure found in an equation, the method `solve` would choose, and each one's verdict.

    Nothing is factored or solved. Estimates come from operation counts for a nominal machine.

    Examples
    --------
    >>> import sparsylv as sv
    >>> A, E, B = sv.gallery.heat2d(60)
    >>> sv.explain(sv.Lyapunov(A, sv.LowRank(B), E=E)).method
    'adi'
    """
    require_equation(equation)
    structure = structure_of(equation._flat)
    verdicts = _verdicts(structure)
    chosen = next(
        (name for name, verdict in verdicts.items() if not isinstance(verdict, str)), None
    )
    return Explanation(repr(equation), structure, chosen, verdicts)


def require_equation(equation: Any) -> None:
    """Raise TypeError for anything but an equation."""
    if not isinstance(equation, Equation | LinearEquation):
        raise TypeError(
            "equation must be an equation object, such as sparsylv.Lyapunov(A, Q), not "
            f"{type(equation).__name__}"
        )


def resolve(method: Any) -> Method | None:
    """The method that a `method` argument stands for; None for "auto"."""
    if not isinstance(method, str):
        return as_method(method)
    if method != "auto" and method not in registered():
        names = ", ".join(["auto", *available_methods()])
        raise ValueError(f"unknown method {method!r}; the choices are {names}")
    return registered().get(method)


def candidates(equation: Equation, named: Method | None, linear_solver: Any) -> list[Method]:
    """The methods to try, in order. There is at least one."""
    structure = structure_of(equation)
    if named is not None:
        verdict = _estimate(named, structure)
        if isinstance(verdict, str):
            raise ValueError(f"method {named.name!r} does not apply: {verdict}")
        return [named]
    methods, verdicts = registered(), _verdicts(structure)
    willing = [methods[name] for name, verdict in verdicts.items() if not isinstance(verdict, str)]
    if not willing:
        reasons = "".join(f"\n  {name}: {verdict}" for name, verdict in verdicts.items())
        unknowns = math.prod(structure.shape)
        if structure.equations != unknowns:
            raise ValueError(
                f"there are {structure.equations:,} equations for {unknowns:,} unknowns, too many "
                "for a dense solve; use sparsylv.solve_general"
            )
        if any(isinstance(verdict, TooLarge) for verdict in verdicts.values()):
            raise MemoryError(
                "no method can solve this equation in the memory there is; give the right-hand "
                f"side as LowRank(B), so that X is never formed{reasons}"
            )
        raise ValueError(f"no method applies to this equation{reasons}")
    if not (isinstance(linear_solver, str) and linear_solver == "auto"):
        willing.sort(key=lambda method: not getattr(method, "_uses_linear_solver", False))
    return willing


def needs_separation(method: Method) -> bool:
    """Whether the method is an iteration that needs the two spectra to lie apart."""
    return getattr(method, "_needs_separation", False)


def _verdicts(structure: Structure) -> dict[str, float | str]:
    verdicts = {name: _bid(method, structure) for name, method in registered().items()}

    def rank(name: str) -> tuple[float, str]:
        verdict = verdicts[name]
        return math.inf if isinstance(verdict, str) else verdict, name

    return {name: verdicts[name] for name in sorted(verdicts, key=rank)}


def _bid(method: Method, structure: Structure) -> float | str:
    try:
        verdict = _estimate(method, structure)
    except Exception as error:
        message = f"the estimate of method {method.name!r} failed: {error!r}"
        warn(RuntimeWarning(message))
        return message
    reservation = getattr(method, "_only_by_name", None)
    if reservation is None or isinstance(verdict, str):
        return verdict
    return reservation(structure) or verdict


def _estimate(method: Method, structure: Structure) -> float | str:
    if structure.distributed and not needs_separation(method):
        return "it does not run on PETSc matrices"
    verdict = method.estimate(structure)
    if isinstance(verdict, str):
        return verdict
    if isinstance(verdict, Real) and 0 <= float(verdict) < math.inf:
        return float(verdict)
    raise TypeError(f"a method's estimate must be seconds or a reason, not {verdict!r}")
