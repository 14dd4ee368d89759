"""A sheet with the shape of each mode."""

import math

import torch
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from oga_ray.api.pictures.panels import Canvas
from oga_ray.api.records import Finished
from oga_ray.kernels.network import Network, shape_of, variables_of
from oga_ray.problem.drawing.figure import Picture

MOST_SHOWN = 24  # The most modes on one sheet.
TILE_WIDTH = 3.8  # In inches.
TILE_HEIGHT = 3.1


def draw_modes(finished: Finished, network: Network) -> Figure:
    """Draw each mode in a panel, with its eigenvalue.

    Two unknowns in the plane are taken for displacements. Any other system shows its first unknown.
    """
    problem = finished.task.problem
    assert problem.modes is not None
    canvas = Canvas(problem.domain, variables_of(network))
    count = min(problem.modes.count, MOST_SHOWN)
    is_inside = problem.domain.contains(problem.box.to_unit(canvas.x))
    values = network(canvas.x, extrapolate=True).view(len(canvas.x), problem.modes.count, -1)
    values[~is_inside] = torch.nan

    columns = 2 if count == 4 else min(count, 3 if count < 10 else 4)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(TILE_WIDTH * columns, TILE_HEIGHT * rows + 0.3), layout="constrained")
    words = [problem.name, f"n = {shape_of(network)[0]}", *canvas.slice_in_words()]
    if count < problem.modes.count:
        words.append(f"the first {count} of {problem.modes.count} modes")
    figure.suptitle(", ".join(words), parse_math=False)

    is_elastic = len(problem.names) == problem.box.dim == 2
    for index in range(count):
        axes = figure.add_subplot(rows, columns, index + 1)
        title = f"{problem.modes.names[index]} = {finished.eigenvalues[index]:.7g}"
        if is_elastic:
            canvas.draw_displaced(axes, title, values[:, index])
            continue
        if len(problem.names) > 1:
            title = f"{problem.names[0]}: {title}"
        canvas.draw(axes, title, values[:, index, 0], cmap="RdBu_r", norm=CenteredNorm())
    return figure
