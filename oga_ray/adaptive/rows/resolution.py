"""Whether the cells resolve a neuron.

Least squares would use one that passes between their points to cheat.
"""

import itertools
import math

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.weights import VOLUME_POWER
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels import local
from oga_ray.kernels.local.neurons import MAX_ORDER, Neurons
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.inspection.magnitudes import symbol

# A cell's points resolve a neuron whose argument changes by no more than this across it.
SPAN = 4.0
# About the share of a neuron that a cell's points miss if it changes by twice that span.
MISSED = 0.005
# The factor on that share for a layer on a sphere. The cells around a sphere have their points at
# many depths, and sample the layer together.
CONCENTRIC = 0.03
ROUNDS = 3  # The rounds of votes on the cells to split.
NEGLIGIBLE = 1e-3  # A candidate of which the cells miss less than this share has no full vote.
TIKHONOV = 1e-6  # The least penalty of a neuron, over the relative residual.
# The derivative of an equation by each of its terms, at some points.
Slopes = dict[Derivative, np.ndarray]


def unresolved(
    view: ProblemView, cells: Cells, network: Expansion, slopes: Slopes | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the squares of what the rows may miss: of each neuron, and of the network in each cell
    and along each axis.

    With the `slopes`, a ridge that travels with the equation's waves need be resolved only on the
    boundary.
    """
    neurons = network.neurons
    domain = view.problem.domain
    weights = MISSED**2 * cells.volumes ** (2 * VOLUME_POWER)
    table = np.c_[
        cells.lower, cells.upper, weights, view.materials.at((cells.lower + cells.upper) / 2)
    ]
    if domain.regions:
        cell, subdomain = _subdomains_in(view, cells)
        rows = np.c_[table[cell, :-1], subdomain]
        by_neuron, by_row = local.unresolved(rows, neurons, network.coefficients, SPAN)
        by_cell = np.zeros(cells.widths.shape)
        np.add.at(by_cell, cell, by_row)
        return by_neuron, by_cell
    if not domain.is_box:
        shares = np.where(neurons.is_concentric, CONCENTRIC, 1.0)
        by_neuron, by_cell = local.unresolved(table, neurons, network.coefficients * shares, SPAN)
        return by_neuron * shares**2, by_cell
    if slopes is None or not view.has_space_and_time or view.materials.count * view.unknowns > 1:
        return local.unresolved(table, neurons, network.coefficients, SPAN)
    is_outer = (cells.lower == 0).any(1) | (cells.upper == 1)[:, : domain.space].any(1)
    shares = _uncancelled(view, neurons, slopes)
    by_cell = np.zeros(cells.widths.shape)
    outer, by_cell[is_outer] = local.unresolved(
        table[is_outer], neurons, network.coefficients, SPAN
    )
    inner, by_cell[~is_outer] = local.unresolved(
        table[~is_outer], neurons, network.coefficients * shares, SPAN
    )
    return outer + inner * shares**2, by_cell


def _subdomains_in(view: ProblemView, cells: Cells) -> np.ndarray:
    """Return each pair of a cell and a subdomain that is found near its corners, as two rows."""
    corners = np.array(list(itertools.product((0.02, 0.98), repeat=cells.widths.shape[1])))
    points = cells.lower[:, None] + cells.widths[:, None] * corners
    subdomains = view.materials.at(points.reshape(-1, corners.shape[1]))
    return np.unique([np.arange(len(cells)).repeat(len(corners)), subdomains], axis=1)


def _uncancelled(view: ProblemView, neurons: Neurons, slopes: Slopes) -> np.ndarray:
    """Return for each neuron the share of the equation's terms that is left when
    they are added up.
    """
    weights = neurons.weights / view.problem.box.sides
    space = view.problem.domain.space
    parts = {term: np.outer(symbol(term, weights, space), slope) for term, slope in slopes.items()}
    sums = (
        sum(part for term, part in parts.items() if term.order == order)
        for order in range(MAX_ORDER + 1)
    )
    shares = sum(map(np.abs, sums)) / (sum(map(np.abs, parts.values())) + 1e-300)
    return np.where(
        neurons.curvature.any(1) | (neurons.similarity > 0), 1.0, np.max(shares, axis=1)
    )


def resolve(
    view: ProblemView, cells: Cells, network: Expansion, most: int, negligible: float = 0.0
) -> None:
    """Split the cells that are too wide for a network, until they miss little of it or there are at
    `most` so many.
    """
    while (room := most - len(cells)) > 0 and (
        missed := unresolved(view, cells, network)[1]
    ).sum() > negligible**2:
        worst = np.argsort(-missed.sum(1), kind="stable")[: min(room, max(4, len(cells) // 3))]
        nodes = len(cells.parents)
        worst = worst[missed[worst].any(1)]
        cells.split(worst, missed[worst].argmax(1))
        if len(cells.parents) == nodes:
            break


def make_room(
    view: ProblemView, cells: Cells, candidates: Neurons, slopes: Slopes, count: int
) -> None:
    """Split `count` cells for candidates that they do not resolve.

    Each has one vote, which it shares among them.
    """
    for _ in range(ROUNDS):
        missed = unresolved(view, cells, Expansion(candidates, np.zeros(len(candidates))), slopes)[
            0
        ]
        votes = unresolved(
            view, cells, Expansion(candidates, 1 / np.sqrt(missed + NEGLIGIBLE**2)), slopes
        )[1]
        worst = np.argsort(-votes.sum(1), kind="stable")[: math.ceil(count / ROUNDS)]
        worst = worst[votes[worst].sum(1) > 1]
        cells.split(worst, votes[worst].argmax(1))


def penalties_of(
    view: ProblemView,
    cells: Cells,
    sizes: np.ndarray,
    neurons: Neurons,
    slopes: Slopes,
    least: float,
) -> np.ndarray:
    """Return each neuron's Tikhonov factor: the `least`, or more if the cells miss some of it.

    The first neurons are the constants.
    """
    missed = unresolved(view, cells, Expansion(neurons, np.zeros(len(neurons))), slopes)[0]
    penalties = np.sqrt(missed + least**2)
    penalties[: view.unknowns] = TIKHONOV * view.problem.traits.has_null_space
    return penalties / sizes[neurons.unknown.astype(int)]
