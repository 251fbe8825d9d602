"""The contract of a method, and the registry through which `solve` finds methods."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any, Protocol, TypeAlias, TypeVar

from .._base.errors import warn
from .._equations.structure import Structure

Report: TypeAlias = Callable[..., None]
Solver: TypeAlias = Callable[[Any, Report], Any]
_Registered = TypeVar("_Registered")


@dataclass(frozen=True)
class Options:
    """What the caller of `solve` or `prepare` asked for.

    Attributes
    ----------
    tol : float
        The residual to reach.
    maxiter : int or None
    linear_solver : str or object
    reuse : bool
        Whether more right-hand sides may follow, as after `prepare`.
    """

    tol: float
    maxiter: int | None
    linear_solver: Any
    reuse: bool


class Method(Protocol):
    """What a solution method provides. It need not inherit from this class."""

    @property
    def name(self) -> str:
        """The name under which `solve` knows it."""

    def estimate(self, structure: Structure) -> float | str:
        """About how many seconds a solve would take on two cores, or the reason for declining."""

    def setup(self, equation: Any, options: Options) -> Solver:
        """Do the work that depends on the coefficients only, and return ``solver(rhs, report)``.

        `rhs` takes the place of the equation's Q or C. The solver may call ``report(residual)``
        after each step. It returns X as an array or a `LowRank`, which `solve` then checks; to
        give up it raises ``ConvergenceError(why, best_X)``.
        """


class TooLarge(str):
    """A reason for declining that is a lack of memory."""


_methods: dict[str, Method] = {}
_plugins_loaded = False
_lock = threading.RLock()


def _new_lock() -> None:
    """A child of `fork` has no thread that could release a lock which was held at the time."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def as_method(method: Any) -> Method:
    """The method object for an object or a class, checked against the contract."""
    method = method() if isinstance(method, type) else method
    name = getattr(method, "name", None)
    complete = all(callable(getattr(method, part, None)) for part in ("estimate", "setup"))
    if not (complete and isinstance(name, str) and name and name != "auto"):
        raise TypeError(
            "method must be a name, or an object with a `name`, `estimate(structure)` and "
            f"`setup(equation, options)`; this {type(method).__name__} is neither"
        )
    return method


def register_method(method: _Registered) -> _Registered:
    """Offer a method to `solve`, by name and as a candidate for ``method="auto"``.

    Parameters
    ----------
    method : sparsylv.methods.Method
        An object, or a class that takes no arguments. It is returned, so this function can
        decorate a class.

    Raises
    ------
    ValueError
        If a method of another class has that name.
    """
    instance = as_method(method)
    with _lock:
        taken = _methods.get(instance.name, instance)
        if _origin(taken) != _origin(instance):
            raise ValueError(f"the method name {instance.name!r} is taken by {_origin(taken)}")
        _methods[instance.name] = instance
    return method


def _origin(method: Method) -> str:
    return f"{type(method).__module__}.{type(method).__qualname__}"


def registered() -> dict[str, Method]:
    """All methods by name. The entry-point group is read at the first call."""
    global _plugins_loaded
    with _lock:
        if not _plugins_loaded:
            _plugins_loaded = True
            failures = []
            for entry in sorted(entry_points(group="sparsylv.methods"), key=lambda e: e.name):
                try:
                    register_method(entry.load())
                except (Exception, SystemExit) as error:
                    failures.append(f"the plugin {entry.name!r} was not loaded: {error!r}")
            for failure in failures:
                warn(RuntimeWarning(failure))
        return dict(_methods)


def available_methods() -> list[str]:
    """The names that ``solve(method=...)`` accepts beside "auto", plugins included."""
    return sorted(registered())
