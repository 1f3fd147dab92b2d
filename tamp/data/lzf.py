"""LZF decompression, for binary_compressed point clouds."""

import numpy as np
from numpy.typing import NDArray

from tamp._errors import InputError
from tamp._jit import jit

MAX_EXPANSION = 88  # the longest back reference takes 3 bytes and gives 264


def decompress(packed: bytes | memoryview, size: int) -> NDArray[np.uint8]:
    """Expand an LZF stream to (size,) bytes, or raise `InputError` if it is damaged."""
    if size > MAX_EXPANSION * len(packed):
        raise InputError(f"{len(packed):,} compressed bytes cannot hold {size:,}")
    out = np.empty(size, np.uint8)
    if _expand(np.frombuffer(packed, np.uint8), out) != size:
        raise InputError(f"the compressed data is damaged: it does not expand to {size:,} bytes")
    return out


@jit
def _expand(packed: NDArray[np.uint8], out: NDArray[np.uint8]) -> int:
    """The number of bytes written; -1 rather than any access outside either array."""
    read = written = 0
    while read < len(packed):
        control = int(np.int64(packed[read]))
        read += 1
        if control < 32:  # a literal run
            length = control + 1
            if read + length > len(packed) or written + length > len(out):
                return -1
            for step in range(length):
                out[written + step] = packed[read + step]
            read += length
        else:  # a copy of earlier output, which may overlap what it writes
            length = (control >> 5) + 2
            if length == 9 and read < len(packed):
                length += int(np.int64(packed[read]))
                read += 1
            if read >= len(packed):
                return -1
            source = written - ((control & 31) << 8) - int(np.int64(packed[read])) - 1
            read += 1
            if source < 0 or written + length > len(out):
                return -1
            for step in range(length):
                out[written + step] = out[source + step]
        written += length
    return written
