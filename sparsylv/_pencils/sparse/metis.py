"""METIS's nested dissection, in a process of its own.

METIS reseeds C's `rand()`, takes over SIGTERM and SIGABRT with a jump that only its own thread may
make, and holds the GIL. None of that may happen to the program that calls us.
"""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

_CHILD = """
import array, sys
sys.path[:0] = sys.argv[1:]
import pymetis
numbers = memoryview(sys.stdin.buffer.read()).cast("q")
adjacency = pymetis.CSRAdjacency(numbers[1 : numbers[0] + 2], numbers[numbers[0] + 2 :])
order = pymetis.nested_dissection(adjacency, options=pymetis.Options(niter=1, seed=1))[0]
sys.stdout.buffer.write(array.array("q", order))
"""


def _interpreter() -> str | None:
    """Where Python is embedded or frozen, `sys.executable` may be the host program itself."""
    version = "{}.{}".format(*sys.version_info)
    beside = Path(sys.base_exec_prefix)
    for path in (
        Path(sys.executable or ""),
        beside / f"bin/python{version}",
        beside / "python.exe",
    ):
        if path.name.lower().startswith("python") and path.is_file():
            return str(path)
    return None


class Metis:
    """A context for one ordering. The process may be started `early`, to load in the meantime."""

    def __init__(self, early: bool = False) -> None:
        self.process = self._start() if early else None

    @staticmethod
    def _start() -> "subprocess.Popen[bytes] | None":
        with suppress(OSError):
            if python := _interpreter():
                command = [python, "-I", "-S", "-c", _CHILD, *filter(None, map(str, sys.path))]
                pipe = subprocess.PIPE
                return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.process is not None:
            with suppress(OSError), self.process:
                self.process.kill()

    def order(self, graph: Any) -> np.ndarray | None:
        """That of a symmetric pattern with its diagonal; None if the process could not give it."""
        n = graph.shape[0]
        edges = graph - sp.eye_array(n, dtype=np.int8, format="csr")
        self.process = self.process or self._start()
        if self.process is None or not edges.nnz:
            return None
        numbers = np.concatenate([[n], edges.indptr, edges.indices], dtype=np.int64)
        answer = self.process.communicate(numbers.tobytes())[0]
        return np.frombuffer(answer, np.int64) if len(answer) == 8 * n else None
