"""How kernels are compiled, and the raw pointers that they index with."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
from numba import types
from numba.extending import intrinsic, register_jitable

Array: TypeAlias = Any
Pointer: TypeAlias = Any

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}

# Numba's cache watches a kernel's own file only, and kernels use code from the files beside it.
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def kernel(function: Callable[..., Any], **changes: Any) -> Any:
    """Compile on first use, for the types in use, without the GIL and cached on disk."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS | changes)(function)
    except RuntimeError:  # Numba found no folder that it may write to
        return numba.njit(nogil=True, **_OPTIONS | changes)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels only. It needs no Python wrapper, which halves its compile time."""
    return register_jitable(no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)


def address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The LLVM pointer behind an array or a pointer."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


@intrinsic
def at(typing: Any, data: Any, offset: Any) -> Any:
    """A pointer to element `offset` of a contiguous array, or `offset` past another pointer.

    Indexing a pointer skips Numba's test for negative indices, which blocks vectorization, and
    costs none of the reference counting of a slice. It does not keep the array alive.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(address(context, builder, data, values[0]), [values[1]])

    return types.CPointer(data.dtype)(data, types.intp), generate
