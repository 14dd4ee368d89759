"""A picture of one solution: a curve in 1D, a map in 2D, and a slice beyond."""

import io

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from oga_ray.api.definition import Definition
from oga_ray.kernels.network import Network, shape_of, variables_of
from oga_ray.problems.samples import Samples
from oga_ray.tables.variables import Variables

MOST_DOTS = 2000


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """The image for a notebook, which shows a plain figure only after pyplot has been used."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def draw(problem: Definition, network: Network) -> Figure:
    """The network, its error if `exact` is known, and for samples its error on the held-out ones."""
    box, variables = problem.box, variables_of(network)
    shape = (1000,) if box.dim == 1 else (240, 240)
    unit = torch.full((box.dim, *shape), 0.5, dtype=torch.float64, device="cpu")
    unit[2:] = _slice_through(problem).view(-1, *[1] * len(shape))
    centres = (torch.arange(shape[0], dtype=torch.float64, device="cpu") + 0.5) / shape[0]
    unit[: len(shape)] = torch.stack(torch.meshgrid([centres] * len(shape), indexing="ij"))
    x = box.from_unit(unit.flatten(1))
    fields = {"network": network(x).detach().cpu().masked_fill(problem.domain.depth(x) < 0, torch.nan)}
    if problem.exact:
        error = fields["network"] - problem.exact.unchecked(x).detach()
        fields["error"] = error - error.nanmean() if problem.traits.has_null_space else error

    count = len(fields) + bool(problem.samples)
    figure = Picture(figsize=(5.5 * count, 4.4), layout="constrained")
    named = sorted({*range(2, min(box.dim, 5)), *range(max(2, problem.domain.space), box.dim)})
    others = "".join(f", {variables.inputs[axis]} = {x[0, axis]:g}" for axis in named)
    figure.suptitle(f"{problem.name}, n = {shape_of(network)[0]}{others}{', ...' * (box.dim > 5)}", parse_math=False)
    panels, units = figure.subplots(1, count, squeeze=False)[0], np.array([each or 1 for each in variables.per_day])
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
        figure.colorbar(image)
    if samples := problem.samples:
        _held_out(panels[-1], samples, network)
        if box.dim == 1:
            some = slice(None, None, 1 + len(samples.x) // MOST_DOTS)
            panels[0].plot(samples.x[some, 0] / units, samples.values[some], ".", color="0.6", markersize=3, zorder=1)
    return figure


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
