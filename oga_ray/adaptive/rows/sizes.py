"""The sizes of the unknowns, by which the rows of a system are weighted and its errors are
measured.

A single unknown needs none: its size is 1, and its weighted residuals are in its own units.
"""

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.inspection.magnitudes import TINY, balanced, strengths
from oga_ray.problem.inspection.problem import Inspected

# An unknown's floor, as a share of the size at which it would balance an equation's other terms.
FLOOR = 0.01
RESOLVED = 3.0  # A variation of less than so many times its error may be nothing but that error.
# The factor by which a size may be off. Each change makes the residuals harder to compare.
DRIFT = 3.0
ROUNDING = 1e-15  # The share of its size that the factorisation leaves in an unknown that is 0.


def first_sizes(problem: Inspected) -> np.ndarray:
    return problem.magnitudes.expected if problem.magnitudes else np.ones(1)


class Floor:
    """Gives for each unknown a variation that is small beside what the other unknowns and its own
    data could give it.

    So an unknown that is constant, as the velocity across a straight channel is, has something to
    be measured against.
    """

    def __init__(self, problem: Inspected, slopes: Jets) -> None:
        """Prepare from the `slopes` of all blocks, of which the first are the equations inside."""
        self._table = None
        if magnitudes := problem.magnitudes:
            equation = problem.require_equation()
            self._table = np.array(
                [strengths(each, own[0], equation) for each, own in zip(equation.inside, slopes)]
            )
            self._given = np.where(magnitudes.given > 0, magnitudes.given, np.inf)

    def __call__(self, variations: np.ndarray) -> np.ndarray:
        """Return the floors, if the unknowns have these variations."""
        if self._table is None:
            return np.zeros(1)
        natural = np.minimum(balanced(self._table, variations), self._given)
        return np.maximum(FLOOR * np.where(natural < np.inf, natural, 0.0), TINY)


def scale_of(variation: np.ndarray, error: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the variation, unless that is within the error and below the floor."""
    return np.where(variation > RESOLVED * error, variation, np.maximum(variation, floor))


def resized(sizes: np.ndarray, *lower_bounds: np.ndarray) -> np.ndarray:
    """Return the largest of the bounds as the new sizes, or `sizes` itself if those are near
    enough.
    """
    wanted = np.max(lower_bounds, axis=0)
    is_off = (
        len(sizes) > 1
        and np.isfinite(wanted).all()
        and (np.abs(np.log(wanted / sizes)) > np.log(DRIFT)).any()
    )
    return wanted if is_off else sizes


def without_rounding(
    network: Expansion, view: ProblemView, cells: Cells, sizes: np.ndarray
) -> Expansion:
    """Set an unknown to exactly 0 if it is nothing but rounding.

    Its size would follow that ever further down.
    """
    if len(sizes) == 1:
        return network
    largest = np.abs(network(view.sites(cells.lower + cells.widths / np.pi))).max(1)
    return network * np.where(largest < ROUNDING * sizes, 0.0, 1.0)
