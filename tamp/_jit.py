"""numba's compiler with the project's settings, and with the function's types kept."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., object])


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so a damaged file or a full disk must not stop the program."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # numba notices a change to the function's own file only, and not to parts that it inlines.
        own = Path(function.__code__.co_filename)
        sources = (path.read_bytes() for path in sorted(own.parent.glob("*.py")) if path != own)
        if inlined := [crc32(source) for source in sources if b"@jit_inner" in source]:
            self._cache_file._source_stamp = self._cache_file._source_stamp, inlined

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            # numba writes the index first, which may now name code compiled from an older source.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def jit(function: _Function) -> _Function:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    compiled: Any = numba.njit(nogil=True)(function)
    with suppress(RuntimeError):  # a read-only install with no home folder has nowhere to cache
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def jit_inner(function: _Function) -> _Function:
    """Mark a part of a compiled loop, which is inlined there and so compiles quickly."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(_Function, register_jitable(**options)(function))
