"""numba's compiler with the project's settings, and with the function's types kept."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., object])


def jit(function: _Function) -> _Function:
    """Compile on first call, release the GIL, and cache on disk where a folder is writable.

    Args:
        function: Code that numba can compile.

    Returns:
        The compiled function, typed as the original.
    """
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # a read-only install with no home folder has nowhere to cache
        return cast(_Function, numba.njit(nogil=True)(function))
