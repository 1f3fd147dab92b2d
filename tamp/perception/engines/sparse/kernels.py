"""The sums of wide float32 layers on a CPU, compiled.

After a ReLU, neighbouring pixels have their zeros in much the same channels. Rows are multiplied in
small groups, and a channel that is zero in a whole group is left out, which changes no sum.

3x3 layers can also go by Winograd's minimal filtering F(4x4, 3x3), which takes 36 products a tile
in place of 144: Lavin and Gray, "Fast algorithms for convolutional neural networks", CVPR 2016.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor, nn

from tamp._arrays import Floats, Ints
from tamp._jit import jit, jit_inner

GROUP = 6  # rows multiplied together: with `lanes` sums each, they nearly fill the registers
LANES, AVX512_LANES = 16, 64
BATCH = 8 * GROUP  # rows that share one pass over the weights, and stay in the cache meanwhile
TILE, WINDOW = 4, 6
# With infinity, Winograd's points of interpolation. These round less than the usual 0, ±1, ±2.
_POINTS = (0.625, -0.625, 1.5, -1.5, 0.0)
_TERMS = 5  # no row of a Winograd transform has more entries that are not zero
_PADDING = 16  # of scratch rows, whose usual widths would all map to a few lines of the cache
_lanes = AVX512_LANES if torch.backends.cpu.get_cpu_capability() == "AVX512" else LANES

_Values = NDArray[np.float32]
_Ids = NDArray[np.int32]
_Transform = tuple[Ints, _Values]  # along one axis: each row's columns and values, (row, term)


class Weights(NamedTuple):
    """A layer as the kernels read it. Its output is `max(sums + bias, floor)`."""

    panels: _Values  # (matrix, panel, input, lane): each matrix cut into strips of columns
    bias: _Values  # (output,)
    floor: np.float32

    @classmethod
    def of(cls, matrices: Tensor, bias: Tensor | None) -> Self:
        """Lay out float32 (matrix, input, output). With no bias there is no ReLU."""
        width = matrices.shape[2]
        padded = nn.functional.pad(matrices, (0, -width % _lanes)) if width % _lanes else matrices
        panels = padded.unflatten(2, (-1, _lanes)).transpose(1, 2).contiguous().numpy()
        if bias is None:
            return cls(panels, np.zeros(width, np.float32), np.float32(-np.inf))
        return cls(panels, bias.numpy(), np.float32(0))

    @classmethod
    def for_tiles(cls, weight: Tensor, bias: Tensor | None) -> Self:
        """Transform float32 (output, input, 3, 3) for `sum_tiles`."""
        both_axes = torch.from_numpy(np.kron(_evaluation(3), _evaluation(3))).to(weight)
        taps = weight.permute(2, 3, 1, 0).flatten(0, 1)
        return cls.of((both_axes @ taps.flatten(1)).view(-1, *taps.shape[1:]), bias)


def _evaluation(terms: int) -> Floats:
    """From a polynomial's coefficients to its values at the points: (point, term)."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


def _largest_terms(matrix: NDArray[Any]) -> _Transform:
    columns = np.argsort(-np.abs(matrix), 1)[:, :_TERMS].copy()
    return columns, np.take_along_axis(matrix, columns, 1).astype(np.float32)


_FROM_WINDOW = _largest_terms(np.linalg.inv(_evaluation(WINDOW)).T)
_TO_TILE = _largest_terms(_evaluation(TILE).T)


@jit
def sum_windows(
    vectors: _Values, window_ids: _Ids, table: _Values, rows: Ints, weights: Weights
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
    vectors: _Values, window_ids: _Ids, table: _Values, rows: _Ids, weights: Weights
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
    line = np.empty((WINDOW, width), np.float32)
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
            _transform(vectors, window, _FROM_WINDOW, line, no_bias, no_floor, scratch, places)
        for point in range(points):
            source, sums = scratch[(point + 1) * BATCH :], scratch[point * BATCH :]
            _multiply(source, reads, channels[:groups], panels[point], sums, False)
        for tile in range(count):
            for point in range(points):
                places[point] = point * BATCH + tile
            _transform(scratch, places, _TO_TILE, line, bias, floor, table, rows[first + tile])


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
                _multiply_group(source, own, used, panels[panel], block, add, LANES)
            else:
                _multiply_group(source, own, used, panels[panel], block, add, AVX512_LANES)


@jit_inner
def _transform(
    source: _Values,
    reads: _Ids,
    matrix: _Transform,
    line: _Values,
    bias: _Values,
    floor: np.float32,
    target: _Values,
    writes: _Ids,
) -> None:
    """Apply the matrix along both axes of a square of vectors. Row 0 is never written."""
    columns, values = matrix
    side, outputs, width = len(line), len(columns), len(bias)
    for y in range(outputs):
        a, b, c, d, e = _five(values, y)
        above = _five(columns, y)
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
            a, b, c, d, e = _five(values, x)
            i, j, k, m, n = _five(columns, x)
            for z in range(width):
                value = (a * line[i, z] + b * line[j, z] + c * line[k, z]) + (
                    d * line[m, z] + e * line[n, z] + bias[z]
                )
                target[row, z] = floor if value < floor else value  # keeps NaN


@jit_inner
def _five(matrix: NDArray[Any], row: int) -> tuple[Any, ...]:
    return matrix[row, 0], matrix[row, 1], matrix[row, 2], matrix[row, 3], matrix[row, 4]


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _multiply_group(
    _: Any, source: Any, rows: Any, channels: Any, panel: Any, sums: Any, add: Any, lanes: Any
) -> Any:
    """In compiled code: `sums[:GROUP, :lanes] = source[rows][:, channels] @ panel[channels]`.

    With `add`, `+=`. Values are float32 in contiguous rows, indices int32, and `lanes` a constant.
    The next panel (channel, lanes) should follow this one in memory.

    It is written in LLVM's portable vectors: numba cannot keep a block of sums in registers, and no
    BLAS takes a list of the columns to use, without which half of the products are with zeros.
    """
    signature = types.void(source, rows, channels, panel, sums, add, lanes)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:5], values, strict=False)
        ]
        _emit(builder, arrays, add=values[5], lanes=lanes.literal_value)

    return signature, generate


def _emit(builder: Any, arrays: list[Any], add: Any, lanes: int) -> None:
    source, rows, channels, panel, sums = arrays
    int32, int64, byte_pointer = cgutils.int32_t, ir.IntType(64), cgutils.voidptr_t
    vector = ir.VectorType(ir.FloatType(), lanes)

    def call(name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    def element(array: Any, index: Any) -> Any:
        return builder.zext(builder.load(builder.gep(array.data, [index])), int64)

    def row(array: Any, index: Any, pointer: Any = None) -> Any:
        offset_bytes = builder.mul(index, builder.extract_value(array.strides, 0))
        return cgutils.pointer_add(builder, array.data, offset_bytes, pointer)

    def broadcast(scalar: Any) -> Any:
        first = builder.insert_element(vector(None), scalar, int32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(int32, lanes)(None))

    inputs = [row(source, element(rows, int64(member))) for member in range(GROUP)]
    outputs = [row(sums, int64(member), vector.as_pointer()) for member in range(GROUP)]
    totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(GROUP)]
    with builder.if_then(add):
        for output, total in zip(outputs, totals, strict=True):
            builder.store(builder.load(output, align=4), total)
    with cgutils.for_range(builder, channels.nitems) as loop:
        channel = element(channels, loop.index)
        place = builder.gep(panel.data, [builder.mul(channel, int64(lanes))])
        weights = builder.load(builder.bitcast(place, vector.as_pointer()), align=4)
        for values, total in zip(inputs, totals, strict=True):
            terms = broadcast(builder.load(builder.gep(values, [channel]))), weights
            result = call(f"llvm.fmuladd.v{lanes}f32", vector, *terms, builder.load(total))
            builder.store(result, total)
        # An empty instruction that reads `channel`. To free that register early, LLVM would load
        # all the inputs first, push sums out of the registers, and halve the speed.
        builder.asm(ir.FunctionType(ir.VoidType(), [int64]), "", "r", [channel], side_effect=True)
        # The processor cannot foresee a list of rows, so ask for the next panel's now.
        for line in range(0, lanes, 16):
            ahead = builder.gep(builder.gep(place, [panel.nitems]), [int64(line)])
            ahead, to_level_2 = builder.bitcast(ahead, byte_pointer), map(int32, (0, 2, 1))
            call("llvm.prefetch.p0i8", ir.VoidType(), ahead, *to_level_2)
    for output, total in zip(outputs, totals, strict=True):
        builder.store(builder.load(total), output, align=4)
