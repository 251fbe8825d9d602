"""How much memory the process may use, and how a lack of it is reported."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}
_USUAL_MOUNTS = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]


def memory() -> int:
    """Bytes that the process may use. Not the free memory, so that choices are repeatable."""
    if not (limit := address_limit()):
        return _physical()
    used = psutil.Process().memory_info()  # libraries and stacks are mapped, and mostly untouched
    return min(_physical(), max(limit - (used.vms - used.rss), limit // 16))


def address_limit() -> int:
    """That of ``ulimit -v`` or ``-d``, which a program may set at any time; 0 if there is none."""
    try:
        import resource
    except ImportError:
        return 0
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if 0 < limit < 2**62), default=0)


@cache
def _physical() -> int:
    return min([int(psutil.virtual_memory().total), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of the process's own control group and of each above it, where SLURM sets them."""
    own = {"cgroup2": "/", "cgroup": "/"}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = path
    for kind, top, mount in [*_mounts(root), *_USUAL_MOUNTS]:
        group = PurePosixPath(own[kind])
        inside = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for folder in (inside, *inside.parents):
            for name in _LIMIT_FILES[kind]:
                texts = _lines(root / mount.lstrip("/") / folder / name)
                yield from (int(text) for text in texts if text.isdecimal() and int(text))


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """(version, the group at its top, its place) for each hierarchy that can limit memory."""
    for line in _lines(root / "proc/self/mountinfo"):
        found = re.match(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", line)
        if found and (found[3] == "cgroup2" or "memory" in found[4].split(",")):
            yield found[3], found[1], found[2]


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.1f} MiB"


def require_memory(size: float, job: str, way_out: str) -> None:
    """Raise MemoryError if `job` needs more bytes than there are."""
    if size > memory():
        there = size_text(memory())
        raise MemoryError(f"{job} needs {size_text(size)}, and there are {there}; {way_out}")


class TooLarge(str):
    """A reason for declining that is a lack of memory."""


def lack_of_memory(size: float, available: float) -> TooLarge | None:
    """The reason for declining a job of so many bytes, if it does not fit."""
    return TooLarge(f"it needs {size_text(size)} of memory") if size > available else None
