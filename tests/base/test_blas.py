"""BLAS's thread limits, with the real libraries and with stand-ins for each other kind."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sparsylv as sv
from sparsylv._base import blas, threads


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlapping(work, pool):
    """Two calls of ``work(pause)``, of which the first to enter is also the first to leave."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    first = pool.submit(work, lambda *_: (first_in.set(), second_in.wait(60)))
    first_in.wait(200)
    second = pool.submit(work, lambda *_: (second_in.set(), first_out.wait(60)))
    results = [first.result()]
    first_out.set()
    return [*results, second.result()]


def test_overlapping_solves_give_blas_back():
    (A, E, B), before = sv.gallery.heat2d(20), counts()
    equation = sv.Lyapunov(A, sv.LowRank(B), E=E)
    with ThreadPoolExecutor(2) as pool:
        overlapping(lambda pause: sv.solve(equation, method="adi", callback=pause), pool)
        assert counts() == before
        with threadpool_limits(1):  # while the pool's threads live on
            assert counts() == {1}
        assert counts() == before


def test_a_limit_that_the_user_holds_on_another_thread():
    A, E, B = sv.gallery.heat2d(20)
    before = counts()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        pool.submit(sv.solve, sv.Lyapunov(A, sv.LowRank(B), E=E)).result()
        assert counts() == {2}
    assert counts() == before


class Library:
    def __init__(self, per_thread):
        self.store = threading.local() if per_thread else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.store, "count", 8)

    def set_num_threads(self, count):
        self.store.count = count


@pytest.fixture
def install(monkeypatch):
    def installed(*libraries):
        controller = SimpleNamespace(lib_controllers=libraries, limit=nullcontext)
        monkeypatch.setattr(blas, "_controller", lambda: controller)
        monkeypatch.setattr(blas, "_state", blas._State())
        monkeypatch.setattr(threads, "_numba_threads", lambda: 4)
        return libraries

    return installed


@pytest.mark.parametrize("scopes", [(False,), (True,), (True, False)])
def test_helpers_are_serial_and_each_limit_is_restored(install, scopes):
    libraries, barrier = install(*map(Library, scopes)), threading.Barrier(2)

    def seen(_=None):
        return {library.num_threads for library in libraries}

    def together(_):
        barrier.wait(30)
        return seen()

    def work(pause):
        with blas.serial_blas():
            pause()
            inside = seen(), threads.workers()
        return inside

    assert threads.side_by_side(together, range(2)) == [{1}, {1}]
    with ThreadPoolExecutor(2) as pool:
        assert overlapping(work, pool) == [({1}, 4)] * 2
        assert list(pool.map(together, range(2))) == [{8}, {8}]
    assert seen() == {8}


def test_a_long_call_keeps_the_callers_own_limit(install):
    (library,) = install(Library(per_thread=True))
    library.set_num_threads(3)
    assert threads.interruptible(lambda: library.num_threads, long=True) == 3


def test_no_helpers_beside_a_blas_that_ignores_us(install):
    install(Library(per_thread=False))[0].set_num_threads = lambda count: None
    assert set(threads.side_by_side(lambda _: threading.get_ident(), range(50))) == {
        threading.get_ident()
    }


def test_a_blas_that_cannot_be_controlled(install, monkeypatch):
    install()
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "2")
    assert threads.workers() == 2
    assert threads.side_by_side(abs, [-1, -2]) == [1, 2]
