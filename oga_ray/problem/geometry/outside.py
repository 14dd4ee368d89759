"""Points outside a domain, at which the network of an equation has no value."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import AccuracyWarning
from oga_ray.problem.geometry.domain import Domain

SHOWN_AXES = 10  # The most coordinates of a point that a message shows.


def outside(x: Tensor, domain: Domain, names: Sequence[str]) -> Tensor:
    """Return which points (m, dim) lie outside the domain or its span of time.

    If any do, it warns with the first.
    """
    return _Outside.apply(x.detach(), domain, names)


class _Outside(torch.autograd.Function):
    """The test for points outside, as a function with a rule of its own for `torch.vmap`.

    It needs that rule because it branches on its data.
    """

    @staticmethod
    def forward(x: Tensor, domain: Domain, names: Sequence[str]) -> Tensor:
        points = x.to("cpu", torch.float64)
        is_outside = ~domain.includes(points)
        if is_outside.any():
            found = describe_outside(points[is_outside].numpy(), domain, names)
            remedy = "check the units and the order of the columns, or pass extrapolate=True"
            warnings.warn(
                f"{found}, where the network is NaN: {remedy}", AccuracyWarning, stacklevel=2
            )
        return is_outside.to(x.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], x: Tensor, domain: Domain, names: Sequence[str]
    ) -> tuple[Tensor, int]:
        batches = x.movedim(in_dims[0], 0)
        return outside(batches.flatten(0, 1), domain, names).view(batches.shape[:2]), 0


def describe_outside(points: np.ndarray, domain: Domain, names: Sequence[str]) -> str:
    """Begin a message on points (m, dim) that lie outside the domain.

    The axes have these `names`.
    """
    coordinates = [f"{name} = {value:.8g}" for name, value in zip(names[:SHOWN_AXES], points[0])]
    if len(names) > SHOWN_AXES:
        coordinates.append("...")
    where = "the domain or the span of time" if domain.time else "the domain"
    return f"{len(points)} point(s) lie outside {where}, the first at ({', '.join(coordinates)})"


def nan_where(is_undefined: Tensor, x: Tensor) -> Tensor:
    """Return a function of the points (m, dim) that is NaN with all its derivatives at the marked
    ones, and 0 elsewhere.
    """
    factor = torch.where(is_undefined, torch.nan, 0.0).to(x.dtype)
    return (factor * x.sum(1)).expm1()
