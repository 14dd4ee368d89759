"""Differential operators applied to single neurons at single points: the matrices of the residual
form.

These have a row per neuron and a column per equation. They keep the name "rows" for the equations,
as is usual in least squares.
"""

from types import ModuleType

import torch
from torch import Tensor

from oga_ray.kernels.activations import Activation
from oga_ray.kernels.points import Points
from oga_ray.kernels.rows import cpu
from oga_ray.kernels.rows.operators import TILE, Rows, Symbols
from oga_ray.kernels.smooth import waves

MOST_ENTRIES = 1 << 20  # The most entries of a temporary matrix.


def on_gpu() -> ModuleType:
    from oga_ray.kernels.rows import cuda  # Triton comes only with a CUDA build of torch.

    return cuda


def _backend(rows: Rows) -> ModuleType:
    return cpu if rows.points.is_cpu else on_gpu()


def _combined(
    rows: Rows, activation: Activation, neurons: Tensor, symbols: Tensor, shift: int = 0
) -> Tensor:
    """Return Σₖ symbolₖ coefficientₖ σ⁽ᵒʳᵈᵉʳ⁺ˢʰⁱᶠᵗ⁾ for each neuron and point."""
    return _backend(rows).combine(rows, activation, neurons, symbols, shift)


def features(rows: Rows, activation: Activation, neurons: Tensor, out: Tensor, start: int) -> None:
    """Write each neuron's value in each row to the contiguous `out`, from the column `start` on."""
    if (
        neurons.shape[1] != len(rows.points) + 1
        or len(out) != len(neurons)
        or out.shape[1] < start + rows.count
    ):
        raise ValueError(f"neurons {neurons.shape} and the output {out.shape} do not fit the rows")
    _backend(rows).features(rows, activation, neurons, out, start)


def products(rows: Rows, activation: Activation, neurons: Tensor, vectors: Tensor) -> Tensor:
    """Return each neuron's inner products with the `vectors`, and last its square, without storing
    its features.
    """
    if neurons.shape[1] != len(rows.points) + 1 or vectors.shape[1] != rows.count:
        raise ValueError(f"neurons {neurons.shape} and vectors {vectors.shape} do not fit the rows")
    return _backend(rows).products(rows, activation, neurons, vectors)


def jacobian(
    rows: Rows,
    activation: Activation,
    neurons: Tensor,
    coefficients: Tensor,
    whole_out: Tensor,
    start: int,
) -> None:
    """Write how a network's rows change with w, and with w·centre + b, from the column `start` on.

    `whole_out` is contiguous, with the shape (neurons, dim + 1, columns), in single or double
    precision.
    """
    count, width = neurons.shape
    if (
        width != len(rows.points) + 1
        or whole_out.shape[:2] != neurons.shape
        or whole_out.shape[2] < start + rows.count
    ):
        raise ValueError(
            f"neurons {neurons.shape} and the output {whole_out.shape} do not fit the rows"
        )
    if _backend(rows) is cpu and rows.fold == 1:
        cpu.jacobian(rows, activation, neurons, coefficients, whole_out, start)
        return
    out = whole_out[..., start : start + rows.count]
    centred = torch.nn.functional.pad(rows.points - 0.5, (0, 0, 0, 1), value=1.0)
    raised = _combined(
        rows, activation, neurons, rows.symbols.at(neurons) * coefficients[:, None], shift=1
    )
    whole = out if rows.fold == 1 else neurons.new_empty(count, width, centred.shape[1])
    torch.mul(raised[:, None], centred, out=whole)
    if any(rows.symbols.orders):
        slopes = (rows.symbols.gradients(neurons) * coefficients[:, None, None]).flatten(0, 1)
        copies = neurons.repeat_interleave(width - 1, 0)
        whole[:, :-1] += _combined(rows, activation, copies, slopes).view(count, width - 1, -1)
    if rows.fold > 1:
        out.copy_(rows.folded(whole))


def derivatives_on(
    points: Points, symbols: Symbols, activation: Activation, neurons: Tensor, coefficients: Tensor
) -> Tensor:
    """Return `derivatives` at points that may be a grid, on which waves are far faster."""
    if not waves.serves(points, activation):
        return derivatives(points.coordinates, symbols, activation, neurons, coefficients)
    out = neurons.new_empty(len(symbols.orders), points.count)
    return waves.add_up(
        points, activation, neurons, symbols.at(neurons).T * coefficients, symbols.orders, out
    )


def derivatives(
    points: Tensor, symbols: Symbols, activation: Activation, neurons: Tensor, coefficients: Tensor
) -> Tensor:
    """Return a network's derivatives at `points` (dim, count), with shape (derivatives, count)."""
    weighted = symbols.at(neurons) * coefficients[:, None]
    ones = neurons.new_ones(len(neurons), 1)
    parts = []
    for some in points.split(max(TILE, MOST_ENTRIES // max(1, len(neurons))), dim=1):
        rows = Rows(some, symbols.value, torch.ones_like(some[:1]))
        by_order = [
            weighted[:, terms].T @ _combined(rows, activation, neurons, ones, order)
            for order, terms in symbols.by_order
        ]
        parts.append(torch.cat(by_order))
    return torch.cat(parts, dim=1)
