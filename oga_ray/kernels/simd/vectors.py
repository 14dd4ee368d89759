"""Explicit SIMD vectors for Numba.

LLVM's own vectoriser will not reorder a sum without fastmath, and with fastmath the order is no
longer ours. These vectors fix the order and the register blocking; LLVM splits them to fit any
processor.

Loads and stores take flat element offsets and check no bounds. Sizes that must be known at compile
time travel as tuples, because the length of a tuple is part of its type.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

EIGHT = (0.0,) * 8  # The lanes of a vector of eight numbers.
SIXTEEN = (0.0,) * 16
Lanes = tuple[float, ...]  # Only its length and its element type matter.
Values = tuple[ir.Value, ...]
# An intrinsic's types and code. None if they do not fit.
Lowering = tuple[Signature, Callable[..., ir.Value]] | None


class Vector(types.Type):
    def __init__(self, dtype: types.Number, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: ir.IRBuilder, value: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(
        value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _widen(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, source: types.Type, vector: Vector
) -> ir.Value:
    if isinstance(source, Vector):
        return value
    scalar = context.cast(builder, value, source, vector.dtype)
    single = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
    return _shuffle(
        builder, builder.insert_element(single, scalar, ir.IntType(32)(0)), [0] * vector.lanes
    )


def _filled(like: ir.Value, number: float) -> ir.Value:
    return ir.Constant(like.type, [number] * like.type.count)


def _call(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    kind = values[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _lanewise(emit: Callable[..., ir.Value], *kinds: types.Type) -> Lowering:
    """Return the signature and the code of an operation on vectors, with scalars broadcast."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return emit(
            builder, *(_widen(context, builder, *item, vector) for item in zip(values, kinds))
        )

    return vector(*kinds), generate


def _binary(emit: Callable[..., ir.Value]) -> Callable[..., Any]:
    return intrinsic(lambda typer, a, b: _lanewise(emit, a, b))


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    # Not `overload`, which would compile a function for each pair of types.
    @type_callable(symbol)
    def result_type(typer: Context) -> Callable[..., Vector | None]:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        both = (
            _widen(context, builder, *item, signature.return_type)
            for item in zip(values, signature.args)
        )
        return getattr(builder, instruction)(*both)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(symbol, *kinds)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _maximum(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _exceeds(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), _filled(a, 1.0), _filled(a, 0.0))


maximum = _binary(_maximum)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
exceeds = _binary(_exceeds)  # 1 where a > b, else 0
fill = _binary(lambda builder, like, number: number)
fma = intrinsic(
    lambda typer, a, b, c: _lanewise(lambda builder, *v: _call(builder, "fmuladd", *v), a, b, c)
)
floor = intrinsic(lambda typer, a: _lanewise(lambda builder, v: _call(builder, "floor", v), a))
sqrt = intrinsic(lambda typer, a: _lanewise(lambda builder, v: _call(builder, "sqrt", v), a))


@intrinsic
def zeros(typer: Context, lanes: types.UniTuple) -> Lowering:
    """Return a zero vector with the length and element type of the tuple `lanes`."""
    vector = Vector(lanes.dtype, lanes.count)
    return vector(lanes), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values, kind: ir.Type
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer())


@intrinsic
def load(typer: Context, array: types.Array, offset: types.Integer, like: Vector) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values, values[2].type), align=4)

    return (like(array, types.intp, like), generate) if array.dtype == like.dtype else None


@intrinsic
def item(typer: Context, array: types.Array, offset: types.Integer) -> Lowering:
    """Return one element, without the test for a negative index."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.load(
            _address(context, builder, signature, values, context.get_value_type(array.dtype))
        )

    return array.dtype(array, types.intp), generate


@intrinsic
def prefetch(typer: Context, array: types.Array, offset: types.Integer) -> Lowering:
    """Start to bring an element's cache line into the second-level cache.

    It may lie beyond the array.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        address = _address(context, builder, signature, values, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array, types.intp), generate


@intrinsic
def store(typer: Context, array: types.Array, offset: types.Integer, vector: Vector) -> Lowering:
    """Write a vector; into an int32 array it is truncated, and into a float32 array rounded."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        value = values[2]
        if array.dtype == types.int32:
            value = builder.fptosi(value, ir.VectorType(ir.IntType(32), vector.lanes))
        elif array.dtype != vector.dtype:
            value = builder.fptrunc(value, ir.VectorType(ir.FloatType(), vector.lanes))
        builder.store(value, _address(context, builder, signature, values, value.type), align=4)

    fits = array.dtype in (vector.dtype, types.int32, types.float32)
    return (types.void(array, types.intp, vector), generate) if fits else None


@intrinsic
def total(typer: Context, vector: Vector) -> Lowering:
    """Return the sum of a power-of-two number of lanes, by halving."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            low = list(range(half))
            high = list(range(half, 2 * half))
            value = builder.fadd(_shuffle(builder, value, low), _shuffle(builder, value, high))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), generate


@intrinsic
def repeat(typer: Context, vector: Vector, times: types.UniTuple) -> Lowering:
    """Return len(times) copies of a vector, end to end."""
    lanes = list(range(vector.lanes)) * times.count
    result = Vector(vector.dtype, len(lanes))
    return result(vector, times), lambda context, builder, _, values: _shuffle(
        builder, values[0], lanes
    )


@intrinsic
def geometric(typer: Context, vector: Vector, ratio: types.Type, times: types.UniTuple) -> Lowering:
    """Return vector, vector ratio, vector ratio², ..., end to end, with len(times) terms."""
    result = Vector(vector.dtype, vector.lanes * times.count)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        term = values[0]
        factor = _widen(context, builder, values[1], ratio, vector)
        repeated = list(range(vector.lanes)) * times.count
        joined = _shuffle(builder, term, repeated)
        for position in range(1, times.count):
            term = builder.fmul(term, factor)
            taken = [
                lane + result.lanes * (lane // vector.lanes == position)
                for lane in range(result.lanes)
            ]
            mask = ir.Constant(ir.VectorType(ir.IntType(32), result.lanes), taken)
            joined = builder.shuffle_vector(joined, _shuffle(builder, term, repeated), mask)
        return joined

    return result(vector, ratio, times), generate


@intrinsic
def fold(typer: Context, vector: Vector, times: types.UniTuple) -> Lowering:
    """Return the sum of a vector's len(times) equal parts: the adjoint of `repeat`."""
    width = vector.lanes // times.count

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        result = _shuffle(builder, values[0], list(range(width)))
        for start in range(width, vector.lanes, width):
            result = builder.fadd(
                result, _shuffle(builder, values[0], list(range(start, start + width)))
            )
        return result

    return Vector(vector.dtype, width)(vector, times), generate


@intrinsic
def fold_products(typer: Context, a: Vector, b: Vector, start: Vector) -> Lowering:
    """Return `start` plus the products of the parts of `a` and `b`, each part as
    long as `start`.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        result = values[2]
        for first in range(0, a.lanes, start.lanes):
            part = list(range(first, first + start.lanes))
            result = _call(
                builder,
                "fmuladd",
                *(_shuffle(builder, value, part) for value in values[:2]),
                result,
            )
        return result

    return start(a, b, start), generate


@intrinsic
def interleave(typer: Context, vectors: types.UniTuple) -> Lowering:
    """Return one vector that takes a lane from each of four in turn."""
    lanes = vectors.dtype.lanes

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        def mix(a: ir.Value, b: ir.Value, order: list[int]) -> ir.Value:
            return builder.shuffle_vector(
                a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
            )

        a, b, c, d = cgutils.unpack_tuple(builder, values[0])
        joined = list(range(2 * lanes))
        return mix(
            mix(a, b, joined), mix(c, d, joined), [i % 4 * lanes + i // 4 for i in range(4 * lanes)]
        )

    return Vector(vectors.dtype.dtype, 4 * lanes)(vectors), generate


@intrinsic
def deinterleave(typer: Context, vector: Vector) -> Lowering:
    """Undo `interleave`."""
    result = types.UniTuple(Vector(vector.dtype, vector.lanes // 4), 4)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        parts = [
            _shuffle(builder, values[0], list(range(start, vector.lanes, 4))) for start in range(4)
        ]
        return context.make_tuple(builder, result, parts)

    return result(vector), generate


@intrinsic
def load_columns(
    typer: Context,
    table: types.Array,
    offsets: types.Array,
    first: types.Integer,
    columns: types.UniTuple,
) -> Lowering:
    """Return the eight rows that start at offsets[first:], as one vector for each of their
    len(columns) columns.
    """
    result = types.UniTuple(Vector(table.dtype, 8), columns.count)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        data, starts = (
            context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 1)
        )
        row = ir.VectorType(context.get_value_type(table.dtype), columns.count).as_pointer()
        places = (
            builder.load(builder.gep(starts, [builder.add(values[2], values[2].type(i))]))
            for i in range(8)
        )
        parts = [
            builder.load(builder.bitcast(builder.gep(data, [place]), row), align=4)
            for place in places
        ]
        while len(parts) > 1:
            both = ir.Constant(
                ir.VectorType(ir.IntType(32), size := 2 * parts[0].type.count), list(range(size))
            )
            parts = [builder.shuffle_vector(a, b, both) for a, b in zip(parts[::2], parts[1::2])]
        lanes = (list(range(column, size, columns.count)) for column in range(columns.count))
        return context.make_tuple(
            builder, result, [_shuffle(builder, parts[0], each) for each in lanes]
        )

    return result(table, offsets, types.intp, columns), generate


@intrinsic
def two_to_the(typer: Context, exponent: Vector) -> Lowering:
    """Return 2^n for float64 lanes that hold small whole numbers."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        # Adding 2^52 moves a whole number into the low bits, and the shift moves it into the
        # exponent.
        biased = builder.fadd(value, _filled(value, 2.0**52 + 1023))
        bits = builder.bitcast(biased, ir.VectorType(ir.IntType(64), exponent.lanes))
        return builder.bitcast(builder.shl(bits, _filled(bits, 52)), value.type)

    return _lanewise(emit, exponent)


@intrinsic
def exponent_of(typer: Context, number: Vector) -> Lowering:
    """Return ⌊log₂⌋ of float64 lanes that hold positive normal numbers."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        bits = builder.bitcast(value, ir.VectorType(ir.IntType(64), number.lanes))
        biased = builder.or_(
            builder.lshr(bits, _filled(bits, 52)),
            builder.bitcast(_filled(value, 2.0**52), bits.type),
        )
        return builder.fsub(builder.bitcast(biased, value.type), _filled(value, 2.0**52 + 1023))

    return _lanewise(emit, number)


def relu_power(degree: int, factor: float = 1.0) -> Callable[..., Any]:
    """Return the operation factor max(t, 0)^degree, unrolled by repeated squaring."""

    def emit(builder: ir.IRBuilder, t: ir.Value) -> ir.Value:
        zero = _filled(t, 0.0)
        base = result = _maximum(builder, t, zero) if degree else _exceeds(builder, t, zero)
        for bit in f"{degree:b}"[1:]:
            result = builder.fmul(result, result)
            if bit == "1":
                result = builder.fmul(result, base)
        return builder.fmul(result, _filled(t, factor))

    return intrinsic(lambda typer, t: _lanewise(emit, t))
