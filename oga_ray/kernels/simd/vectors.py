"""Explicit SIMD vectors for Numba.

LLVM's own vectoriser will not reorder a sum without fastmath, and with fastmath the order is no longer
ours. These vectors fix the order and the register blocking; LLVM splits them to fit any processor.

Loads and stores take flat element offsets and check no bounds. Sizes that must be known at compile
time travel as tuples, because the length of a tuple is part of its type.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

EIGHT, SIXTEEN = (0.0,) * 8, (0.0,) * 16  # Lanes.


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _widen(context: Any, builder: Any, value: Any, source: Any, vector: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    scalar = context.cast(builder, value, source, vector.dtype)
    single = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
    return _shuffle(builder, builder.insert_element(single, scalar, ir.IntType(32)(0)), [0] * vector.lanes)


def _filled(like: Any, number: float) -> Any:
    return ir.Constant(like.type, [number] * like.type.count)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """Signature and code of an operation on vectors, with scalars broadcast."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *item, vector) for item in zip(values, kinds)))

    return vector(*kinds), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typer, a, b: _lanewise(emit, a, b))


def _define_operator(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares signatures)
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: operation(a, b)
        return None

    overload(symbol)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _exceeds(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), _filled(a, 1.0), _filled(a, 0.0))


maximum = _binary(_maximum)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
exceeds = _binary(_exceeds)  # 1 where a > b, else 0
fill = _binary(lambda builder, like, number: number)
fma = intrinsic(lambda typer, a, b, c: _lanewise(lambda builder, *v: _call(builder, "fmuladd", *v), a, b, c))
floor = intrinsic(lambda typer, a: _lanewise(lambda builder, v: _call(builder, "floor", v), a))


@intrinsic
def zeros(typer: Any, lanes: Any) -> Any:
    """A zero vector with the length and element type of the tuple `lanes`."""
    vector = Vector(lanes.dtype, lanes.count)
    return vector(lanes), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer())


@intrinsic
def load(typer: Any, array: Any, offset: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, values[2].type), align=4)

    return (like(array, types.intp, like), generate) if array.dtype == like.dtype else None


@intrinsic
def item(typer: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, context.get_value_type(array.dtype)))

    return array.dtype(array, types.intp), generate


@intrinsic
def store(typer: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector; into an int32 array it is truncated."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = values[2]
        if array.dtype == types.int32:
            value = builder.fptosi(value, ir.VectorType(ir.IntType(32), vector.lanes))
        builder.store(value, _address(context, builder, signature, values, value.type), align=4)

    fits = array.dtype in (vector.dtype, types.int32)
    return (types.void(array, types.intp, vector), generate) if fits else None


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    """The sum of a power-of-two number of lanes, by halving."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            low, high = list(range(half)), list(range(half, 2 * half))
            value = builder.fadd(_shuffle(builder, value, low), _shuffle(builder, value, high))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), generate


@intrinsic
def repeat(typer: Any, vector: Any, times: Any) -> Any:
    """len(times) copies of a vector, end to end."""
    lanes = list(range(vector.lanes)) * times.count
    result = Vector(vector.dtype, len(lanes))
    return result(vector, times), lambda context, builder, _, values: _shuffle(builder, values[0], lanes)


@intrinsic
def geometric(typer: Any, vector: Any, ratio: Any, times: Any) -> Any:
    """vector, vector ratio, vector ratio², ..., end to end, with len(times) terms."""
    result = Vector(vector.dtype, vector.lanes * times.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        term, factor = values[0], _widen(context, builder, values[1], ratio, vector)
        repeated = list(range(vector.lanes)) * times.count
        joined = _shuffle(builder, term, repeated)
        for position in range(1, times.count):
            term = builder.fmul(term, factor)
            taken = [lane + result.lanes * (lane // vector.lanes == position) for lane in range(result.lanes)]
            mask = ir.Constant(ir.VectorType(ir.IntType(32), result.lanes), taken)
            joined = builder.shuffle_vector(joined, _shuffle(builder, term, repeated), mask)
        return joined

    return result(vector, ratio, times), generate


@intrinsic
def fold(typer: Any, vector: Any, times: Any) -> Any:
    """The sum of a vector's len(times) equal parts: the adjoint of `repeat`."""
    width = vector.lanes // times.count

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _shuffle(builder, values[0], list(range(width)))
        for start in range(width, vector.lanes, width):
            result = builder.fadd(result, _shuffle(builder, values[0], list(range(start, start + width))))
        return result

    return Vector(vector.dtype, width)(vector, times), generate


@intrinsic
def fold_products(typer: Any, a: Any, b: Any, start: Any) -> Any:
    """`start` plus the products of the parts of `a` and `b`, each part as long as `start`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[2]
        for first in range(0, a.lanes, start.lanes):
            part = list(range(first, first + start.lanes))
            result = _call(builder, "fmuladd", *(_shuffle(builder, value, part) for value in values[:2]), result)
        return result

    return start(a, b, start), generate


@intrinsic
def interleave(typer: Any, vectors: Any) -> Any:
    """One vector that takes a lane from each of four in turn."""
    lanes = vectors.dtype.lanes

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def mix(a: Any, b: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))

        a, b, c, d = cgutils.unpack_tuple(builder, values[0])
        joined = list(range(2 * lanes))
        return mix(mix(a, b, joined), mix(c, d, joined), [i % 4 * lanes + i // 4 for i in range(4 * lanes)])

    return Vector(vectors.dtype.dtype, 4 * lanes)(vectors), generate


@intrinsic
def deinterleave(typer: Any, vector: Any) -> Any:
    """The inverse of `interleave`."""
    result = types.UniTuple(Vector(vector.dtype, vector.lanes // 4), 4)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_shuffle(builder, values[0], list(range(start, vector.lanes, 4))) for start in range(4)]
        return context.make_tuple(builder, result, parts)

    return result(vector), generate


@intrinsic
def two_to_the(typer: Any, exponent: Any) -> Any:
    """2^n for float64 lanes that hold small whole numbers."""

    def emit(builder: Any, value: Any) -> Any:
        # Adding 2^52 moves a whole number into the low bits, and the shift moves it into the exponent.
        biased = builder.fadd(value, _filled(value, 2.0**52 + 1023))
        bits = builder.bitcast(biased, ir.VectorType(ir.IntType(64), exponent.lanes))
        return builder.bitcast(builder.shl(bits, _filled(bits, 52)), value.type)

    return _lanewise(emit, exponent)


def relu_power(degree: int, factor: float = 1.0) -> Any:
    """The operation factor max(t, 0)^degree, unrolled by repeated squaring."""

    def emit(builder: Any, t: Any) -> Any:
        zero = _filled(t, 0.0)
        base = result = _maximum(builder, t, zero) if degree else _exceeds(builder, t, zero)
        for bit in f"{degree:b}"[1:]:
            result = builder.fmul(result, result)
            if bit == "1":
                result = builder.fmul(result, base)
        return builder.fmul(result, _filled(t, factor))

    return intrinsic(lambda typer, t: _lanewise(emit, t))
