"""A picture of one solution, with a row of panels for each field."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from oga_ray.api.definition import Definition
from oga_ray.api.pictures.misfits import draw_readings, draw_samples
from oga_ray.api.pictures.modes import draw_modes
from oga_ray.api.pictures.panels import Canvas
from oga_ray.api.pictures.shown import Shown, chosen, fields_of
from oga_ray.api.records import Finished
from oga_ray.kernels.network import Network, shape_of, variables_of
from oga_ray.problem.drawing.figure import Picture

PANEL_WIDTH = 5.5  # In inches.
PANEL_HEIGHT = 4.4


def draw(finished: Finished, network: Network, names: Sequence[str] | None = None) -> Figure:
    """Draw the fields of these names, or else the usual ones."""
    if finished.eigenvalues and names is None:
        return draw_modes(finished, network)
    return _Sheet(finished, network, names).draw()


class _Sheet:
    """Lays out a row for each field: itself, its error, its misfit, and its course in time."""

    def __init__(self, finished: Finished, network: Network, names: Sequence[str] | None) -> None:
        problem = finished.task.problem
        self._problem = problem
        self._network = network
        self._inference = finished.outcome.inference
        self._canvas = Canvas(problem.domain, variables_of(network))
        self._fields, usual = fields_of(finished, network)
        self._shown = chosen(self._fields, usual if names is None else names)
        self._has_profiles = bool(problem.domain.time) and problem.box.dim == 2
        self._has_maps = bool(problem.domain.time) and problem.box.dim > 2

        self._channels: dict[str, int] = {}  # Those that have readings, by name.
        if self._inference:
            seen = self._inference.observations
            self._channels = {seen.names[channel]: channel for channel in seen.by_channel}
        # What takes the normal can be measured, but is no field.
        self._only_measured = []
        if names is None:
            self._only_measured = [name for name in self._channels if name not in usual]

        self._panels = 1 + bool(problem.reference) + bool(problem.samples) + self._has_profiles
        if self._channels:
            self._panels += 2

    def draw(self) -> Figure:
        count = len(self._shown) + len(self._only_measured)
        columns = 1
        if self._panels == 1 and not self._has_maps:
            columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        width = PANEL_WIDTH * self._panels * columns
        height = PANEL_HEIGHT * rows
        if self._has_maps:
            width = max(width, 2 * PANEL_WIDTH)
            height *= 1.5
        figure = Picture(figsize=(width, height), layout="constrained")
        figure.suptitle(self._title(), parse_math=False)

        places: list[Figure | SubFigure] = [figure]
        if count > 1:
            grid = figure.add_gridspec(rows, columns)
            places = [figure.add_subfigure(grid[index]) for index in range(count)]
        for place, field in zip(places, self._shown):
            self._draw_field(place, field)
        for place, name in zip(places[len(self._shown) :], self._only_measured):
            self._draw_readings(place.subplots(1, 2), name)
        return figure

    def _title(self) -> str:
        """Return the problem's name, the network's size, and where the slice lies."""
        words = [self._problem.name, f"n = {shape_of(self._network)[0]}"]
        return ", ".join([*words, *self._canvas.slice_in_words()])

    def _draw_field(self, place: Figure | SubFigure, field: Shown) -> None:
        problem = self._problem
        canvas = self._canvas
        if self._has_maps:
            grid = place.add_gridspec(2, 1, height_ratios=[2, 1])
            canvas.draw_maps(place.add_subfigure(grid[1]), field)
            place = place.add_subfigure(grid[0])
        first, *others = place.subplots(1, self._panels, squeeze=False)[0]

        values = field(canvas.x)
        is_nameless = list(self._fields) == ["u"] and not problem.samples
        canvas.draw(first, "network" if is_nameless else field.name, values)
        velocity = None if problem.modes else _velocity_of(problem)
        if velocity and field.unknown == velocity[0]:
            canvas.draw_streamlines(first, [self._fields[problem.names[j]] for j in velocity])

        if problem.reference and field.unknown is not None:
            error = self._error(field.unknown, values)
            canvas.draw(others[0], "error", error, cmap="RdBu_r", norm=CenteredNorm())
        if self._has_profiles:
            canvas.draw_profiles(others.pop(), field)
        if field.name in self._channels:
            self._draw_readings(others[-2:], field.name)
        if problem.samples:
            draw_samples([first, *others], problem.samples, self._network)
        for axes in others:
            if not axes.has_data():
                axes.set_axis_off()

    def _error(self, unknown: int, values: Tensor) -> Tensor:
        """Return the difference of an unknown's values from `exact`, less any free constant."""
        problem = self._problem
        exact = problem.reference[unknown].unchecked(problem.box.reflected(self._canvas.x))
        error = values - exact.detach()
        return error - error.nanmean() if problem.traits.has_null_space else error

    def _draw_readings(self, panels: Sequence[Axes], name: str) -> None:
        assert self._inference is not None
        draw_readings(panels, self._inference, self._channels[name], self._canvas.variables)


def _velocity_of(problem: Definition) -> list[int] | None:
    """Return the unknowns u and v of a plane flow, which has an equation in u_x and v_y alone."""
    if problem.equation is None or problem.domain.space != 2:
        return None
    for operator in problem.equation.inside:
        slopes = {term.axes: term.unknown for term in operator.terms if term.order}
        if slopes.keys() == {(0,), (1,)} and len(operator.terms) == 3 and slopes[0,] != slopes[1,]:
            return [slopes[0,], slopes[1,]]
    return None
