"""A picture of one solution: a curve in 1D, a map in 2D, a slice beyond, and for a transient its
course.
"""

import io
import math
from collections.abc import Iterator
from typing import Any, Literal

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
from oga_ray.problem.statement.observations import Observations
from oga_ray.problem.statement.samples import Samples
from oga_ray.problem.tables.variables import Variables

MOST_DOTS = 2000  # The most samples or observations that are drawn.
# The times that are drawn, as shares of the span. Most transients are fastest at the start.
MOMENTS = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Return the image for a notebook, which shows a plain figure only after pyplot has been
        used.
        """
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def draw(problem: Definition, network: Network) -> Figure:
    """Draw each unknown: the network, its error if `exact` is known, its course in time, and its
    misfit.
    """
    box = problem.box
    variables = variables_of(network)
    shape = (1000,) if box.dim == 1 else (240, 240)
    unit = torch.full((box.dim, *shape), 0.5, dtype=torch.float64, device="cpu")
    unit[2:] = _slice_through(problem).view(-1, *[1] * len(shape))
    centres = (torch.arange(shape[0], dtype=torch.float64, device="cpu") + 0.5) / shape[0]
    unit[: len(shape)] = torch.stack(torch.meshgrid([centres] * len(shape), indexing="ij"))
    x = box.from_unit(unit.flatten(1))
    values = _values(problem, network, x)

    has_profiles, has_maps = (
        bool(problem.domain.time) and is_so for is_so in (box.dim == 2, box.dim > 2)
    )
    observations = problem.equation and problem.equation.observations
    unknowns = len(variables.outputs)
    count = (
        1 + bool(problem.reference) + bool(problem.samples) + 2 * bool(observations) + has_profiles
    )
    if count > 1 or has_maps:
        columns = 1
    else:
        columns = 2 if unknowns == 4 else min(unknowns, 3)
    rows = -(-unknowns // columns)
    size = max(5.5 * count * columns, 11 * has_maps), (4.4 + 2.2 * has_maps) * rows
    figure = Picture(figsize=size, layout="constrained")
    named = sorted({*range(2, min(box.dim, 5)), *range(max(2, problem.domain.space), box.dim)})
    others = "".join(f", {variables.inputs[axis]} = {x[0, axis]:g}" for axis in named)
    figure.suptitle(
        f"{problem.name}, n = {shape_of(network)[0]}{others}{', ...' * (box.dim > 5)}",
        parse_math=False,
    )
    grid = figure.add_gridspec(
        rows * (1 + has_maps), columns, height_ratios=[2, 1][: 1 + has_maps] * rows
    )
    for unknown, name in enumerate(variables.outputs):
        top: Figure | SubFigure = figure
        if unknowns > 1 or has_maps:
            top = figure.add_subfigure(grid[unknown * (1 + has_maps)])
        panels = top.subplots(1, count, squeeze=False)[0]
        _panel(
            panels[0],
            name if problem.samples or name != "u" or unknowns > 1 else "network",
            problem,
            x,
            values[:, unknown],
        )
        if problem.reference:
            error = (
                values[:, unknown] - problem.reference[unknown].unchecked(box.reflected(x)).detach()
            )
            if problem.traits.has_null_space:
                error = error - error.nanmean()
            _panel(panels[1], "error", problem, x, error, cmap="RdBu_r", norm=CenteredNorm())
        velocity = _velocity_of(problem)
        if velocity and unknown == velocity[0]:
            _streamlines(panels[0], x, values[:, velocity])
        if observations:
            _observed(panels[-2 - has_profiles :], problem, network, observations, unknown)
        if has_profiles:
            _profiles(panels[-1], problem, network, unknown)
        if has_maps:
            _maps(figure.add_subfigure(grid[2 * unknown + 1]), problem, network, unit, unknown)
    if samples := problem.samples:
        _misfit_at_samples(panels[-1], samples, network)
        if box.dim == 1:
            some = slice(None, None, 1 + len(samples.x) // MOST_DOTS)
            days = samples.x[some, 0] / (variables.per_day[0] or 1)
            panels[0].plot(days, samples.values[some], ".", color="0.6", markersize=3, zorder=1)
    return figure


def _values(problem: Definition, network: Network, x: torch.Tensor) -> torch.Tensor:
    """Evaluate the network as (points, unknowns), with NaN outside the domain."""
    values = network(x, extrapolate=True).detach().cpu().view(len(x), -1)
    return values.masked_fill(problem.domain.depth(x)[:, None] < 0, torch.nan)


def _aspect(problem: Definition) -> Literal["equal", "auto"]:
    domain = problem.domain
    sides = problem.box.sides
    if not domain.is_box and domain.space > 1 and 0.2 < sides[0] / sides[1] < 5:
        return "equal"
    return "auto"


def _panel(
    axes: Axes,
    title: str,
    problem: Definition,
    x: torch.Tensor,
    values: torch.Tensor,
    **colours: Any,
) -> None:
    """Draw a curve, or a map of values on a square grid."""
    box = problem.box
    variables = problem.variables or Variables.coordinates(problem.box.dim)
    units = np.array([each or 1 for each in variables.per_day])
    axes.set_title(title, parse_math=False)
    for axis, number in zip((axes.xaxis, axes.yaxis), range(box.dim)):
        _label(axis, variables, number)
    if box.dim == 1:
        axes.plot(x[:, 0].numpy() / units, values.numpy())
        return
    extent = (np.array([box.lower, box.upper]) / units).T[:2].ravel()
    image = values.view(math.isqrt(len(x)), -1).T
    shown = axes.imshow(
        image.numpy(), origin="lower", extent=tuple(extent), aspect=_aspect(problem), **colours
    )
    axes.figure.colorbar(shown)


def _velocity_of(problem: Definition) -> list[int] | None:
    """Return the unknowns u and v of a plane flow, which has an equation in u_x and v_y alone."""
    for operator in (
        problem.equation.inside if problem.equation and problem.domain.space == 2 else ()
    ):
        slopes = {term.axes: term.unknown for term in operator.terms if term.order}
        if slopes.keys() == {(0,), (1,)} and len(operator.terms) == 3 and slopes[0,] != slopes[1,]:
            return [slopes[0,], slopes[1,]]
    return None


def _streamlines(axes: Axes, x: torch.Tensor, velocity: torch.Tensor) -> None:
    count = math.isqrt(len(x))
    limits = axes.axis()
    across, up = (np.linspace(float(own.min()), float(own.max()), count) for own in x.T[:2])
    u, v = (np.ma.masked_invalid(own.reshape(count, count).T.numpy()) for own in velocity.T)
    axes.streamplot(across, up, u, v, color="white", linewidth=0.6, arrowsize=0.7)
    axes.axis(limits)


def _course(
    problem: Definition, network: Network, unit: torch.Tensor, unknown: int
) -> Iterator[tuple[str, torch.Tensor, np.ndarray]]:
    """Yield the label, the points and the values of each moment.

    `unit` has the points' coordinates in space.
    """
    for moment in MOMENTS:
        x = problem.box.reflected(
            problem.box.from_unit(torch.cat([unit, torch.full_like(unit[:1], moment)]).flatten(1))
        )
        yield (
            f"t = {x[0, -1]:.6g}",
            x,
            _values(problem, network, x)[:, unknown].reshape(unit.shape[1:]).numpy(),
        )


def _profiles(axes: Axes, problem: Definition, network: Network, unknown: int) -> None:
    unit = (torch.arange(1000, dtype=torch.float64, device="cpu")[None] + 0.5) / 1000
    for (label, x, values), shade in zip(
        _course(problem, network, unit, unknown), np.linspace(0, 0.9, len(MOMENTS))
    ):
        axes.plot(x[:, 0].numpy(), values, label=label, color=colormaps["viridis"](shade))
    axes.set_title("course")
    axes.legend(frameon=False, fontsize="small")
    _label(axes.xaxis, variables_of(network), 0)


def _maps(
    figure: SubFigure, problem: Definition, network: Network, unit: torch.Tensor, unknown: int
) -> None:
    """Draw a map for each moment, with one scale of colours for all."""
    course = list(_course(problem, network, unit[:-1, ::2, ::2], unknown))
    box = problem.box
    scale = Normalize()
    extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
    scale.autoscale(np.ma.masked_invalid([values for *_, values in course]))
    panels = figure.subplots(1, len(course))
    for axes, (label, _, values) in zip(panels, course):
        image = axes.imshow(
            values.T, origin="lower", extent=extent, aspect=_aspect(problem), norm=scale
        )
        axes.set(title=label, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels)


def _slice_through(problem: Definition) -> torch.Tensor:
    """Return the unit coordinates after the first two: the centre if that slice meets the domain,
    and the last time.
    """
    domain = problem.domain
    points = domain.box.to_unit(domain.probes())
    centred = torch.cat([points[:2], torch.full_like(points[2:], 0.5)])
    place = centred[:, 0] if domain.contains(centred).any() else points[:, 0].clone()
    place[domain.space :] = not domain.box.is_backward
    return place[2:]


def _label(axis: Axis, variables: Variables, number: int) -> None:
    axis.set_label_text(variables.inputs[number], parse_math=False)
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    if variables.per_day[number]:
        locator = AutoDateLocator(maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))


def _observed(
    panels: np.ndarray, problem: Definition, network: Network, seen: Observations, unknown: int
) -> None:
    """Draw the observations with the fit, and the misfit, along the last axis.

    The colour is the first coordinate.
    """
    rows = np.flatnonzero(seen.unknown == unknown)
    rows = rows[:: 1 + len(rows) // MOST_DOTS]
    box = problem.box
    if not len(rows):
        for axes in panels[:2]:
            axes.set_axis_off()
        return
    x = box.reflected(box.from_unit(torch.from_numpy(seen.unit[rows].T)))
    fit = network(x).detach().view(len(x), -1)[:, unknown].numpy()
    along = x[:, -1].numpy()
    colours = x[:, 0].numpy() if box.dim > 1 else None
    panels[0].scatter(
        along, seen.values[rows], 14, colours, alpha=0.6, linewidths=0, label="observed"
    )
    panels[0].plot(along, fit, ".", color="black", markersize=2, label="fit")
    panels[0].legend(frameon=False, fontsize="small")
    panels[1].scatter(along, fit - seen.values[rows], 14, colours, linewidths=0)
    panels[1].axhline(0, color="0.6", linewidth=1)
    for axes, title in zip(panels, ("observations", "misfit")):
        axes.set_title(title)
        _label(axes.xaxis, variables_of(network), box.dim - 1)


def _misfit_at_samples(axes: Axes, samples: Samples, network: Network) -> None:
    rows = slice(None, None, 1 + len(samples.x) // MOST_DOTS)
    given = samples.values[rows]
    axes.plot(given, network(samples.x[rows]).detach().cpu().numpy() - given, ".", markersize=3)
    axes.axhline(0, color="0.6", linewidth=1)
    axes.set(title="misfit at the samples", xlabel="sample's value")
