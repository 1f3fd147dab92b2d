"""The innermost loop of a matrix product, in LLVM's portable vectors.

numba cannot keep a block of sums in registers by itself, and no BLAS takes a list of the columns
to use. Without that list, half of the backbone's products would be with zeros.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

GROUP = 6  # rows multiplied together: with `lanes` sums each, they nearly fill the registers
LANES, AVX512_LANES = 16, 64


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def multiply_group(
    _: Any, source: Any, rows: Any, channels: Any, panel: Any, sums: Any, add: Any, lanes: Any
) -> Any:
    """In compiled code: `sums[:GROUP, :lanes] = source[rows][:, channels] @ panel[channels]`.

    With `add`, `+=`. Values are float32 in contiguous rows, indices int32, and `lanes` a constant.
    The next panel (channel, lanes) should follow this one in memory.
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
