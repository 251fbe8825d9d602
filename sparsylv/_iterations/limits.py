"""The time and the memory that the iterations take."""

import math
from dataclasses import replace

import numpy as np

from .._base import costs
from .._base.errors import ConvergenceError, ForecastError, NotLowRankError
from .._base.matrices import EPS
from .._base.memory import memory, size_text
from .._base.options import Request
from .._forms.structure import Profile
from .._lowrank import LowRank
from .._lowrank.compression import is_sketched
from .._lowrank.factored import directions_of, spaces_of, split_exponent
from .._pencils.build import Workload, predicted_seconds
from .._pencils.pencil import Pencil

_REAL_BYTES = np.dtype(float).itemsize
_COMPLEX_BYTES = np.dtype(complex).itemsize

# Time.
_COLUMNS_PER_ROW = 4  # an estimate counts no more, since compression keeps a small X from growing
# Wide blocks repay more poles, and so take only this share of the usual steps.
_WIDE_STEPS = 0.6
_USUAL_SWEEPS = 30  # each with a pole of its own; this only guides the choice of a back end
# The distinct poles that sweeps get by with: optimal ones on definite pencils, and adaptive ones.
_OPTIMAL_POLES = 8
_ADAPTIVE_POLES = 16

# Memory, in multiples of the array that is named. What compression leaves over is for the factors.
_COPIES = 5  # of an iterate that is compressed as a whole, which holds about three
_COPIES_IN_PANELS = 2.5  # of an iterate that is compressed in panels, which holds little over one
_STEP_BLOCKS = 6  # as wide as the right-hand side, that a step holds
_CORE_COPIES = 60  # of a square array as wide as the iterate; each process holds these in full

# The forecast of a Gramian's rank; see `require_room`.
_FORECAST_FROM = 200_000  # unknowns; a smaller equation is simply tried
_SHARE_OF_BOUND = 0.85  # of the columns in Zolotarev's bound, that remain on meshes
_UNSHARED_INPUTS = 4  # so many inputs have columns of their own; then the rank grows as a power
_LEAST_GROWTH = 0.5  # that power for inputs that lie close, on which a refusal rests
_LIKELY_GROWTH = 0.8  # and for the rank that the message quotes
_USABLE_COLUMNS = 0.8  # the share of `column_limit` past which ADI gives up a compressed X
_FORECAST_MARGIN = 1.15  # times the memory; the forecast is rough, so a near miss is tried

# An X that runs out of memory is said to be of low rank, but too tall, if it has
_SLIM_RANK = 500  # fewer columns than this
_TALL_ROWS = 100 * _SLIM_RANK  # and more rows than this

# Iterative shifted solves.
_INNER_SHARE = 0.005  # of the tolerance, for the error of one solve; those of all steps add up
_LOOSEST_INNER_TOL = 0.03  # a step must still shrink the residual about as an exact one would


def low_rank_estimate(
    profile: Profile, work: Workload, passes: float, wide_steps: float = _WIDE_STEPS
) -> float | str:
    """Seconds for an iteration that does this work on definite pencils, or a refusal.

    `passes` counts the work on the tall factor, in units of one Gram matrix. `wide_steps` is the
    share of the solves that a wide right-hand side takes, for which that work matters.
    """
    if profile.rhs_rank is None:
        return "it needs the right-hand side as a LowRank"
    work = replace(work, columns=max(profile.rhs_rank, 1))
    columns = min(wide_steps * work.solves * work.columns, _COLUMNS_PER_ROW * max(profile.shape))
    sides = (profile.left,) if profile.hermitian else (profile.left, profile.right)
    seconds = 0.0
    for side in sides:
        seconds += min(predicted_seconds(side, work)) + costs.SURVEY
        seconds += passes * costs.GRAM(side.size, columns) + costs.COMPRESSION(columns)
    return _with_surcharges(seconds, profile, costs.ADAPTIVE)


def sweep_workload(profile: Profile) -> Workload:
    """What sweeps ask of a pencil. They want it exact and cheap by the column."""
    return Workload(
        factorizations=_USUAL_SWEEPS,
        solves=_USUAL_SWEEPS,
        columns=min(profile.shape),
        definite=False,
    )


def sweep_estimate(profile: Profile, sweeps: float) -> float:
    """Seconds for so many sweeps on definite pencils."""
    m, n = profile.shape
    seconds = costs.FIRST_SWEEP
    poles = _OPTIMAL_POLES if _is_definite(profile) else _ADAPTIVE_POLES
    for side, columns in ((profile.left, n), (profile.right, m)):
        work = Workload(poles, sweeps, columns, definite=False)
        seconds += min(predicted_seconds(side, work))
        seconds += sweeps * costs.SWEEP(side.size, columns, side.nonzeros)
    return _with_surcharges(seconds, profile, costs.ADAPTIVE_SWEEPS)


def _is_definite(profile: Profile) -> bool:
    return profile.left.base.definite and profile.right.base.definite


def _with_surcharges(seconds: float, profile: Profile, adaptive: tuple[float, float]) -> float:
    """An estimate for real definite pencils, raised if the equation's are not.

    `adaptive` is the fixed cost and the factor for pencils that need adaptive poles.
    """
    if not _is_definite(profile):
        fixed, factor = adaptive
        seconds = fixed + factor * seconds
    return seconds * (costs.COMPLEX_SPARSE if profile.dtype.kind == "c" else 1)


def column_limit(pencils: tuple[Pencil, Pencil], rhs: LowRank, in_panels: bool = False) -> int:
    """The most columns that an iterate may have, so that its tall factors and its core fit.

    `in_panels` says that compression may work on panels, which takes less memory.
    """
    spaces = spaces_of(rhs)[:1] if rhs.V is rhs.U else spaces_of(rhs)
    itemsize = rhs.dtype.itemsize if all(pencil.real for pencil in pencils) else _COMPLEX_BYTES
    filling = 1 / sum(itemsize / space.memory_by_row for space in spaces)  # columns, in all memory
    by_factors = filling / _COPIES
    if in_panels and all(is_sketched(space, int(filling / _COPIES_IN_PANELS)) for space in spaces):
        by_factors = max(by_factors, (filling - _STEP_BLOCKS * rhs.rank) / _COPIES_IN_PANELS)
    least_memory = min(-space.largest(-memory()) for space in spaces)  # of any process
    by_core = math.sqrt(least_memory / (_CORE_COPIES * itemsize))
    return int(min(by_factors, by_core))


def require_room(profile: Profile, request: Request, rhs: LowRank) -> None:
    """Refuse at once a Gramian that `column_limit` would stop only after minutes.

    Zolotarev's bound gives a direction of size σ in the right-hand side ln(4κ) ln(4σ/tol) / π²
    columns, where κ is the ratio of the extreme eigenvalues. On meshes some 85% of those remain.
    Many inputs share columns, the more so the closer they lie; a refusal takes them to be close.
    """
    side = profile.left
    predictable = profile.kind == "lyapunov" and side.storage == "sparse" and side.definite
    if not predictable or side.size < _FORECAST_FROM or request.maxiter:
        return
    tol = float(np.clip(request.tol, EPS, 1))
    per_input = _columns_per_input(profile, tol)
    is_complex = "c" in (profile.dtype.kind, rhs.dtype.kind)
    column_bytes = side.size * (_COMPLEX_BYTES if is_complex else _REAL_BYTES)
    # The memory for each column of X, with its share of the two blocks that a double step adds.
    needed_bytes = _COPIES_IN_PANELS * (1 + 2 / per_input) * column_bytes / _USABLE_COLUMNS

    def rank(inputs: float, growth: float) -> float:
        sharing = _UNSHARED_INPUTS * math.pow(inputs / _UNSHARED_INPUTS, growth)
        return per_input * min(inputs, sharing)

    def fits(inputs: float) -> bool:
        return needed_bytes * rank(inputs, _LEAST_GROWTH) <= _FORECAST_MARGIN * profile.memory

    if fits(rhs.rank):
        return
    inputs = _effective_inputs(rhs, tol)
    if not fits(inputs):
        likely = rank(inputs, _LIKELY_GROWTH)
        raise ForecastError(
            f"X would have a rank of about {likely:,.0f}, or a factor of "
            f"{size_text(likely * column_bytes)}, and computing that needs about "
            f"{size_text(likely * needed_bytes)} of memory; there are {size_text(profile.memory)}. "
            "Raise tol, solve for fewer inputs at a time, or give maxiter to try all the same"
        )


def _columns_per_input(profile: Profile, tol: float) -> float:
    """The rank of the Gramian of a single input, from Zolotarev's bound and a guess at κ."""
    side = profile.left
    A = side.matrices[0]
    # A diffusion has κ ≈ (2 n / width)², unless a reaction term lifts its low end.
    reaction = np.median(abs(A @ np.ones(side.size))) / abs(A.diagonal()).max()
    kappa = 1 / max((side.pattern.levels.widest / side.size / 2) ** 2, reaction)
    return _SHARE_OF_BOUND * math.log(4 * max(kappa, 1)) * math.log(4 / tol) / math.pi**2


def _effective_inputs(rhs: LowRank, tol: float) -> float:
    """The number of directions in `rhs`, where each counts by its digits above the tolerance."""
    sizes = directions_of(split_exponent(rhs)[0]).sizes
    digits = np.log(np.maximum(4 * sizes / sizes[:1] / tol, 1))
    return float(digits.sum() / math.log(4 / tol))


def not_low_rank(rank: int, rows: int = 0) -> ConvergenceError:
    """The error for an iterate that has outgrown `column_limit`."""
    slim = rank < _SLIM_RANK and rows > _TALL_ROWS
    cause = f"X is too large for its {rows:,} rows" if slim else "the solution is not of low rank"
    return NotLowRankError(
        f"{cause}: it had reached rank {rank:,}, and going on would not fit in "
        f"{size_text(memory())} of memory",
        advice="raise tol, or lower the rank of the right-hand side",
    )


def inner_tolerance(tol: float, residual: float) -> float:
    """How exact a shifted solve must be: its error enters in proportion to the residual."""
    return min(_INNER_SHARE * tol / residual, _LOOSEST_INNER_TOL)
