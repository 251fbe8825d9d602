"""Stable dense equations that are far from normal or graded, with solutions to 100 digits."""

import decimal

import numpy as np
import scipy.linalg
import scipy.signal
import slycot


def precise_solution(discrete, A, B, C, E=None, F=None):
    """X with A X F + E X B = C, or A X B − E X F + C = 0, by doubling in 150 digits."""
    with decimal.localcontext(prec=150, Emax=10**9):
        E, F = (np.eye(len(M)) if N is None else N for M, N in ((A, E), (B, F)))
        A, B, C, E, F = (np.vectorize(decimal.Decimal, [object])(1.0 * M) for M in (A, B, C, E, F))
        if not discrete:  # the Cayley transform
            A, B, C, E, F = A + E, B + F, -2 * C, A - E, B - F
        left, right = _inverse(E), _inverse(F)
        M, N, X = left @ A, B @ right, left @ C @ right
        for _ in range(200):
            size = abs(M).max() * abs(N).max()
            if size < decimal.Decimal("1e-110"):
                return X.astype(float)
            if size > decimal.Decimal("1e200"):
                break
            X, M, N = X + M @ X @ N, M @ M, N @ N
    return None  # rounding the data has made them unstable


def _inverse(M):
    n = len(M)
    both = np.hstack([M, np.eye(n, dtype=int).astype(object)])
    for k in range(n):
        pivot = k + np.argmax(abs(both[k:, k]))
        both[[k, pivot]] = both[[pivot, k]]
        row = both[k] / both[k, k]
        both -= np.outer(both[:, k], row)
        both[k] = row
    return both[:, n:]


def _mixed(rng, M, spread):
    """M in the basis of the CTLEX and DTLEX collections: two reflections around a grading."""
    n = len(M)
    H1, H2 = (np.eye(n) - 2 * np.outer(v, v) / n for v in (np.ones(n), (-1.0) ** np.arange(n)))
    S = spread ** np.arange(n)
    return H2 @ (S[:, None] * (H1 @ M @ H1) / S) @ H2


def jordan(rng, discrete):
    n = rng.integers(4, 21)
    value = rng.uniform(-0.8, 0.8) if discrete else -(10 ** rng.uniform(-0.8, 0.3))
    return _mixed(rng, value * np.eye(n) + np.eye(n, k=1), rng.choice([1, 1.1, 1.5])), None


def companion(rng, discrete):
    n = rng.integers(3, 13)
    roots = rng.uniform(0.3, 0.97, n) if discrete else -(10 ** rng.uniform(-1.5, 1.5, n))
    return scipy.linalg.companion(np.poly(roots)), None


def filter_(rng, discrete):
    order, design = rng.integers(2, 9), rng.choice([scipy.signal.butter, scipy.signal.bessel])
    edge = 10 ** (rng.uniform(-2, -0.5) if discrete else rng.uniform(-2, 3))
    A = scipy.linalg.companion(design(order, edge, analog=not discrete)[1])
    return A.T if rng.random() < 0.5 else A, None


def unit_root(rng, discrete):
    gap, others = 10 ** rng.uniform(-6, -2), rng.uniform(0.1, 0.9, rng.integers(3))
    roots = np.append(
        [gap] * rng.integers(1, 3), [gap * rng.choice([1, 50]), *others][len(others) % 2 :]
    )
    return scipy.linalg.companion(
        np.poly(rng.choice([-1, 1]) * (1 - roots) if discrete else -roots)
    ), None


def graded(rng, discrete):
    n = rng.integers(4, 13)
    rates = np.geomspace(10 ** rng.uniform(-9, -3), 1, n)
    return _mixed(rng, np.diag(1 - rates if discrete else -rates), rng.choice([1, 1.5, 2.5])), None


def generalized(rng, discrete):
    A = (jordan, graded, filter_)[rng.integers(3)](rng, discrete)[0]
    n = len(A)
    U, V = (np.linalg.qr(M)[0] for M in rng.standard_normal((2, n, n)))
    E = U * np.geomspace(1, 10 ** rng.uniform(-6, 0), n) @ (V if rng.random() < 0.5 else U.T)
    return E @ A, E


FAMILIES = [jordan, companion, filter_, unit_root, graded, generalized]


def case(seed):
    """(kind, (A, B, C, E, F), X), where X is None if rounding has spoiled the case."""
    rng = np.random.default_rng(seed)
    family, discrete = FAMILIES[seed % len(FAMILIES)], bool(rng.integers(2))
    A, E = family(rng, discrete)
    lyapunov = E is not None or rng.random() < 0.75
    B, F = (A.T, None if E is None else E.T) if lyapunov else family(rng, discrete)
    U = rng.standard_normal((len(A), rng.choice([1, len(A)])))
    V = U if lyapunov else rng.standard_normal((len(B), U.shape[1]))
    C = U @ V.T
    if rng.random() < 0.3:  # a modest X, which no growth gives away
        I, J = (np.eye(len(M)) if N is None else N for M, N in ((A, E), (B, F)))
        C = I @ C @ J - A @ C @ B if discrete else A @ C @ J + I @ C @ B
    C = (C + C.T) / 2 if lyapunov else C
    X = precise_solution(discrete, A, B, -C if lyapunov and not discrete else C, E, F)
    return "Discrete" * discrete + ("Lyapunov" if lyapunov else "Sylvester"), (A, B, C, E, F), X


def by_slycot(kind, A, B, C, E, F):
    n, time = len(A), "D" if kind.startswith("Discrete") else "C"
    A, B, C = (np.array(M, order="F") for M in (A, B, C))
    if kind == "Sylvester":
        return slycot.sb04md(n, len(B), A, B, C)
    if kind == "DiscreteSylvester":
        return slycot.sb04qd(n, len(B), -A, B, C)
    if E is None:
        X, scale = slycot.sb03md57(A, C=-C, dico=time, trana="T")[2:4]
    else:
        Q, Z = np.zeros((2, n, n))
        X, scale = slycot.sg03ad(
            time, "X", "N", "T", "U", n, A, E.copy(), Q, Z, -C, 2 * n * n + 99
        )[4:6]
    return X / scale
