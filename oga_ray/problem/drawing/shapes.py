"""A picture of a domain before any solve, with its regions and the names of its parts."""

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from oga_ray.errors import InputError
from oga_ray.problem.drawing.figure import Picture
from oga_ray.problem.geometry.cut_cells import CutCells, CutPoints
from oga_ray.problem.geometry.domain import Domain

# The cells along each axis whose points are drawn, by the number of axes.
CELLS = (0, 200, 120, 14)
POINTS = 3  # Those along each axis of a cell.
MOST_NAMES = 40  # The most names in the legend.
WIDEST = 12.0  # A domain whose sides differ by more than this factor is not drawn to scale.


def draw_domain(domain: Domain, title: str) -> Figure:
    """Draw a domain with up to three axes of space."""
    domain = domain.in_space
    space = domain.space
    if not 1 <= space <= 3:
        raise InputError(f"{title}: only a domain with one, two or three axes can be drawn")
    rule = CutCells.on_grid(domain, CELLS[space], POINTS)

    figure = Picture(figsize=(9, 6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.add_subplot(projection="3d" if space == 3 else None)
    layers = [(name, x, 0.25) for name, x in _regions_of(domain, rule).items()]
    layers += [(name, x, 1.0) for name, x in _parts_of(domain, rule).items()]
    handles = []
    for index, (name, x, opacity) in enumerate(layers):
        colour = to_rgb(f"C{index}") if name else to_rgb("0.5")
        shade = tuple(1 - opacity * (1 - np.array(colour)))
        coordinates = [*x.T, np.zeros(len(x))][: max(space, 2)]
        size = (0, 12, 2.5, 1.5)[space]
        axes.plot(*coordinates, "s", color=shade, markersize=size, mew=0, rasterized=True)
        if name:
            handles.append(Patch(color=shade, label=name))

    legend = figure.legend(handles=handles[:MOST_NAMES], loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    for axis, name in zip("xyz", domain.variables(()).inputs):
        getattr(axes, f"set_{axis}label")(name, parse_math=False)
    if space > 1 and domain.size < WIDEST * min(domain.box.sides):
        axes.set_aspect("equal")
    return figure


def _regions_of(domain: Domain, rule: CutCells) -> dict[str, np.ndarray]:
    """Return points in each region. In 3D only a region has any, and the rest stays clear."""
    x = rule.inside().x
    numbers = domain.region_at(x)
    found = {} if domain.space == 3 else {"": x[numbers == 0]}
    for number, (name, _) in enumerate(domain.regions, start=1):
        found[f"region {name}"] = x[numbers == number]
    return found


def _parts_of(domain: Domain, rule: CutCells) -> dict[str, np.ndarray]:
    """Return points on each named part of the boundary."""
    found: dict[str, list[CutPoints]] = {}
    for number, surface in enumerate(domain.surfaces):
        points = rule.on(number)
        if len(points.x):
            found.setdefault(surface.name, []).append(points)
    return {name: CutPoints.joined(parts).x for name, parts in found.items()}
