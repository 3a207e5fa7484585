"""Explicit SIMD for numba.

The compiler's own vectorisation pays a toll on entering each loop, which outweighs the work when a
loop covers ten types. These act on `WIDTH` floats at once, in arrays padded to a multiple of it;
LLVM maps them to whatever registers the processor has. Indices are flat and unchecked.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

from torchhawkes.ops.cpu.runtime import Array, jit

WIDTH = 8
_FLAGS = ["contract"]


@jit
def zeros(shape: tuple[int, int, int]) -> Array:
    """An array whose lanes each lie within one line of the cache. Across two, they cost double."""
    size = shape[0] * shape[1] * shape[2]
    room = np.zeros(size + WIDTH)
    first = -np.int64(room.ctypes.data) // 8 % WIDTH
    return room[first : first + size].reshape(shape)


class _Lanes(numba.types.Type):
    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(f"Lanes({number})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        number = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, WIDTH))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector = context.get_value_type(_Lanes(signature.args[0].dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, arguments), align=4, typ=vector)

    return _Lanes(array.dtype)(array, numba.int64), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=4)

    return numba.void(array, numba.int64, _Lanes(array.dtype)), generate


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """``value`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return _pick(builder, first, [0] * WIDTH)

    return _Lanes(value)(value), generate


@intrinsic
def multiply_add(typing: Any, first: Any, second: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(builder.fmul(*arguments[:2], flags=_FLAGS), arguments[2], flags=_FLAGS)

    return first(first, first, first), generate


@intrinsic
def add(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=_FLAGS)

    return first(first, first), generate


@intrinsic
def multiply(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments, flags=_FLAGS)

    return first(first, first), generate


def _for_each_bit(step: Any) -> Any:
    """An intrinsic ``(lanes, number)`` that applies ``step`` for each of the number's low bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, number = arguments
        for bit in (1, 2, 4):
            is_set = builder.icmp_signed(
                "!=", builder.and_(number, number.type(bit)), number.type(0)
            )
            before = builder.block
            with builder.if_then(is_set):
                changed, inside = step(builder, vector, bit), builder.block
            merged = builder.phi(vector.type)
            merged.add_incoming(vector, before)
            merged.add_incoming(changed, inside)
            vector = merged
        return vector

    return intrinsic(lambda typing, lanes, number: (lanes(lanes, numba.int64), generate))


def _swapped(builder: Any, vector: Any, bit: int) -> Any:
    return _pick(builder, vector, [lane ^ bit for lane in range(WIDTH)])


# Lane i takes the value of lane i ^ number.
exchange = _for_each_bit(_swapped)
# Lane i takes that of lane i & ~number. With -n, for n a power of two, the first n lanes repeat.
repeat = _for_each_bit(lambda b, vector, bit: _pick(b, vector, [i & ~bit for i in range(WIDTH)]))
# With -n, each lane takes the sum of those that are a multiple of n away.
fold = _for_each_bit(lambda b, vector, bit: b.fadd(vector, _swapped(b, vector, bit)))


@intrinsic
def add_lanes(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while (size := vector.type.count) > 1:
            halves = (range(size // 2), range(size // 2, size))
            vector = builder.fadd(*(_pick(builder, vector, half) for half in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lanes.number(lanes), generate


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for the memory at ``index`` ahead of its use."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, bytes_ = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [bytes_, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [bytes_], kind)
        pointer = builder.bitcast(_pointer(context, builder, signature, arguments), bytes_)
        builder.call(function, [pointer, word(0), word(3), word(1)])

    return numba.void(array, numba.int64), generate
