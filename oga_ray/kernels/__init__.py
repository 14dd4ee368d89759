"""The two operations that do all the work, each sent to the fastest kernel for its points.

`neurons` has a row (w, b) per neuron σ(w·x + b). Fields have shape (1, points) for values alone, or
(1 + dim, points) for values and gradients. All tensors are float64 on the points' device.
"""

from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation, Relu, Smooth
from oga_ray.kernels.dense import cpu as dense_cpu
from oga_ray.kernels.dense import twins
from oga_ray.kernels.lines import cpu as lines_cpu
from oga_ray.kernels.points import CutGrid, Points, TensorGrid
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.simd.memory import large_empty
from oga_ray.kernels.smooth import chebyshev, factored, waves

_ON_CPU = dense_cpu, factored


@cache
def _backend(device: str, line_sums: bool) -> ModuleType:
    """Return the module of kernels for a kind of device, and for line sums or for
    scattered points.
    """
    if device == "cpu":
        return lines_cpu if line_sums else dense_cpu
    # Triton comes only with a CUDA build of torch.
    from oga_ray.kernels.dense import cuda as dense_cuda
    from oga_ray.kernels.lines import cuda as lines_cuda

    return lines_cuda if line_sums else dense_cuda


def backend(
    points: Points, activation: Activation, channels: int = 1, neurons: int = 1
) -> ModuleType:
    """Return the module whose kernels are fastest for these points and this activation."""
    kernels = _backend(
        points.device_type, isinstance(points, TensorGrid) and isinstance(activation, Relu)
    )
    if kernels is not dense_cpu:
        return kernels
    if isinstance(activation, Relu):
        return twins if twins.pays(points, activation, channels, neurons) else dense_cpu
    is_factored = (
        isinstance(points, TensorGrid)
        and isinstance(activation, Smooth)
        and factored.serves(points, activation)
    )
    return factored if is_factored else dense_cpu


def _fastest(points: Points, activation: Activation, channels: int, neurons: int) -> Any:
    """Return the back end, or a ladder of coarser grids in front of it.

    On a GPU, a ladder would take dozens of launches.
    """
    if (
        isinstance(points, TensorGrid)
        and isinstance(activation, Smooth)
        and backend(points, activation) in _ON_CPU
    ):
        ladder = points.layout(chebyshev.Ladder, backend)
        if ladder.levels:
            return ladder
    return backend(points, activation, channels, neurons)


def _check(points: Points, neurons: Tensor, fields: Tensor) -> None:
    """Refuse neurons or fields that do not fit the points, as the compiled kernels
    check no bounds.
    """
    channels, count = fields.shape
    if (
        count != points.count
        or channels not in (1, points.dim + 1)
        or neurons.shape[1] != points.dim + 1
    ):
        raise ValueError(f"fields {fields.shape} and neurons {neurons.shape} do not fit the points")


def _parts(points: CutGrid, channels: int, use: str) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return fields on a cut grid's whole grid and on its other points, the buffer that holds both,
    and where the cut grid's own fields lie in that buffer.

    For `pair`, the entries that are not kept stay 0.
    """
    on_grid = channels * points.grid.count
    on_rest = channels * points.rest.count
    buffer = _empty((on_grid + on_rest,), points.device).zero_()
    places = points.layout(_places, channels)
    return (
        buffer[:on_grid].view(channels, -1),
        buffer[on_grid:].view(channels, points.rest.count),
        buffer,
        places,
    )


def _places(points: CutGrid, channels: int) -> Tensor:
    on_grid = (
        points.kept + points.grid.count * torch.arange(channels, device=points.device)[:, None]
    )
    on_rest = channels * points.grid.count + torch.arange(
        channels * points.rest.count, device=points.device
    )
    return torch.cat([on_grid, on_rest.view(channels, points.rest.count)], dim=1).flatten()


def evaluate(
    points: Points, activation: Activation, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> Tensor:
    """Fill the contiguous `out` with u = Σ c σ(w·x + b) and, if it has the rows, with ∇u."""
    _check(points, neurons, out)
    if coefficients.shape != neurons.shape[:1] or not out.is_contiguous():
        raise ValueError("evaluate needs one coefficient per neuron and a contiguous output")
    if neurons.shape[0] == 0:
        return out.zero_()
    if isinstance(points, CutGrid):
        whole, rest, buffer, places = points.layout(_parts, out.shape[0], "evaluate")
        evaluate(points.grid, activation, neurons, coefficients, whole)
        evaluate(points.rest, activation, neurons, coefficients, rest)
        torch.index_select(buffer, 0, places, out=out.view(-1))
        return out
    kernels = _fastest(points, activation, out.shape[0], neurons.shape[0])
    kernels.evaluate(points, activation, neurons.contiguous(), coefficients.contiguous(), out)
    return out


def measure(
    points: Points, activation: Activation, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> Tensor:
    """Evaluate a network for a measurement, on whose last digits no network depends.

    Waves on a grid are then far faster than in `evaluate`.
    """
    if not waves.serves(points, activation):
        return evaluate(points, activation, neurons, coefficients, out)
    _check(points, neurons, out)
    weights = torch.cat([coefficients[None], coefficients * neurons.T[: len(out) - 1]])
    return waves.add_up(points, activation, neurons, weights, [0, *[1] * (len(out) - 1)], out)


def pair(
    points: Points,
    activation: Activation,
    neurons: Tensor,
    fields: Tensor,
    rough: bool = False,
    among: int = 0,
) -> Tensor:
    """Return Σ r₀ g + r₁·∇g over the points, for each neuron g. This is the adjoint of `evaluate`.

    With `rough`, the kernel may work in single precision where `has_rough` says so. The kernel is
    chosen for `among` neurons, if that is given, and then a neuron's sum does not depend on the
    others, bit for bit.
    """
    _check(points, neurons, fields)
    if neurons.shape[0] == 0:
        return neurons.new_zeros(0)
    if isinstance(points, CutGrid):
        whole, rest, buffer, places = points.layout(_parts, fields.shape[0], "pair")
        buffer.index_copy_(0, places, fields.flatten())
        on_rest = pair(points.rest, activation, neurons, rest, among=among)
        return pair(points.grid, activation, neurons, whole, among=among) + on_rest
    neurons = neurons.contiguous()
    fields = fields.contiguous()
    kernels = _fastest(points, activation, fields.shape[0], among or neurons.shape[0])
    if rough and has_rough(points, activation):
        return kernels.pair(points, activation, neurons, fields, np.float32)
    return kernels.pair(points, activation, neurons, fields)


def fused_gram_row(
    points: Points, activation: Activation, neurons: Tensor, metric: Weights
) -> Tensor | None:
    """Return the inner products of the last neuron with every neuron, in one pass, or None where no
    kernel does that.
    """
    if points.dim < lines_cpu.MOST_CHANNELS and backend(points, activation) is lines_cpu:
        assert isinstance(points, TensorGrid) and isinstance(activation, Relu)
        return lines_cpu.gram_row(points, activation, neurons, metric)
    return None


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    """Copy an array to the device without waiting for it.

    CUDA has read the array by the time that this returns.
    """
    return torch.from_numpy(array).to(device, non_blocking=True)


def _empty(shape: tuple[int, ...], device: torch.device) -> Tensor:
    if device == torch.device("cpu"):
        return torch.from_numpy(large_empty(shape))
    return torch.empty(shape, dtype=torch.float64, device=device)


def empty_fields(points: Points, channels: int) -> Tensor:
    return _empty((channels, points.count), points.device)


def has_rough(points: Points, activation: Activation) -> bool:
    """Return whether `pair` has a kernel in single precision for these points and
    this activation.
    """
    return (
        isinstance(activation, Relu)
        and not isinstance(points, CutGrid)
        and backend(points, activation) is dense_cpu
    )
