"""A new window takes its neurons from the last one that was tried, and its cells from what those need."""

import math

import numpy as np

from oga_ray.adaptive.blocks import points_per_cell
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.growth import MOST_POINTS, Growth, Inheritance
from oga_ray.adaptive.resolution import resolve
from oga_ray.adaptive.seeding import first_cells
from oga_ray.adaptive.sizes import first_sizes
from oga_ray.adaptive.stage import Stage
from oga_ray.adaptive.starts import start_of
from oga_ray.adaptive.window import Window
from oga_ray.kernels.local.neurons import Neurons

POINTS_PER_NEURON = 8  # For the inherited ones. The residual places the rest.
SLOWING = 1.7  # Of the inherited neurons, beyond the ratio of the windows' lengths.
VANISHED = -12.0  # A sigmoid's argument.


def growth_on(
    window: Window, donor: Growth | None, size: int, last: Stage | None, has_layer: bool, random: np.random.Generator
) -> Growth:
    """Begin a window with at most `size` of the donor's neurons, and with cells that resolve its initial values.

    Those are from the `last` stage before it. `has_layer`: the boundary values may contradict them.
    """
    problem, per_cell = window.problem, points_per_cell(window.problem) * window.unknowns
    crossing = problem.scales.settling / problem.box.sides[-1] if has_layer and problem.equation else math.inf
    cells = first_cells(window, max(problem.box.sides[:-1], default=0.0) * math.sqrt(window.length / crossing) or None)
    start = window.before.frozen_at(window.start) if window.before else start_of(window)
    if last and isinstance(start, Expansion):
        resolve(window, cells, start * (1 / last.sizes), MOST_POINTS // 4 // per_cell, last.fitted)
    given = _from(donor, window, size, has_layer) if donor and donor.stages else None
    if given:
        ones = Expansion(given.neurons, np.ones(len(given.neurons)))
        resolve(window, cells, ones, POINTS_PER_NEURON * len(ones) // per_cell)
    return Growth(window, cells, start, last.sizes if last else first_sizes(problem), random, given)


def _from(donor: Growth, window: Window, size: int, has_layer: bool) -> Inheritance:
    """Each neuron as it is, and moved and stretched in time as its window is. The latter serve a later window."""
    (old, _), (new, _), neurons = donor.window.corners, window.corners, donor.stages[-1].network.neurons
    stretch = np.append(np.ones(len(new) - 1), window.length / donor.window.length)
    constants, neurons, size = neurons[: window.unknowns], neurons[window.unknowns :], max(0, size - window.unknowns)
    mapped = _retimed(neurons, new - stretch * old, stretch)
    # A layer has all time scales, and a wave has that of its length.
    moved, same = (mapped.table if has_layer or window.has_waves else _slowed(window, mapped)), neurons.table
    is_ridge = ~neurons.curvature.any(1, keepdims=True)
    stays = (neurons.similarity[:, None] > 0) | (is_ridge & window.has_waves) | (donor.window.start == window.start)
    first, second = (_active(window, Neurons(np.where(stays, *pair))) for pair in ((same, moved), (moved, same)))
    return Inheritance(Neurons.joined(constants, first[:size]), Neurons.joined(first[size:], second))


def _retimed(neurons: Neurons, shift: np.ndarray, stretch: np.ndarray) -> Neurons:
    """Mapped in time. Those that move keep their paths, and their speed on them."""
    mapped = neurons.mapped(shift, stretch)
    mapped.velocity[:] = neurons.velocity
    mapped.centre[:] += neurons.velocity * (mapped.centre - neurons.centre)[:, -1:]
    return mapped


def _slowed(window: Window, neurons: Neurons) -> np.ndarray:
    """Their table, stretched in time about the window's middle.

    Brief neurons cancel each other's changes in time, so no greedy step can replace one of them alone, and they would
    pile up from window to window. Slowed all at once, many become redundant and are dropped.
    """
    stretch = np.append(np.ones(neurons.dim - 1), SLOWING)
    slowed = _retimed(neurons, (1 - stretch) * window.corners.mean(0), stretch)
    return np.where(window.keeps_pace(neurons)[:, None], neurons.table, slowed.table)


def _active(window: Window, neurons: Neurons) -> Neurons:
    """Those that do not vanish on the whole window."""
    nearest = neurons.centre.clip(*window.corners) - neurons.centre
    highest = neurons.bias + (neurons.curvature * nearest**2).sum(1)
    may_reach = neurons.has_poles | neurons.weights.any(1) | neurons.velocity.any(1) | (neurons.similarity > 0)
    return neurons[~neurons.curvature.any(1) | may_reach | (highest > VANISHED)]
