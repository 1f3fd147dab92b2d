"""numba's compiler with the project's settings, and with the function's types kept."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., object])


def jit(function: _Function) -> _Function:
    """Compile on first call, release the GIL, and cache on disk where a folder is writable."""
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # a read-only install with no home folder has nowhere to cache
        return cast(_Function, numba.njit(nogil=True)(function))


def jit_inner(function: _Function) -> _Function:
    """Mark a part of a compiled loop, which is inlined there and so compiles quickly."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(_Function, register_jitable(**options)(function))
