"""By how much a system's unknowns vary, as far as their data and dominant balance tell before a
run.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator
from oga_ray.problem.statement.probes import Probes

WAVE = 3.0  # The wave number of the smoothest function that varies on a box, times the box's width.
# The size of an unknown that nothing drives. Any would do, and this one leaves the others alone.
TINY = 1e-60
# The rounds of the balance, whose slopes depend on the sizes if the system is nonlinear.
ROUNDS = 12


def symbol(term: Derivative, numbers: np.ndarray, space: int) -> np.ndarray:
    """Return what a derivative makes of exp(numbers·x), over that function, for each row of
    `numbers`.
    """
    return numbers[:, term.axes].prod(1) * np.square(numbers[:, :space]).sum(1) ** term.laplacians


def strengths(operator: Operator, slopes: np.ndarray, equation: Equation) -> np.ndarray:
    """Return for each unknown what an operator with these slopes makes of a wave of unit height
    across the whole box.
    """
    numbers = WAVE / np.array([equation.domain.box.sides])
    found = np.zeros(len(equation.names))
    for term, own in zip(operator.terms, np.nan_to_num(np.abs(slopes), posinf=0.0)):
        found[term.unknown] += own.mean() * symbol(term, numbers, operator.space)[0]
    return found


def balanced(table: np.ndarray, sizes: np.ndarray, sources: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the least size at which each unknown would match the rest of some equation, or
    infinity if there is none.

    `table` has the `strengths` of each equation as a row, and the other unknowns have these
    `sizes`.
    """
    rest = (table * sizes) @ (1 - np.eye(len(sizes))) + np.reshape(sources, (-1, 1))
    return np.divide(
        rest, table, out=np.full(table.shape, np.inf), where=(table > 0) & (rest > 0)
    ).min(0)


@dataclass(frozen=True)
class Magnitudes:
    """The sizes of a system's unknowns, each in its own units."""

    # What its guess, and the equations and conditions in which it stands alone, ask for. Or 0.
    given: np.ndarray
    expected: np.ndarray

    @classmethod
    def of(
        cls, equation: Equation, typical: Sequence[float], data: Sequence[SearchedDatum]
    ) -> "Magnitudes":
        """Estimate the sizes by dominant balance, around the unknowns' `typical` values."""
        probes = MarkedProbes.at_landmarks(Probes.of(equation.domain), data)
        given = np.zeros(len(typical))
        x = probes.x[: 4 * BOUNDARY_PROBES]
        placed = [*((each, x, x) for each in equation.inside), *equation.on_boundary(probes.on)]
        sources = np.array([_source(*each, typical) for each in placed])
        table = _table(equation, placed, np.array(typical))
        for row, source in zip(table, sources):
            alone = row.nonzero()[0]
            if len(alone) == 1:
                given[alone] = np.maximum(given[alone], source / row[alone])
        for unknown, guess in equation.guesses.items():
            given[unknown] = max(given[unknown], float((guess(x) - typical[unknown]).abs().max()))
        # Conditions and observations are sure. An equation's terms may yet be outweighed by
        # nonlinear ones.
        is_condition = np.arange(len(table)) >= len(equation.inside)
        is_decisive = is_condition & (sources > 0) & (np.count_nonzero(table, 1) == 1)
        is_sure = (table[is_decisive] > 0).any(0)
        for unknown, values in equation.observed_unknowns.items():
            given[unknown] = max(given[unknown], values.std())
            is_sure[unknown] |= given[unknown] > 0
        sizes = given
        for _ in range(ROUNDS):
            found = balanced(_table(equation, placed, np.array(typical) + sizes), sizes, sources)
            found = np.where(is_sure | np.isinf(found), given, found)
            sizes = np.where(
                (sizes > 0) & (found > 0), np.sqrt(sizes * found), np.maximum(sizes, found)
            )
        return cls(given, np.where(sizes > 0, sizes, np.maximum(np.abs(typical), TINY)))


def _source(operator: Operator, x: Tensor, normal: Tensor, levels: Sequence[float]) -> float:
    """Return the root mean square residual of these constants."""
    residual = operator.at(x, normal, operator.level_jet(x, levels)) - operator.right(x, normal)
    return float(torch.nan_to_num(residual.detach(), 0.0, 0.0, 0.0).square().mean().sqrt())


def _table(
    equation: Equation, placed: list[tuple[Operator, Tensor, Tensor]], levels: np.ndarray
) -> np.ndarray:
    slopes = (
        each.tangent(x, normal, each.level_jet(x, levels.tolist()))[1] for each, x, normal in placed
    )
    return np.array(
        [strengths(each, own.numpy(), equation) for (each, *_), own in zip(placed, slopes)]
    )
