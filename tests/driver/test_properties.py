"""Seeded cases over equation × method × storage × type × size: each must end as documented.

SPARSYLV_CASES sets their number, and SPARSYLV_FIRST_CASE the first seed.
"""

import os
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from reference import KINDS, equation_of, terms_of

import sparsylv as sv

FIRST = int(os.environ.get("SPARSYLV_FIRST_CASE", 0))
CASES = int(os.environ.get("SPARSYLV_CASES", 600))
DTYPES = ["?", "u1", "i4", "i8", "f4", "f8", "f8", "f8", "c8", "c16"]
SIZES = [0, 1, 1, 2, 3, 3, 5, 5, 7, 9]


def with_duplicates(M, rng):
    """CSR with unsorted rows, and every entry in two halves (or beside a zero)."""
    rows, columns = np.nonzero(M)
    values = M[rows, columns]
    half = values / 2 if M.dtype.kind in "fc" else np.zeros_like(values)
    rest = values - half if M.dtype.kind in "fc" else values
    order = np.lexsort((rng.random(2 * len(rows)), np.tile(rows, 2)))
    starts = np.append(0, np.cumsum(2 * np.bincount(rows, minlength=len(M))))
    return sp.csr_array((np.append(half, rest)[order], np.tile(columns, 2)[order], starts), M.shape)


def with_wide_indices(M, rng):
    M = sp.csc_array(M)
    M.indices, M.indptr = M.indices.astype(np.int64), M.indptr.astype(np.int64)
    return M


def read_only(M, rng):
    M = M.copy()
    M.flags.writeable = False
    return M


STORAGES = [
    *(
        lambda M, rng, name=f"{layout}_{flavour}": getattr(sp, name)(M)
        for layout in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for flavour in ("array", "matrix")
    ),
    with_duplicates,
    lambda M, rng: with_duplicates(M, rng).tocoo(),
    with_wide_indices,
    read_only,
    lambda M, rng: M.copy(),
    lambda M, rng: np.asfortranarray(M),
    lambda M, rng: np.asmatrix(M),
    lambda M, rng: np.repeat(M[::-1], 2, axis=1)[::-1, ::2],
    lambda M, rng: M.astype(M.dtype.newbyteorder()),
    lambda M, rng: M.tolist() if M.size and M.dtype.char not in "fF" else M,
]


def values(rng, shape, dtype, role, flavour):
    """A coefficient that is "stable", "hermitian" and stable, or "wild", or a right-hand side."""
    dtype = np.dtype(dtype)
    M = rng.standard_normal(shape) * (rng.random(shape) < 0.7)
    M = M + 1j * rng.standard_normal(shape) * (M != 0) if dtype.kind == "c" else M
    M = M if dtype.kind in "fc" else np.round(2 * M)
    if role != "rhs" and flavour != "wild":
        M = M + M.conj().T if flavour == "hermitian" else M
        weight = {"stiffness": -1, "mass": 1, "small": 0, "large": 3}[role]
        M = M + weight * (np.ceil(abs(M).sum(axis=1).max(initial=0)) + 1) * np.eye(len(M))
        M = (
            M / (2 * abs(M).sum(axis=1).max(initial=1))
            if role == "small" and dtype.kind in "fc"
            else M
        )
    return (abs(M) if dtype.kind in "bu" else M).astype(dtype)


def build(seed):
    """(kind, the matrices as arrays, the same as the user holds them, options)."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    kind, flavour = pick([*KINDS, "MultiTerm"]), pick(["stable", "stable", "hermitian", "wild"])
    m, n = pick(SIZES), pick(SIZES)
    n = m if "Lyapunov" in kind else n
    common, mixed = pick(DTYPES), rng.random() < 0.4
    first, second = ("small", "large") if "Discrete" in kind else ("stiffness", "mass")
    roles = {"A": (m, first), "B": (n, first), "E": (m, second), "F": (n, second)}

    def make(shape, role):
        return values(rng, shape, pick(DTYPES) if mixed else common, role, flavour)

    plain = {name: make((size, size), role) for name, (size, role) in roles.items()}
    plain |= {name: None for name in "EF" if rng.random() < 0.4}
    held = {name: None if M is None else pick(STORAGES)(M, rng) for name, M in plain.items()}
    if rng.random() < 0.1 and m and plain["A"].dtype.kind in "fc":
        held["A"] = sp.linalg.aslinearoperator(plain["A"])
    hermitian = "Lyapunov" in kind and rng.random() < 0.7
    if rng.random() < 0.55:
        rank = pick([0, 1, 1, 2, 3])
        U, V = make((m, rank), "rhs"), make((n, rank), "rhs")
        D = pick([None, None, rng.choice([-2, 1], rank)])
        held["C"] = sv.LowRank(
            pick(STORAGES)(U, rng), None if hermitian else pick(STORAGES)(V, rng), D
        )
        U, V = (M.astype(complex) for M in (U, U if hermitian else V))
        plain["C"] = U * (1 if D is None else D) @ V.conj().T
    else:
        C = make((m, n), "rhs")
        plain["C"] = (C + C.conj().T).astype(C.dtype) if hermitian else C
        held["C"] = pick(STORAGES)(plain["C"], rng)
    options = {
        "method": pick(["auto", "auto", "auto", *sv.available_methods()]),
        "linear_solver": pick(["auto"] * 4 + ["direct", "amg"]),
    }
    return kind, plain, held, options, hermitian


def snapshot(held):
    def parts(M):
        if isinstance(M, sv.LowRank):
            return M.U, M.D, M.V
        if sp.issparse(M) and M.format == "dok":
            return sorted(M.items())
        names = "data", "indices", "indptr", "coords", "offsets", "rows"
        return [getattr(M, name, None) for name in names] if sp.issparse(M) else getattr(M, "A", M)

    return pickle.dumps([repr(parts(M)) for M in held.values()])


def outcome(seed):
    kind, plain, held, options, hermitian = build(seed)
    A, B, C, E, F = (
        None if plain[name] is None else plain[name].astype(complex) for name in "ABCEF"
    )
    terms, sign = terms_of("Sylvester" if kind == "MultiTerm" else kind, A, B, E, F)
    before = snapshot(held)
    if kind == "MultiTerm":
        pairs = [(held["A"], held["F"]), (held["E"], held["B"]), (held["A"], held["B"])]
        equation, terms = sv.MultiTerm(pairs, held["C"]), [*terms, (A, B)]
    else:
        equation = equation_of(kind, *(held[name] for name in "ABCEF"))
    eps = np.finfo(equation.dtype).eps
    tol, size = (
        1e-10 if eps < 1e-10 else 1e-4,
        sum(np.linalg.norm(L) * np.linalg.norm(R) for L, R in terms),
    )
    sigma = np.linalg.svd(sum(np.kron(R.T, L) for L, R in terms), compute_uv=False)
    nearly_singular = sigma.min(initial=np.inf) <= 1e3 * eps * size

    def measured(solution):
        X = solution.X
        assert isinstance(X, sv.LowRank if isinstance(held["C"], sv.LowRank) else np.ndarray)
        assert (X.shape, X.dtype) == (C.shape, equation.dtype)
        assert not hermitian or (
            X.V is X.U if isinstance(X, sv.LowRank) else (X == X.conj().T).all()
        )
        X = (
            X.U.astype(complex) @ X.D @ X.V.conj().T
            if isinstance(X, sv.LowRank)
            else X.astype(complex)
        )
        scale = np.linalg.norm(C) or 1.0
        # Forming U D Vᴴ rounds in proportion to the factors, which may cancel.
        Y = solution.X
        bulk = np.linalg.norm(abs(Y.U) @ abs(Y.D) @ abs(Y.V).T if isinstance(Y, sv.LowRank) else X)
        residual = np.linalg.norm(sum(L @ X @ R for L, R in terms) - sign * C) / scale
        growth = 1 + size * np.linalg.norm(X) / scale
        assert solution.residual == pytest.approx(
            residual, rel=1e-3, abs=1e-14 * (1 + size * bulk / scale)
        )
        return residual, growth

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = sv.solve(equation, **options)
    except sv.SingularEquationError:
        assert nearly_singular
        return "singular"
    except sv.ConvergenceError as error:
        if np.linalg.norm(C):
            measured(error.solution)
        assert options["method"] != "auto" or nearly_singular or "pass -K" in str(error)
        assert options["method"] not in ("bartels-stewart", "kronecker") or nearly_singular
        return "no convergence"
    except ValueError as error:
        assert "does not apply" in str(error) or 'linear_solver="' in str(error)
        return "does not apply"
    finally:
        assert snapshot(held) == before
        assert all(warning.category is sv.AccuracyWarning for warning in caught)
    residual, growth = measured(solution)
    if caught and "may not be the only" in str(caught[0].message):
        assert nearly_singular or not (np.linalg.norm(C) or set(options.values()) == {"auto"})
        return "unconfirmed"
    assert bool(caught) == (solution.residual > tol)
    assert residual <= (100 * eps * growth if caught else tol + 1e-15 * growth)
    return "warned" if caught else "solved"


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # np.matrix
@pytest.mark.parametrize("start", range(FIRST, FIRST + CASES, 100))
def test_every_case_ends_as_documented(start):
    outcomes, faults = [], []
    for seed in range(start, start + 100):
        try:
            outcomes.append(outcome(seed))
        except Exception as error:
            error.add_note(f"seed {seed}: {build(seed)[0]}, {build(seed)[3]}")
            faults.append(error)
    if faults:
        raise ExceptionGroup("cases that ended otherwise", faults)
    assert outcomes.count("solved") > 35
