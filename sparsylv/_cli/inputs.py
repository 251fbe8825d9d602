"""From the command's arguments to an equation."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._base.matrices import adjoint
from .._equations import (
    DiscreteLyapunov,
    DiscreteRiccati,
    DiscreteSylvester,
    Equation,
    Lyapunov,
    Riccati,
    Sylvester,
)
from .._lowrank import LowRank
from .parser import matrices_of

_EQUATIONS = Lyapunov, DiscreteLyapunov, Sylvester, DiscreteSylvester, Riccati, DiscreteRiccati
_CLASSES: dict[str, Any] = {kind._kind: kind for kind in _EQUATIONS}


class UsageError(ValueError):
    """The arguments do not go together."""


def _located(argument: str) -> tuple[Path, str | None]:
    """FILE or FILE:NAME. A file whose own name has a colon comes first."""
    file, colon, name = argument.rpartition(":")
    if colon and not Path(argument).exists() and Path(file).is_file():
        return Path(file), name
    return Path(argument), None


class Inputs:
    """The matrices that the arguments name. No file in `paths` may be written."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.letters = arguments, matrices_of(arguments.kind)
        given = {letter: getattr(arguments, letter) for letter in self.letters}
        self.given = {letter: _located(text) for letter, text in given.items() if text is not None}
        self.paths = [path for path, _ in self.given.values()]
        if arguments.model is not None:
            model = Path(arguments.model)
            self.paths += list(model.iterdir()) if model.is_dir() else [model]
        elif "A" not in self.given:
            raise UsageError("give a model file, or --A and the other matrices")
        self.model: dict[str, Any] = {}
        self.files: dict[Path, dict[str, Any]] = {}
        self.used: list[str] = []

    def equation(self) -> Equation:
        arguments = self.arguments
        self.text_options = {"delimiter": arguments.delimiter, "decimal": arguments.decimal}
        if arguments.model is not None:
            self.model = io.read_model(arguments.model, **self.text_options)
        A, E = self._matrix("A"), self._mass("E")
        if A.ndim == 2 and A.shape[0] != A.shape[1]:
            hint = "; a list of (row, column, value) needs a Matrix Market header"
            raise ValueError(f"A must be square, but has shape {A.shape}{hint * (A.shape[1] == 3)}")
        A, kind = -A if arguments.negate_A else A, _CLASSES[arguments.kind]
        if "R" in self.letters:
            return self._riccati(kind, A, E)
        if "Q" not in self.letters:
            factored = self._either("UV", "C")
            C = LowRank(self._matrix("U"), self._matrix("V")) if factored else self._matrix("C")
            return kind(A, self._matrix("B"), C, E=E, F=self._mass("F"))
        if "C" in self.given and "B" not in self.given and not arguments.dual:
            raise UsageError("--C is for the equation that --dual chooses")
        letter = "C" if arguments.dual else "B"
        Q = self._factor(letter, A.shape[0]) if self._either(letter, "Q") else self._matrix("Q")
        A, E = map(adjoint, (A, E)) if arguments.dual else (A, E)
        return kind(A, Q, E=E, projected=arguments.projected)

    def _riccati(self, kind: Any, A: Any, E: Any) -> Any:
        dual, n = self.arguments.dual, A.shape[0]
        acting, weighed = "CB" if dual else "BC"
        Q = self._factor(weighed, n) if self._either(weighed, "Q") else self._matrix("Q")
        A, E = map(adjoint, (A, E)) if dual else (A, E)
        flags = {"projected": self.arguments.projected} if kind is Riccati else {}
        return kind(
            A, self._factor(acting, n).U, Q, self._mass("R"), E=E, S=self._mass("S"), **flags
        )

    @property
    def unused(self) -> list[str]:
        """The model's matrices that play no part, where a mass matrix under another name shows."""
        return [name for name in self.model if name not in self.used]

    def _either(self, factors: str, whole: str) -> bool:
        """Whether the right-hand side comes as factors. An option goes before the model."""
        asked = any(letter in self.given for letter in factors)
        if asked and whole in self.given:
            raise UsageError(f"give either --{factors[0]} or --{whole}")
        if asked or whole in self.given:
            return asked
        present = factors[0] in self.model, whole in self.model
        if all(present):
            model = self.arguments.model
            raise UsageError(f"{model} has both {factors[0]} and {whole}; choose one by its option")
        return present[0] or (not present[1] and len(factors) == 1)

    def _factor(self, letter: str, n: int) -> LowRank:
        M = self._matrix(letter)
        M = M if M.ndim == 2 else M.reshape((1, -1) if letter == "C" else (-1, 1))
        if min(M.shape) == 1 and M.shape[letter != "C"] == n != M.shape[letter == "C"]:
            M = M.T
        if M.shape[letter == "C"] != n:
            lines = "columns" if letter == "C" else "rows"
            raise ValueError(f"{letter} has shape {M.shape}, but needs {n} {lines}, as A has")
        return LowRank(adjoint(M) if letter == "C" else M)

    def _mass(self, letter: str) -> Any:
        """A matrix that may be absent, as MATLAB's [] also says."""
        M = self._matrix(letter) if letter in self.given or letter in self.model else None
        return None if M is None or M.shape == (0, 0) else M

    def _matrix(self, letter: str) -> Any:
        if letter in self.given:
            path, name = self.given[letter]
            M = self._variables(path).get(name or letter)
            M = io.read_matrix(path, name, **self.text_options) if M is None else M
        elif letter in self.model:
            M = self.model[letter]
        else:
            held = f"{self.arguments.model} holds {', '.join(self.model) or 'no matrix'}, so "
            raise UsageError(f"{held if self.arguments.model else ''}--{letter} is needed")
        self.used.append(letter)
        if not np.isfinite(M if isinstance(M, np.ndarray) else M.data).all():
            raise ValueError(f"{letter} contains NaN or infinity; every entry must be finite")
        return M

    def _variables(self, path: Path) -> dict[str, Any]:
        """The named matrices of a file that may serve several options, read once."""
        if path not in self.files:
            self.files[path] = {}
            if path.suffix.lower() in (".mat", ".npz") and not path.is_dir():
                with suppress(ValueError):  # reading it as one matrix reports the cause
                    self.files[path] = io.read_model(path)
        return self.files[path]
