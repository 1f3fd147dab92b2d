"""Entropy coding of quantised vectors. Every table and choice of table is made of integers alone.

Components are coded in bands, the strongest first. A vector's activity is the sum of its magnitudes
in the bands so far. Its values in the next band follow a two-sided geometric distribution, whose
mean is in proportion to that. The encoder states each band's proportion, so none is calibrated.
"""

import math
from functools import cache
from itertools import pairwise

import constriction
import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Ints

Symbols = NDArray[np.int32]
MAX_MAGNITUDE = 2**21
_UNIT = 2**12
# 2, 3, 4, 6, 8, 12, ...: half octaves. Table t has the mean magnitude _LADDER[t] / _UNIT.
_LADDER = [(2 + step % 2) << step // 2 for step in range(40)]
_OCTAVES = np.array([activity.bit_length() for activity in range(2**12)], np.uint8)
_BAND_BYTES = 3  # the lowest octave that is not all zeros; the offsets of octave 0 and of the rest
_ZERO_OFFSET = 64  # stored offsets are unsigned
_EXCESS = constriction.stream.model.Uniform(2 * MAX_MAGNITUDE + 1)


def encode_symbols(symbols: Symbols) -> bytes:
    """Code (component, vector) whole numbers of at most `MAX_MAGNITUDE`."""
    used = np.flatnonzero(symbols.any(1))
    symbols = symbols[: used[-1] + 1 if len(used) else 0]
    activity = np.zeros(symbols.shape[1], np.int32)
    headers, parts = [], []
    for band in _bands(len(symbols)):
        values, octaves = symbols[band], _OCTAVES.take(activity, mode="clip")
        magnitudes = np.abs(values).sum(0, np.int32)
        activity += magnitudes
        if band.start == 0:  # the strongest component is much like its neighbour's
            values = np.diff(values, prepend=np.int32(0))
            magnitudes = np.abs(values[0])
        header = _header(np.bincount(octaves, magnitudes), np.bincount(octaves) * len(values))
        order, groups, limits = _groups(octaves, header)
        values = values.take(order, 1)
        clipped = np.maximum(np.minimum(values, limits), -limits)
        shifted = np.ascontiguousarray((clipped + limits).T)
        parts += [(shifted[vectors].ravel(), model) for vectors, model in groups]
        parts.append((np.abs(values - clipped)[np.abs(clipped) == limits], _EXCESS))
        headers += header
    coder = constriction.stream.stack.AnsCoder()
    for part in reversed(parts):
        coder.encode_reverse(*part)
    words: bytes = coder.get_compressed().astype("<u4").tobytes()
    return len(symbols).to_bytes(2, "little") + bytes(headers) + words


def decode_symbols(data: bytes, most_components: int, count: int) -> Symbols:
    """The (component, vector) that `encode_symbols` coded, but for its last rows of zeros."""
    components = int.from_bytes(data[:2], "little")
    bands = _bands(components)
    start = 2 + _BAND_BYTES * len(bands)
    if components > most_components or len(data) < start:
        raise ValueError("its table of components is damaged")
    coder = constriction.stream.stack.AnsCoder(np.frombuffer(data[start:], "<u4").astype(np.uint32))
    symbols, activity = np.zeros((components, count), np.int32), np.zeros(count, np.int32)
    headers = np.frombuffer(data[2:start], np.uint8).reshape(-1, _BAND_BYTES).tolist()
    for band, header in zip(bands, headers, strict=True):
        order, groups, limits = _groups(_OCTAVES.take(activity, mode="clip"), header)
        width = band.stop - band.start
        parts = [coder.decode(model, width * (own.stop - own.start)) for own, model in groups]
        shifted = np.concatenate([limits[:0], *parts]).reshape(-1, width)
        values = np.subtract(shifted.T, limits, order="C")
        if len(beyond := np.flatnonzero(np.abs(values) == limits)):
            values.flat[beyond] += np.sign(values.flat[beyond]) * coder.decode(_EXCESS, len(beyond))
        if band.start == 0:
            values = values.cumsum(1, np.int32)
        symbols[band, order] = values
        activity[order] += np.abs(values).sum(0, np.int32)
    if not coder.is_empty():
        raise ValueError("it has bytes left over")
    return symbols


def _bands(components: int) -> list[slice]:
    """Components 0, 1, 2, 3, 4 to 5, 6 to 7, 8 to 11, ..."""
    edges = [edge for edge in (0, 1, *_LADDER) if edge < components]
    return [slice(*pair) for pair in pairwise([*edges, components])]


def _header(magnitudes: NDArray[np.generic], counts: Ints) -> list[int]:
    """A band's header, from each octave's sum of magnitudes and number of values.

    Only the encoder computes it, so it may round as it likes.
    """
    sums = magnitudes.tolist()
    lowest = next((octave for octave, total in enumerate(sums) if total), len(sums))
    weights = [count * _LADDER[2 * octave] for octave, count in enumerate(counts.tolist())]
    ratios = [
        (_UNIT * sum(sums[part]) + 1) / (sum(weights[part]) + 1)
        for part in (slice(0, 1), slice(max(lowest, 1), None))
    ]
    return [lowest, *(max(_ZERO_OFFSET + round(2 * math.log2(ratio)), 0) for ratio in ratios)]


def _groups(
    octaves: NDArray[np.uint8], header: list[int]
) -> tuple[Ints, list[tuple[slice, object]], Symbols]:
    """The coded vectors in order, each octave's part of them with its model, and their limits."""
    lowest, *offsets = header
    counts = np.bincount(octaves)[lowest:]
    groups, limits, end = [], [], 0
    for octave, count in enumerate(counts.tolist(), lowest):
        limit, model = _table(2 * octave + offsets[octave > 0] - _ZERO_OFFSET)
        groups.append((slice(end, end + count), model))
        limits.append(limit)
        end += count
    order = octaves.argsort(kind="stable")[len(octaves) - end :]
    return order, groups, np.array(limits, np.int32).repeat(counts)


@cache
def _table(index: int) -> tuple[int, object]:
    """The largest magnitude in a table, which stands for all larger ones too, and its model."""
    if not 0 <= index < len(_LADDER):
        return _table(0 if index < 0 else len(_LADDER) - 1)
    mean = _LADDER[index]
    limit = 3 + 12 * mean // _UNIT
    ratio = math.isqrt((_UNIT**2 + mean**2) << 40) - (_UNIT << 20), mean << 20
    counts = [2**36]
    for _ in range(limit):
        counts.append(counts[-1] * ratio[0] // ratio[1])
    # Exact in float64, as are their sums, so constriction rounds them alike on every machine.
    both_sides = np.array(counts[:0:-1] + counts, np.float64)
    return limit, constriction.stream.model.Categorical(both_sides, perfect=False)
