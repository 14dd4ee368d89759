"""Panels that set a fit beside what it was fitted to."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.api.pictures.panels import label_axis
from oga_ray.kernels.network import Network, variables_of
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.problem.tables.variables import Variables

MOST_DOTS = 2000  # The most samples or observations that are drawn.


def draw_readings(
    panels: Sequence[Axes], inference: Inference, channel: int, variables: Variables
) -> None:
    """Draw the readings of one channel with the fit, and the misfit, along the last axis.

    The colour is the experiment if there are several, and else the first coordinate.
    """
    seen = inference.observations
    rows = np.flatnonzero(seen.channel == channel)
    rows = rows[:: 1 + len(rows) // MOST_DOTS]
    dim = seen.x.shape[1]
    along = seen.x[rows, -1]
    values = seen.values[rows]
    misfit = inference.misfit[rows]
    colours = None
    if seen.experiment.any():
        colours = seen.experiment[rows]
    elif dim > 1:
        colours = seen.x[rows, 0]

    both, difference = panels
    both.scatter(along, values, 14, colours, alpha=0.6, linewidths=0, label="observed")
    both.plot(along, values + misfit, ".", color="black", markersize=2, label="fit")
    both.legend(frameon=False, fontsize="small")
    both.set_title(f"observations of {seen.names[channel]}", parse_math=False)
    difference.scatter(along, misfit, 14, colours, linewidths=0)
    difference.axhline(0, color="0.6", linewidth=1)
    difference.set_title("misfit")
    for axes in panels:
        label_axis(axes.xaxis, variables, dim - 1)


def draw_samples(panels: Sequence[Axes], samples: Samples, network: Network) -> None:
    """Draw the misfit at the samples in the last panel, and in 1D the samples in the first."""
    rows = slice(None, None, 1 + len(samples.x) // MOST_DOTS)
    given = samples.values[rows]
    axes = panels[-1]
    axes.plot(given, network(samples.x[rows]).detach().cpu().numpy() - given, ".", markersize=3)
    axes.axhline(0, color="0.6", linewidth=1)
    axes.set(title="misfit at the samples", xlabel="sample's value")
    if samples.x.shape[1] == 1:
        days = samples.x[rows, 0] / (variables_of(network).per_day[0] or 1)
        panels[0].plot(days, given, ".", color="0.6", markersize=3, zorder=1)
