"""A problem as the steady solver sees it, on its unit box.

Where it has time, that is one more axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.inspection.data.materials import Materials
from oga_ray.problem.inspection.problem import Inspected


@dataclass(frozen=True)
class ProblemView:
    """A problem with what the solver asks of it again and again."""

    problem: Inspected
    is_polished: bool = False  # Whether the parameters of its neurons are optimised too.
    emphasis: float = 1.0  # The factor on the weights of its conditions.

    @property
    def has_space_and_time(self) -> bool:
        return bool(self.problem.domain.time and self.problem.domain.space)

    def keeps_pace(self, neurons: Neurons) -> np.ndarray:
        """Return which neurons must not be slowed in time.

        Those are the ones that spread from a jump, and the sines of a linear equation, which
        answers periodic data with their frequency however long the span.
        """
        return (neurons.similarity > 0) | (neurons.is_sine & self.problem.traits.linear)

    @property
    def unknowns(self) -> int:
        return len(self.problem.names)

    @property
    def has_waves(self) -> bool:
        """Whether the equation is of second order in time, on a domain."""
        equation = self.problem.equation
        return bool(equation and self.problem.domain.space and max(equation.orders.time) > 1)

    @property
    def is_first_order_in_time(self) -> bool:
        """Return whether the equation has u_t, and no higher or mixed derivative in time.

        Only then can neurons spread.
        """
        equation = self.problem.equation
        time = self.problem.domain.space
        if equation is None or not time or max(equation.orders.time) != 1 or equation.unsettled:
            return False
        operators = [
            *equation.inside,
            *(each for own in equation.operators.values() for each in own),
        ]
        operators += [each.operator for each in equation.integrals]
        return all(
            term.order == 1
            for operator in operators
            for term in operator.terms
            if time in term.axes
        )

    @property
    def materials(self) -> Materials:
        assert self.problem.materials is not None
        return self.problem.materials

    def sites(
        self, points: np.ndarray, terms: Sequence[Derivative] = (), aside: np.ndarray | None = None
    ) -> Sites:
        """Make sites at points (m, dim) for these derivatives, or else for the values of all
        unknowns.

        Their materials are those at `aside`, if that is given.
        """
        terms = terms or [VALUE.of(unknown) for unknown in range(self.unknowns)]
        subdomains = self.materials.at(points if aside is None else aside)
        return Sites(
            points, subdomains, self.problem.box.sides, self.problem.domain.space, tuple(terms)
        )
