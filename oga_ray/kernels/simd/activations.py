"""The activations on SIMD vectors, for the dense CPU kernels."""

import math
from dataclasses import astuple

from numba import types
from numba.extending import overload

from oga_ray.kernels.activations import Activation, Relu
from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.inlining import InlinedOnly
from oga_ray.kernels.simd.jit import helper
from oga_ray.kernels.simd.vectors import Vector

_TAYLOR = tuple(1 / math.factorial(order) for order in range(13, -1, -1))
_LOG2_HIGH = 0.693145751953125  # Few bits, so that its product with a whole number is exact.
_LOG2_LOW = 1.42860682030941723212e-6
# The coefficients of the series of 2 artanh.
_ARTANH = tuple(2 / order for order in range(21, 0, -2))
# The coefficients of the sine's series, which is exact up to π/2.
_SINE = tuple((-1) ** (order // 2) / math.factorial(order) for order in range(21, 0, -2))
_COSINE = tuple((-1) ** (order // 2) / math.factorial(order) for order in range(20, -1, -2))
_PI_HIGH = 3.141592651605606  # π is split in two parts, as the logarithm of 2 is.
_PI_LOW = 1.984187159361081e-09
Code = tuple[float, ...]


def encode(activation: Activation) -> Code:
    """Return the activation as a kernel argument: degree + 1 ints for a ReLU, so the degree is in
    the type.
    """
    return (0,) * (activation.degree + 1) if isinstance(activation, Relu) else astuple(activation)


@helper
def _factors_of_exp(t: Vector) -> tuple[Vector, Vector]:
    t = simd.minimum(simd.maximum(t, -80.0), 80.0)
    whole = simd.floor(simd.fma(t, 1 / math.log(2), 0.5))
    rest = simd.fma(whole, -_LOG2_LOW, simd.fma(whole, -_LOG2_HIGH, t))
    series = simd.fill(t, _TAYLOR[0])
    for order in range(1, len(_TAYLOR)):
        series = simd.fma(series, rest, _TAYLOR[order])
    return series, simd.two_to_the(whole)


@helper
def exp(t: Vector) -> Vector:
    """Return eᵗ, with t clamped to [-80, 80]."""
    series, power = _factors_of_exp(t)
    return series * power


@helper
def log(t: Vector) -> Vector:
    """Return the logarithm of a positive normal number, by the series of artanh for a factor
    between 1/√2 and √2.
    """
    whole = simd.exponent_of(t * math.sqrt(2))
    rest = t * simd.two_to_the(0.0 - whole)
    ratio = (rest - 1.0) / (rest + 1.0)
    square = ratio * ratio
    series = simd.fill(t, _ARTANH[0])
    for order in range(1, len(_ARTANH)):
        series = simd.fma(series, square, _ARTANH[order])
    return simd.fma(whole, _LOG2_HIGH, simd.fma(whole, _LOG2_LOW, series * ratio))


@helper
def tanh(t: Vector) -> Vector:
    series, power = _factors_of_exp(t + t)
    return 1.0 - 2.0 / simd.fma(series, power, 1.0)


@helper
def sine_and_cosine(t: Vector) -> tuple[Vector, Vector]:
    turns = simd.floor(simd.fma(t, 1 / math.pi, 0.5))
    rest = simd.fma(turns, -_PI_LOW, simd.fma(turns, -_PI_HIGH, t))
    sign = simd.fma(simd.floor(turns * 0.5), 4.0, simd.fma(turns, -2.0, 1.0))
    square = rest * rest
    odd = simd.fill(t, _SINE[0])
    even = simd.fill(t, _COSINE[0])
    for order in range(1, len(_SINE)):
        odd = simd.fma(odd, square, _SINE[order])
        even = simd.fma(even, square, _COSINE[order])
    return odd * (rest * sign), even * sign


def activate(t: Vector, code: Code) -> tuple[Vector, Vector]:
    """Return σ(t) and σ'(t) inside a kernel. LLVM drops the half that is not used."""
    raise TypeError("only compiled code can call this")


@overload(activate, jit_options={"forceinline": True, "pipeline_class": InlinedOnly})
def _activate(t, code):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares signatures)
    if isinstance(code.dtype, types.Integer):
        degree = code.count - 1
        value = simd.relu_power(degree)
        slope = simd.relu_power(max(degree - 1, 0), float(degree))
        return lambda t, code: (value(t), slope(t))

    def wave(t, code):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        sine, cosine = sine_and_cosine(t)
        return simd.fma(sine, code[0], cosine * code[1]), simd.fma(cosine, code[0], sine * -code[1])

    def smooth(t, code):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        rate, constant, linear, quadratic = code
        value = tanh(t * rate)
        slope = simd.fma(value, 2 * rate * quadratic, rate * linear) * (1.0 - value * value)
        return simd.fma(simd.fma(value, quadratic, linear), value, constant), slope

    return wave if code.count == 2 else smooth
