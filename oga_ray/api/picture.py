"""A picture of one solution: a curve in 1D, a map in 2D, a slice beyond, and for a transient its course."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from oga_ray.api.definition import Definition
from oga_ray.kernels.network import Network, shape_of, variables_of
from oga_ray.problems.samples import Samples
from oga_ray.tables.variables import Variables

MOST_DOTS = 2000
MOMENTS = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)  # Of a span of time. Most transients are fastest at the start.


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """The image for a notebook, which shows a plain figure only after pyplot has been used."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def draw(problem: Definition, network: Network) -> Figure:
    """The network, its error if `exact` is known, its course in time, and its error on held-out samples."""
    box, variables = problem.box, variables_of(network)
    shape = (1000,) if box.dim == 1 else (240, 240)
    unit = torch.full((box.dim, *shape), 0.5, dtype=torch.float64, device="cpu")
    unit[2:] = _slice_through(problem).view(-1, *[1] * len(shape))
    centres = (torch.arange(shape[0], dtype=torch.float64, device="cpu") + 0.5) / shape[0]
    unit[: len(shape)] = torch.stack(torch.meshgrid([centres] * len(shape), indexing="ij"))
    x = box.from_unit(unit.flatten(1))
    fields = {"network": _values(problem, network, x)}
    if problem.exact:
        error = fields["network"] - problem.exact.unchecked(x).detach()
        fields["error"] = error - error.nanmean() if problem.traits.has_null_space else error

    has_profiles, has_maps = (bool(problem.domain.time) and is_so for is_so in (box.dim == 2, box.dim > 2))
    count = len(fields) + bool(problem.samples) + has_profiles
    figure = Picture(figsize=(max(5.5 * count, 11 * has_maps), 4.4 + 2.2 * has_maps), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[2, 1]) if has_maps else None
    top = figure.add_subfigure(rows[0]) if rows else figure
    named = sorted({*range(2, min(box.dim, 5)), *range(max(2, problem.domain.space), box.dim)})
    others = "".join(f", {variables.inputs[axis]} = {x[0, axis]:g}" for axis in named)
    figure.suptitle(f"{problem.name}, n = {shape_of(network)[0]}{others}{', ...' * (box.dim > 5)}", parse_math=False)
    panels, units = top.subplots(1, count, squeeze=False)[0], np.array([each or 1 for each in variables.per_day])
    for axes, (title, values) in zip(panels, fields.items()):
        axes.set_title(variables.output if problem.samples else title, parse_math=False)
        for axis, number in zip((axes.xaxis, axes.yaxis), range(box.dim)):
            _label(axis, variables, number)
        if box.dim == 1:
            axes.plot(x[:, 0].numpy() / units, values.numpy())
            continue
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm()} if title == "error" else {}
        is_shaped = not problem.domain.is_box and problem.domain.space > 1 and 0.2 < box.sides[0] / box.sides[1] < 5
        aspect = "equal" if is_shaped else "auto"
        extent = (np.array([box.lower, box.upper]) / units).T[:2].ravel()
        image = axes.imshow(values.reshape(shape).T.numpy(), origin="lower", extent=extent, aspect=aspect, **colours)
        top.colorbar(image)
    if has_profiles:
        _profiles(panels[-1], problem, network)
    if rows:
        _maps(figure.add_subfigure(rows[1]), problem, network, unit, aspect)
    if samples := problem.samples:
        _held_out(panels[-1], samples, network)
        if box.dim == 1:
            some = slice(None, None, 1 + len(samples.x) // MOST_DOTS)
            panels[0].plot(samples.x[some, 0] / units, samples.values[some], ".", color="0.6", markersize=3, zorder=1)
    return figure


def _values(problem: Definition, network: Network, x: torch.Tensor) -> torch.Tensor:
    return network(x).detach().cpu().masked_fill(problem.domain.depth(x) < 0, torch.nan)


def _course(
    problem: Definition, network: Network, unit: torch.Tensor
) -> Iterator[tuple[str, torch.Tensor, np.ndarray]]:
    """At each moment: its label, the points, and the values. `unit` has the points' coordinates in space."""
    for moment in MOMENTS:
        x = problem.box.from_unit(torch.cat([unit, torch.full_like(unit[:1], moment)]).flatten(1))
        yield f"t = {x[0, -1]:.6g}", x, _values(problem, network, x).reshape(unit.shape[1:]).numpy()


def _profiles(axes: Axes, problem: Definition, network: Network) -> None:
    unit = (torch.arange(1000, dtype=torch.float64, device="cpu")[None] + 0.5) / 1000
    for (label, x, values), shade in zip(_course(problem, network, unit), np.linspace(0, 0.9, len(MOMENTS))):
        axes.plot(x[:, 0].numpy(), values, label=label, color=colormaps["viridis"](shade))
    axes.set_title("course")
    axes.legend(frameon=False, fontsize="small")
    _label(axes.xaxis, variables_of(network), 0)


def _maps(figure: SubFigure, problem: Definition, network: Network, unit: torch.Tensor, aspect: Any) -> None:
    """With one scale of colours for all."""
    course, box = list(_course(problem, network, unit[:-1, ::2, ::2])), problem.box
    scale, extent = Normalize(), (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
    scale.autoscale(np.ma.masked_invalid([values for *_, values in course]))
    for axes, (label, _, values) in zip(panels := figure.subplots(1, len(course)), course):
        image = axes.imshow(values.T, origin="lower", extent=extent, aspect=aspect, norm=scale)
        axes.set(title=label, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels)


def _slice_through(problem: Definition) -> torch.Tensor:
    """The unit coordinates after the first two: the centre if that slice meets the domain, and the last time."""
    domain = problem.domain
    points = domain.box.to_unit(domain.probes())
    centred = torch.cat([points[:2], torch.full_like(points[2:], 0.5)])
    place = centred[:, 0] if domain.contains(centred).any() else points[:, 0].clone()
    place[domain.space :] = 1.0
    return place[2:]


def _label(axis: Axis, variables: Variables, number: int) -> None:
    axis.set_label_text(variables.inputs[number], parse_math=False)
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    if variables.per_day[number]:
        axis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        axis.set_major_formatter(ConciseDateFormatter(locator))


def _held_out(axes: Axes, samples: Samples, network: Network) -> None:
    rows = np.flatnonzero(samples.held_out)[:: 1 + samples.held_out.sum() // MOST_DOTS]
    given = samples.values[rows]
    axes.plot(given, network(samples.x[rows]).detach().cpu().numpy() - given, ".", markersize=3)
    axes.axhline(0, color="0.6", linewidth=1)
    axes.set(title="error on held-out samples", xlabel="sample's value")
