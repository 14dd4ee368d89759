"""Sines whose frequencies the problem shows.

Among all frequencies, chance would seldom find those of short waves.
"""

import numpy as np

from oga_ray.adaptive.rows.resolution import SPAN, Slopes
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import SINE, Neurons
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.magnitudes import symbol

SPACING = np.pi / 2  # The spacing of the periodogram's frequencies, in the unit box.
MOST_FREQUENCIES = 10_000  # The most frequencies of the periodogram.
# The share of the squared residual that one frequency must hold. Those of a front hold less.
PROMINENT = 0.15
MOST_PEAKS = 12  # The most frequencies that count as peaks.
# The least frequency in the unit box that gets sines. Other neurons do as well for longer waves.
SHORT = 4 * np.pi
# The number of the equation's plane waves that are offered, as a share of the other candidates.
PLANE_WAVES = 0.125


def is_of_use(view: ProblemView) -> bool:
    """Return whether the problem gets such sines.

    On a line, chance finds the frequencies. In time, ridges follow the characteristics.
    """
    return view.unknowns == 1 and view.problem.domain.space > 1 and not view.problem.domain.time


def peaks(
    points: np.ndarray, weights: np.ndarray, residuals: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the frequencies (k, dim) that stand out in the periodogram of weighted `residuals`, on
    cells of these widths.
    """
    dim = points.shape[1]
    reach = np.minimum(1.5 * SPAN / widths, SPACING * (2 * MOST_FREQUENCIES) ** (1 / dim) / 2)
    axes = [np.arange(-each * (axis > 0), each, SPACING) for axis, each in enumerate(reach)]
    first, *others = (np.exp(1j * np.outer(own, points[:, axis])) for axis, own in enumerate(axes))
    left = first * (weights * residuals)
    if dim == 2:
        power = np.abs(left @ others[0].T) ** 2
    else:
        power = np.abs([(row * others[0]) @ others[1].T for row in left]) ** 2
    shares = 2 * power.ravel() / max(np.square(weights).sum() * np.square(residuals).sum(), 1e-300)
    best = np.argsort(-shares, kind="stable")[:MOST_PEAKS]
    indices = np.unravel_index(best[shares[best] > PROMINENT], power.shape)
    found = np.stack([own[index] for own, index in zip(axes, indices)], axis=1)
    return found[np.linalg.norm(found, axis=1) > SHORT]


def candidates(
    view: ProblemView, prominent: np.ndarray, slopes: Slopes, random: np.random.Generator
) -> Neurons:
    """Draw sines near the `prominent` frequencies, and at those of the equation's plane waves.

    Two sines for each frequency make up any phase.
    """
    near = prominent + SPACING * (random.random(prominent.shape) - 0.5)
    frequencies = np.r_[near, _of_plane_waves(view, slopes, random)]
    neurons = Neurons.blank(2 * len(frequencies), frequencies.shape[1])
    neurons.activation[:] = SINE
    neurons.weights[:] = frequencies.repeat(2, 0)
    neurons.centre[:] = 0.5
    neurons.bias[:] = np.add.outer(np.pi * random.random(len(frequencies)), [0, np.pi / 2]).ravel()
    return neurons


def _of_plane_waves(view: ProblemView, slopes: Slopes, random: np.random.Generator) -> np.ndarray:
    """Draw frequencies in random directions, at which the second derivatives cancel
    the reaction.
    """
    count = int(PLANE_WAVES * len(slopes[VALUE]))
    sides = np.array(view.problem.box.sides)
    second = np.zeros(count)
    directions = random.standard_normal((count, len(sides)))
    for term, slope in slopes.items():
        if term.order == 2:
            second += slope[:count] * symbol(term, directions, len(sides))
    squares = np.nan_to_num(slopes[VALUE][:count] / second, posinf=0.0, neginf=0.0)
    found = np.sqrt(squares.clip(0))[:, None] * directions * sides
    return found[np.linalg.norm(found, axis=1) > SHORT]
