"""What the machine offers, memory and cores, and the one way the package uses threads.

Parallel work runs on short-lived Python threads over code that releases the GIL, with BLAS held
to one thread. Numba's own thread pool is not used: depending on its back end it is unsafe after
`fork` or under concurrent callers.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numba
import numpy as np
import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory() -> int:
    """Bytes that the process may use. Not the free memory, so that choices are repeatable."""
    limits = [int(psutil.virtual_memory().total)]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(AttributeError):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.1f} MiB"


def require_memory(size: float, job: str, way_out: str) -> None:
    """Raise MemoryError if `job` needs more bytes than there are."""
    if size > memory():
        there = size_text(memory())
        raise MemoryError(f"{job} needs {size_text(size)}, and there are {there}; {way_out}")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The process-wide BLAS limit: set by the first caller in, undone by the last one out."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.found: list[int] = []

    def restore(self) -> None:
        for library, count in zip(_blas().lib_controllers, self.found, strict=True):
            library.set_num_threads(count)

    def after_fork(self) -> None:
        global _limit
        if self.holders:
            self.restore()
        _limit = _Limit()


_limit = _Limit()
_worker = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _limit.after_fork())


def _blas_threads() -> list[int]:
    return [library.num_threads for library in _blas().lib_controllers]


def _numba_threads() -> int:
    """Asking Numba would start its thread pool, so it is asked only if that runs already."""
    with suppress(ValueError):  # no threading layer is loaded
        return int(numba.threading_layer() and numba.get_num_threads())
    return int(numba.config.NUMBA_NUM_THREADS)


def workers() -> int:
    """How many threads to use: no more than the user allows BLAS or Numba."""
    if getattr(_worker, "busy", False):
        return 1
    with _limit.lock:
        allowed = _limit.found if _limit.holders else _blas_threads()
    return max(1, min([_numba_threads(), *allowed]))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and leave it as it was found."""
    limit = _limit
    with limit.lock:
        if not limit.holders:
            limit.found = _blas_threads()
            for library in _blas().lib_controllers:
                library.set_num_threads(1)
        limit.holders += 1
    try:
        yield
    finally:
        with limit.lock:
            limit.holders -= 1
            if not limit.holders:
                limit.restore()


def blas_for(size: int) -> AbstractContextManager[None]:
    """One BLAS thread for matrices of this size, if they are too small to gain from more."""
    return serial_blas() if size < 500 else nullcontext()


def side_by_side(
    work: Callable[[_Item], _Result], items: Iterable[_Item], worthwhile: bool = True
) -> list[_Result]:
    """``[work(item) for item in items]``, on several threads if that is `worthwhile`."""
    items = list(items)
    count = min(len(items), workers()) if worthwhile and len(items) > 1 else 1
    if count == 1:
        return [work(item) for item in items]
    with serial_blas():
        return _Job(work, items, busy=True).run(helpers=count - 1, join_in=True)


def interruptible(work: Callable[[], _Result], long: bool) -> _Result:
    """``work()``. If it is one `long` call that releases the GIL, Ctrl-C need not wait for it."""
    if not long or threading.current_thread() is not threading.main_thread():
        return work()
    job = _Job(lambda _: work(), [None], busy=getattr(_worker, "busy", False))
    return job.run(helpers=1, join_in=False)[0]


def stop_if_abandoned() -> None:
    """Called between stretches of work, so that a thread whose result nobody awaits ends early."""
    job = getattr(_worker, "job", None)
    if job is not None and _worker.index >= job.wanted:
        raise CancelledError


class _Job(Generic[_Item, _Result]):
    """Items that threads take in order. The error raised is that of the first item that fails.

    The caller takes items too. Were it only to wait, the system would start all new threads on
    the cores that are idle at that moment, and take milliseconds to spread them out.
    """

    def __init__(self, work: Callable[[_Item], _Result], items: list[_Item], busy: bool) -> None:
        self.work, self.items, self.busy = work, items, busy
        self.wanted, self.taken = len(items), 0  # results from `wanted` on are of no use
        self.results: list[Any] = [None] * len(items)
        self.errors: dict[int, BaseException] = {}
        self.floating_point: Any = np.geterr()
        self.lock = threading.Lock()

    def run(self, helpers: int, join_in: bool) -> list[_Result]:
        helper = partial(threading.Thread, target=self._take_items, args=(BaseException,))
        threads = [helper(name="sparsylv") for _ in range(helpers)]
        try:
            for thread in threads:
                thread.start()
            if join_in:
                self._take_items(Exception)
            for thread in threads:
                thread.join()
        finally:
            self.wanted = 0
        if self.errors:
            try:
                raise self.errors[min(self.errors)]
            finally:
                self.errors.clear()  # or a reference cycle would keep the frames' arrays alive
        return self.results

    def _take_items(self, caught: type[BaseException]) -> None:
        outer = dict(vars(_worker))
        _worker.job, _worker.busy = self, self.busy
        try:
            while True:
                with self.lock:
                    _worker.index = index = self.taken
                    self.taken += 1
                if index >= self.wanted:
                    return
                try:
                    with np.errstate(**self.floating_point):
                        self.results[index] = self.work(self.items[index])
                except caught as error:
                    with self.lock:
                        self.errors[index], self.wanted = error, min(self.wanted, index)
        finally:
            vars(_worker).clear()
            vars(_worker).update(outer)


class TooLarge(str):
    """A reason for declining that is a lack of memory."""


def lack_of_memory(size: float, available: float) -> TooLarge | None:
    """The reason for declining a job of so many bytes, if it does not fit."""
    return TooLarge(f"it needs {size_text(size)} of memory") if size > available else None
