"""Behaviour inside somebody else's program."""

import gc
import multiprocessing
import os
import random
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import psutil
import pytest
from reference import distance
from threadpoolctl import threadpool_info, threadpool_limits

import sparsylv as sv
from sparsylv import gallery
from sparsylv._base import machine
from sparsylv._dense import forms


def solve_one(number):
    """One of several kinds of solve, as an array."""
    A, E, B = (gallery.convection2d if number % 2 else gallery.heat2d)(50, inputs=2)
    if number % 4 == 3:
        return sv.linalg.solve_sylvester(A[:90, :90], A[:80, :80], np.ones((40, 90, 80)))[-1]
    solver = "amg" if number % 4 == 2 else "auto"
    return sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), linear_solver=solver).X @ B


def settings():
    return [pool["num_threads"] for pool in threadpool_info()], numba.config.NUMBA_NUM_THREADS


def test_concurrent_calls_leave_everything_as_found(capfd):
    expected = [solve_one(number) for number in range(4)]
    before = settings(), random.getstate(), np.random.get_state()[1].tolist(), np.geterr()  # noqa: NPY002
    threads = threading.active_count()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(solve_one, range(12)))
    assert all(distance(X, expected[number % 4]) < 1e-12 for number, X in enumerate(results))
    assert (settings(), random.getstate(), np.random.get_state()[1].tolist(), np.geterr()) == before  # noqa: NPY002
    assert threading.active_count() <= threads
    assert capfd.readouterr() == ("", "")


def test_one_prepared_equation_on_several_threads():
    A, E, B = gallery.convection2d(40)
    prepared = sv.prepare(sv.Lyapunov(A, sv.LowRank(B), E=E))
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda b: prepared.solve(sv.LowRank(b)).X @ B, B.T))
    assert distance(sum(parts), prepared.solve().X @ B) < 1e-8


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "how", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_child_processes(how):
    expected = [solve_one(number) for number in range(4)]
    with multiprocessing.get_context(how).Pool(1) as pool:
        results = pool.map_async(solve_one, range(4)).get(timeout=300)
    assert all(distance(*pair) < 1e-12 for pair in zip(results, expected, strict=True))


@pytest.mark.parametrize("limited", ["blas", "numba"])
def test_a_limit_of_one_thread_is_respected(monkeypatch, limited):
    monkeypatch.delattr(machine, "_Job")
    if limited == "numba":
        monkeypatch.setattr(machine, "_numba_threads", lambda: 1)
    with threadpool_limits(1 if limited == "blas" else None):
        before = settings()
        assert all(np.isfinite(solve_one(number)).all() for number in (0, 3))
        assert settings() == before


@pytest.mark.skipif(os.name != "posix", reason="sends itself SIGINT")
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("qz", [False, True])
def test_ctrl_c_does_not_wait_for_a_long_decomposition(monkeypatch, rng, sides, qz):
    release, finished, first = threading.Event(), [], threading.Lock()

    def endless(*_):
        if first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        finished.append(release.wait(30))
        return False

    monkeypatch.setattr(forms.kernels, "schur", endless)
    monkeypatch.setattr(forms.qz, "real", endless)
    A, B = rng.standard_normal((2, 750, 750))
    before = settings()
    with pytest.raises(KeyboardInterrupt):
        E = B * (np.arange(750) > 0) if qz else None
        sv.solve(sv.Lyapunov(A, A, E=E) if sides == 1 else sv.Sylvester(A, B, A, E=E))
    assert not finished
    release.set()
    assert settings() == before


def test_no_growth_over_a_thousand_solves(rng):
    A, E, B = gallery.heat2d(5, inputs=1)
    M = rng.standard_normal((6, 6))
    prepared = sv.prepare(sv.Lyapunov(A, sv.LowRank(B), E=E), method="adi", tol=1e-3)
    calls = [
        lambda: sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), method="adi", tol=1e-3),
        lambda: sv.solve(sv.Sylvester(M, M + 1, M)),
        lambda: prepared.solve(sv.LowRank(rng.standard_normal(25))),
        lambda: sv.linalg.solve_continuous_lyapunov(M, M),
    ]

    def used_after(rounds):
        for call in calls * rounds:
            call()
        gc.collect()
        return np.array([tracemalloc.get_traced_memory()[0], psutil.Process().memory_info().rss])

    used_after(1)
    tracemalloc.start()
    before = used_after(10)
    growth = used_after(250) - before
    tracemalloc.stop()
    assert (growth < [200_000, 8_000_000]).all()
