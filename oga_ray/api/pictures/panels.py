"""The panels that show one field: a curve, a map, streamlines, and its course in time."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import SubFigure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from oga_ray.api.pictures.shown import Shown
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.tables.variables import Variables

# The times that are drawn, as shares of the span. Most transients are fastest at the start.
MOMENTS = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)
CURVE_POINTS = 1000
MAP_POINTS = 300  # Along each side.
OUTLINE_POINTS = 700
EXAGGERATED = 0.1  # The largest displacement that is drawn, as a share of the body's length.


class Canvas:
    """The points at which fields are drawn: a line, or a square grid on a slice of the domain."""

    def __init__(self, domain: Domain, variables: Variables) -> None:
        self.domain = domain
        self.variables = variables
        dim = domain.box.dim
        shape = (CURVE_POINTS,) if dim == 1 else (MAP_POINTS, MAP_POINTS)
        self._unit = torch.empty((dim, *shape), dtype=torch.float64, device="cpu")
        self._unit[2:] = _slice_through(domain).view(-1, *[1] * len(shape))
        centres = [_centres(count) for count in shape]
        self._unit[: len(shape)] = torch.stack(torch.meshgrid(centres, indexing="ij"))
        self.x = domain.box.from_unit(self._unit.flatten(1))

    @property
    def _aspect(self) -> Literal["equal", "auto"]:
        domain = self.domain
        sides = domain.box.sides
        if not domain.is_box and domain.space > 1 and 0.15 < sides[0] / sides[1] < 6:
            return "equal"
        return "auto"

    def slice_in_words(self) -> list[str]:
        """Say where the slice lies, along each axis that is not drawn."""
        dim = self.domain.box.dim
        axes = [axis for axis in range(2, dim) if axis < 5 or axis >= self.domain.space]
        words = [f"{self.variables.inputs[axis]} = {self.x[0, axis]:g}" for axis in axes]
        return [*words, "..."] if dim > 5 else words

    def draw(self, axes: Axes, title: str, values: Tensor, **colours: Any) -> None:
        """Draw the values at the points `x`, as a curve or a map."""
        box = self.domain.box
        units = np.array([each or 1 for each in self.variables.per_day])
        axes.set_title(title, parse_math=False)
        for axis, number in zip((axes.xaxis, axes.yaxis), range(box.dim)):
            label_axis(axis, self.variables, number)
        if box.dim == 1:
            axes.plot(self.x[:, 0].numpy() / units, values.numpy())
            return
        extent = (np.array([box.lower, box.upper]) / units).T[:2].ravel()
        image = values.view(MAP_POINTS, -1).T.numpy()
        shown = axes.imshow(
            image, origin="lower", extent=tuple(extent), aspect=self._aspect, **colours
        )
        axes.figure.colorbar(shown)
        if self.domain.space > 1 and (self.domain.regions or not self.domain.is_box):
            self._draw_outlines(axes)

    def draw_displaced(self, axes: Axes, title: str, displacements: Tensor) -> None:
        """Draw a plane body as it is moved by displacements (points, 2), over its own outline."""
        box = self.domain.box
        lengths = displacements.norm(dim=1)
        scale = EXAGGERATED * max(box.sides) / float(lengths.nan_to_num().max())
        moved = (self.x + scale * displacements.nan_to_num()).T.reshape(2, MAP_POINTS, -1).numpy()
        colours = np.ma.masked_invalid(lengths.view(MAP_POINTS, -1).numpy())
        axes.contourf(*moved, colours, levels=32)
        self._draw_outlines(axes)
        corner = (box.lower[0], box.lower[1])
        if self.domain.is_box:
            axes.add_patch(Rectangle(corner, box.sides[0], box.sides[1], fill=False, linewidth=0.5))
        axes.set_title(title, parse_math=False)
        axes.set_aspect("equal", adjustable="datalim")
        axes.use_sticky_edges = False
        for number, axis in enumerate((axes.xaxis, axes.yaxis)):
            label_axis(axis, self.variables, number)

    def _draw_outlines(self, axes: Axes) -> None:
        """Draw the boundary and the interfaces between the regions, as they cut a map's slice."""
        x, numbers = self._regions
        for number in np.unique(numbers[numbers >= 0]):
            axes.contour(*x, numbers == number, [0.5], colors="black", linewidths=0.5)

    @cached_property
    def _regions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a fine grid on the slice, and the number of the region at each point, or -1."""
        domain = self.domain
        centres = _centres(OUTLINE_POINTS)
        unit = self._unit[:, :1, :1].repeat(1, OUTLINE_POINTS, OUTLINE_POINTS)
        unit[:2] = torch.stack(torch.meshgrid(centres, centres, indexing="ij"))
        x = domain.box.from_unit(unit.flatten(1)).numpy()
        is_inside = domain.contains(unit.flatten(1)).numpy()
        numbers = np.where(is_inside, domain.region_at(x[:, : domain.space]), -1)
        return x.T[:2].reshape(2, *unit.shape[1:]), numbers.reshape(unit.shape[1:])

    def draw_streamlines(self, axes: Axes, velocity: list[Shown]) -> None:
        """Draw the streamlines of a plane flow over a map."""
        limits = axes.axis()
        lowest, highest = self.x[:, :2].aminmax(dim=0)
        across, up = np.linspace(lowest.numpy(), highest.numpy(), MAP_POINTS).T
        u, v = (
            np.ma.masked_invalid(each(self.x).reshape(MAP_POINTS, -1).T.numpy())
            for each in velocity
        )
        axes.streamplot(across, up, u, v, color="white", linewidth=0.6, arrowsize=0.7)
        axes.axis(limits)

    def draw_profiles(self, axes: Axes, field: Shown) -> None:
        """Draw a curve for each moment of a transient on a line."""
        course = self._course(field, _centres(CURVE_POINTS)[None])
        for (label, x, values), shade in zip(course, np.linspace(0, 0.9, len(MOMENTS))):
            axes.plot(x[:, 0].numpy(), values, label=label, color=colormaps["viridis"](shade))
        axes.set_title("course")
        axes.legend(frameon=False, fontsize="small")
        label_axis(axes.xaxis, self.variables, 0)

    def draw_maps(self, figure: SubFigure, field: Shown) -> None:
        """Draw a map for each moment, with one scale of colours for all."""
        course = list(self._course(field, self._unit[:-1, ::2, ::2]))
        box = self.domain.box
        extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
        scale = Normalize()
        scale.autoscale(np.ma.masked_invalid([values for *_, values in course]))
        panels = figure.subplots(1, len(course))
        for axes, (label, _, values) in zip(panels, course):
            image = axes.imshow(
                values.T, origin="lower", extent=extent, aspect=self._aspect, norm=scale
            )
            axes.set(title=label, xticks=[], yticks=[])
        figure.colorbar(image, ax=panels)

    def _course(self, field: Shown, unit: Tensor) -> Iterator[tuple[str, Tensor, np.ndarray]]:
        """Yield the label, the points and the values of each moment, at these places in space."""
        box = self.domain.box
        for moment in MOMENTS:
            with_time = torch.cat([unit, torch.full_like(unit[:1], moment)])
            x = box.reflected(box.from_unit(with_time.flatten(1)))
            yield f"t = {x[0, -1]:.6g}", x, field(x).reshape(unit.shape[1:]).numpy()


def label_axis(axis: Axis, variables: Variables, number: int) -> None:
    """Give an axis the name and the ticks of one of the inputs."""
    axis.set_label_text(variables.inputs[number], parse_math=False)
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    if variables.per_day[number]:
        locator = AutoDateLocator(maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))


def _centres(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count


def _slice_through(domain: Domain) -> Tensor:
    """Return the unit coordinates after the first two.

    In space they are the centre, if that slice meets the domain. The time is the last one.
    """
    points = domain.box.to_unit(domain.probes())
    centred = torch.cat([points[:2], torch.full_like(points[2:], 0.5)])
    place = centred[:, 0] if domain.contains(centred).any() else points[:, 0].clone()
    place[domain.space :] = not domain.box.is_backward
    return place[2:]
