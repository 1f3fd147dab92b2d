"""The sums of wide float32 layers on a CPU, compiled.

After a ReLU, neighbouring pixels have their zeros in much the same channels. Rows are multiplied in
small groups, and a channel that is zero in a whole group is left out, which changes no sum.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from tamp._jit import jit, jit_inner
from tamp.perception.engines.sparse.simd import AVX512_LANES, GROUP, LANES, multiply_group

BATCH = 8 * GROUP  # rows that share one pass over the weights, and stay in the cache meanwhile
_TERMS = 5  # no row of a Winograd transform has more entries that are not zero
_PADDING = 16  # of scratch rows, whose usual widths would all map to a few lines of the cache
_lanes = AVX512_LANES if torch.backends.cpu.get_cpu_capability() == "AVX512" else LANES

_Values = NDArray[np.float32]
_Ids = NDArray[np.int32]
_Positions = NDArray[np.int64]


class Weights(NamedTuple):
    """A layer as the kernels read it. Its output is `max(sums + bias, floor)`."""

    panels: _Values  # (matrix, panel, input, lane): each matrix cut into strips of columns
    bias: _Values  # (output,)
    floor: np.float32


class Transform(NamedTuple):
    """A small matrix, by the largest entries of each row."""

    columns: _Positions  # (row, term)
    values: _Values  # (row, term)


def pack_weights(matrices: Tensor, bias: Tensor | None) -> Weights:
    """Lay out float32 (matrix, input, output) for the kernels. With no bias there is no ReLU."""
    width = matrices.shape[2]
    padded = nn.functional.pad(matrices, (0, -width % _lanes)) if width % _lanes else matrices
    panels = padded.unflatten(2, (-1, _lanes)).transpose(1, 2).contiguous().numpy()
    if bias is None:
        return Weights(panels, np.zeros(width, np.float32), np.float32(-np.inf))
    return Weights(panels, bias.numpy(), np.float32(0))


def pack_transform(matrix: NDArray[np.float64]) -> Transform:
    """Lay out one of Winograd's transforms, (output, input) along one axis, for `sum_tiles`."""
    columns = np.argsort(-np.abs(matrix), 1)[:, :_TERMS].copy()
    return Transform(columns, np.take_along_axis(matrix, columns, 1).astype(np.float32))


@jit
def sum_windows(
    vectors: _Values, window_ids: _Ids, table: _Values, rows: _Positions, weights: Weights
) -> None:
    """Convolve by direct sums, with one matrix a tap.

    `window_ids` (window, tap) are rows of `vectors`; results go to `rows` (window,) of `table`.
    """
    panels, bias, floor = weights
    sums = np.empty((BATCH, panels.shape[1] * panels.shape[3] + _PADDING), np.float32)
    reads = np.empty(BATCH, np.int32)
    channels = np.empty((BATCH // GROUP, vectors.shape[1] + 1), np.int32)
    for first in range(0, len(window_ids), BATCH):
        count = min(BATCH, len(window_ids) - first)
        groups = -(-count // GROUP)
        for tap in range(len(panels)):
            for window in range(BATCH):
                reads[window] = window_ids[first + window, tap] if window < count else 0
            for group in range(groups):
                _list_channels(vectors, reads[group * GROUP :][:GROUP], channels[group])
            _multiply(vectors, reads, channels[:groups], panels[tap], sums, tap > 0)
        for window in range(count):
            row = rows[first + window]
            for z in range(len(bias)):
                value = sums[window, z] + bias[z]
                table[row, z] = floor if value < floor else value  # keeps NaN


@jit
def sum_tiles(
    vectors: _Values,
    window_ids: _Ids,
    table: _Values,
    rows: _Ids,
    weights: Weights,
    from_window: Transform,
    to_tile: Transform,
) -> None:
    """Convolve by Winograd's algorithm, with one matrix a point.

    `window_ids` (tile, point) are rows of `vectors`. Results go to `rows` (tile, pixel) of `table`,
    where 0 is nowhere.
    """
    panels, bias, floor = weights
    points, inputs = len(panels), vectors.shape[1]
    width = max(inputs, panels.shape[1] * panels.shape[3]) + _PADDING
    # A point's sums overwrite the inputs of the point before it, which are still in the cache.
    scratch = np.empty(((points + 1) * BATCH, width), np.float32)
    line = np.empty((len(from_window.columns), width), np.float32)
    no_bias, no_floor = np.zeros(inputs, np.float32), np.float32(-np.inf)
    reads, places = np.empty(BATCH, np.int32), np.empty(points, np.int32)
    channels = np.empty((BATCH // GROUP, inputs + 1), np.int32)
    for first in range(0, len(window_ids), BATCH):
        count = min(BATCH, len(window_ids) - first)
        groups = -(-count // GROUP)
        for tile in range(BATCH):
            reads[tile] = min(tile, count - 1)  # the last group is filled up with repeats
        for tile in range(count):
            if tile % GROUP == 0:
                group_ids = window_ids.ravel()[(first + tile) * points :][: GROUP * points]
                _list_channels(vectors, group_ids, channels[tile // GROUP])
            for point in range(points):
                places[point] = (point + 1) * BATCH + tile
            window = window_ids[first + tile]
            _transform(vectors, window, from_window, line, no_bias, no_floor, scratch, places)
        for point in range(points):
            source, sums = scratch[(point + 1) * BATCH :], scratch[point * BATCH :]
            _multiply(source, reads, channels[:groups], panels[point], sums, False)
        for tile in range(count):
            for point in range(points):
                places[point] = point * BATCH + tile
            _transform(scratch, places, to_tile, line, bias, floor, table, rows[first + tile])


@jit_inner
def _list_channels(vectors: _Values, rows: _Ids, channels: _Ids) -> None:
    """List the channels that are not zero in all these rows; the last entry is their count."""
    width, count = vectors.shape[1], 0
    for z in range(width):
        channels[z] = 0
    for row in rows:
        if row:
            for z in range(width):
                channels[z] |= vectors[row, z] != 0
    for z in range(width):
        used = channels[z]
        channels[count] = z
        count += used
    channels[width] = count


@jit_inner
def _multiply(
    source: _Values, rows: _Ids, channels: _Ids, panels: _Values, sums: _Values, add: bool
) -> None:
    """`sums = source[rows] @ matrix`, or `+=`, with a list of `channels` for each group."""
    lanes = panels.shape[2]
    for panel in range(len(panels)):
        for group in range(len(channels)):
            used = channels[group][: channels[group, -1]]
            own, block = rows[group * GROUP :], sums[group * GROUP :, panel * lanes :]
            if lanes == LANES:
                multiply_group(source, own, used, panels[panel], block, add, LANES)
            else:
                multiply_group(source, own, used, panels[panel], block, add, AVX512_LANES)


@jit_inner
def _transform(
    source: _Values,
    reads: _Ids,
    matrix: Transform,
    line: _Values,
    bias: _Values,
    floor: np.float32,
    target: _Values,
    writes: _Ids,
) -> None:
    """Apply the matrix along both axes of a square of vectors. Row 0 is never written."""
    side, outputs, width = len(line), len(matrix.columns), len(bias)
    for y in range(outputs):
        a, b, c, d, e = _five(matrix.values, y)
        above = _five(matrix.columns, y)
        for x in range(side):
            i, j = reads[above[0] * side + x], reads[above[1] * side + x]
            k, m = reads[above[2] * side + x], reads[above[3] * side + x]
            n = reads[above[4] * side + x]
            for z in range(width):
                line[x, z] = (a * source[i, z] + b * source[j, z] + c * source[k, z]) + (
                    d * source[m, z] + e * source[n, z]
                )
        for x in range(outputs):
            row = writes[y * outputs + x]
            if not row:
                continue
            a, b, c, d, e = _five(matrix.values, x)
            i, j, k, m, n = _five(matrix.columns, x)
            for z in range(width):
                value = (a * line[i, z] + b * line[j, z] + c * line[k, z]) + (
                    d * line[m, z] + e * line[n, z] + bias[z]
                )
                target[row, z] = floor if value < floor else value  # keeps NaN


@jit_inner
def _five(matrix: NDArray[Any], row: int) -> tuple[Any, ...]:
    return matrix[row, 0], matrix[row, 1], matrix[row, 2], matrix[row, 3], matrix[row, 4]
