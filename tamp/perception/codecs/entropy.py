"""Entropy coding of quantised vectors. Every table and choice of table is made of integers alone.

Components are coded in bands, the strongest first. A vector's values in one band follow a
two-sided geometric distribution, whose mean is in proportion to its magnitude in the bands before.
The encoder states each band's proportion, so no statistics need to be calibrated.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import constriction
import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.int32]
MAX_MAGNITUDE = 2**21
_UNIT = 2**12
# 2, 3, 4, 6, 8, 12, ...: half octaves. Table t has the mean magnitude _LADDER[t] / _UNIT.
_LADDER = np.array([(2 + step % 2) << step // 2 for step in range(40)])
_ZERO_OFFSET = 64  # stored offsets are unsigned
_EXCESS = constriction.stream.model.Uniform(2 * MAX_MAGNITUDE + 1)


def encode_symbols(symbols: Symbols) -> bytes:
    """Code (component, vector) whole numbers of at most `MAX_MAGNITUDE`."""
    used = np.flatnonzero(symbols.any(1))
    symbols = symbols[: used[-1] + 1 if len(used) else 0]
    activity = np.zeros(symbols.shape[1], np.int64)
    offsets, parts = [], []
    for band in _bands(len(symbols)):
        values = symbols[band]
        magnitudes = coded_magnitudes = np.abs(values).sum(0)
        if band.start == 0:  # the strongest component is much like its neighbour's
            values = np.diff(values, prepend=np.int32(0))
            coded_magnitudes = np.abs(values[0])
        pair = [
            _offset(coded_magnitudes, activity, len(values), active) for active in (False, True)
        ]
        for table, vectors in _groups(activity, pair):
            limit, model = _table(table)
            own = values.take(vectors, 1).ravel()
            parts.append((own.clip(-limit, limit) + limit, model))
            if len(beyond := own[np.abs(own) >= limit]):
                parts.append((np.abs(beyond) - limit, _EXCESS))
        offsets += pair
        activity += magnitudes
    coder = constriction.stream.stack.AnsCoder()
    for part in reversed(parts):
        coder.encode_reverse(*part)
    words: bytes = coder.get_compressed().astype("<u4").tobytes()
    return len(symbols).to_bytes(2, "little") + bytes(offsets) + words


def decode_symbols(data: bytes, most_components: int, count: int) -> Symbols:
    """The (component, vector) that `encode_symbols` coded, but for its last rows of zeros."""
    components = int.from_bytes(data[:2], "little")
    bands = _bands(components)
    if components > most_components or len(data) < 2 + 2 * len(bands):
        raise ValueError("its table of components is damaged")
    words = np.frombuffer(data[2 + 2 * len(bands) :], "<u4").astype(np.uint32)
    coder = constriction.stream.stack.AnsCoder(words)
    symbols, activity = np.empty((components, count), np.int32), np.zeros(count, np.int64)
    for index, band in enumerate(bands):
        values = symbols[band]
        for table, vectors in _groups(activity, list(data[2 + 2 * index :][:2])):
            limit, model = _table(table)
            own = coder.decode(model, len(values) * len(vectors)) - limit
            if len(beyond := np.flatnonzero(np.abs(own) == limit)):
                own[beyond] += np.sign(own[beyond]) * coder.decode(_EXCESS, len(beyond))
            values[:, vectors] = own.reshape(len(values), -1)
        if band.start == 0:
            values.cumsum(1, out=values)
        activity += np.abs(values).sum(0)
    if not coder.is_empty():
        raise ValueError("it has bytes left over")
    return symbols


def _bands(components: int) -> list[slice]:
    """Components 0, 1, 2, 3, 4 to 5, 6 to 7, 8 to 11, ..."""
    edges = [edge for edge in (0, 1, *_LADDER.tolist()) if edge < components]
    return [slice(*pair) for pair in pairwise([*edges, components])]


def _offset(
    magnitudes: NDArray[np.int64], activity: NDArray[np.int64], width: int, active: bool
) -> int:
    """From an activity's rung to its table, for the vectors with some activity or with none."""
    chosen = (activity > 0) == active
    predicted = width * _LADDER[_rungs(activity[chosen])].sum()
    ratio = (_UNIT * magnitudes[chosen].sum() + 1) / (predicted + 1)
    return max(_ZERO_OFFSET + round(2 * math.log2(ratio)), 0)


def _rungs(activity: NDArray[np.int64]) -> NDArray[np.intp]:
    return np.searchsorted(_LADDER[:-1], 2 * activity)


def _groups(
    activity: NDArray[np.int64], offsets: list[int]
) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each table that is in use, and its vectors."""
    tables = _rungs(activity) + np.where(activity > 0, offsets[1], offsets[0]) - _ZERO_OFFSET
    tables = tables.clip(0, len(_LADDER) - 1).astype(np.uint8)
    order, ends = tables.argsort(kind="stable"), np.bincount(tables).cumsum().tolist()
    for table, (start, end) in enumerate(pairwise([0, *ends])):
        if end > start:
            yield table, order[start:end]


@cache
def _table(index: int) -> tuple[int, object]:
    """The largest magnitude in a table, which stands for all larger ones too, and its model."""
    mean = int(_LADDER[index])
    limit = 3 + 12 * mean // _UNIT
    ratio = math.isqrt((_UNIT**2 + mean**2) << 40) - (_UNIT << 20), mean << 20
    counts = [2**36]
    for _ in range(limit):
        counts.append(counts[-1] * ratio[0] // ratio[1])
    # Exact in float64, as are their sums, so constriction rounds them alike on every machine.
    both_sides = np.array(counts[:0:-1] + counts, np.float64)
    return limit, constriction.stream.model.Categorical(both_sides, perfect=False)
