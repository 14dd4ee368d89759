"""An equation and its conditions on fixed points of space, linearised at a network
at chosen times.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.operators import Operator
from oga_ray.ridges.estimates import pointwise
from oga_ray.ridges.estimates.pointwise import Network
from oga_ray.ridges.quadrature import places
from oga_ray.ridges.quadrature.scattered import sobol

STREAM = 1 << 21  # The stream of Sobol points, which is far from those of the forms.
ON_BOUNDARY = 0.3  # The points on the boundary, for each point inside.


@dataclass(frozen=True)
class Linearised:
    """An operator's slopes and its residual, at a network."""

    slopes: Tensor  # (terms, times, points)
    residual: Tensor  # (times, rows). A periodic row has two points.


class Slices:
    """The rows of the equation and then of each condition, on fixed points of space.

    Times are in unit coordinates.
    """

    def __init__(self, problem: Inspected, count: int, waves: Tensor) -> None:
        """Place `count` points inside. `waves` are neurons sin(w·x + b) in space alone."""
        self._problem = problem
        self._equation = problem.require_equation()
        self._waves = waves
        unit, spread = places.inside(problem, count, STREAM)
        self._unit = unit[:-1]
        shares = spread[:, :-1].prod(1)
        self.shares = torch.from_numpy(shares / shares.sum())
        parts = [
            part
            for part, operators in self._equation.operators.items()
            if operators and not part.is_initial
        ]
        if problem.domain.space == 1:
            each = 1
        else:
            each = max(16, round(ON_BOUNDARY * count / max(1, len(parts))))
        self._parts = {part: self._points_on(part, each) for part in parts}
        self._blocks = [self._block(self._equation.operator, self._unit, 1)]
        for part, own in self._parts.items():
            fold = 1 + (part.condition.type == "periodic")
            unit = self._placed(part, own, np.zeros(1))[0]
            self._blocks += [
                self._block(operator, unit[:-1], fold)
                for operator in self._equation.operators[part]
            ]
        self.values = self._blocks[0][2][0]  # Of the waves at the points inside.

    @staticmethod
    def _points_on(part: BoundaryPart, count: int) -> Tensor:
        """Return points in the surface's coordinates, without time.

        Each belongs to the part at some time.
        """
        lower, upper = part.surface.window
        drawn = min(round(count / part.share), 64 * count)
        own = torch.from_numpy((lower + sobol(drawn, len(lower), STREAM) * (upper - lower)).T)
        own = own[:, part.holds(own)]
        return (own if part.found is None else torch.cat([own, part.found], dim=1))[:-1, :count]

    def _block(
        self, operator: Operator, unit: Tensor, fold: int
    ) -> tuple[Operator, Tensor, Tensor, int]:
        """Return an operator, each term's factor on each wave, each wave's sine and cosine at each
        point, and `fold`.
        """
        k = self._waves[:, :-1] / unit.new_tensor(self._problem.box.sides[:-1])
        factors = []
        for term in operator.terms:
            axes = [axis for axis in term.axes if axis < operator.space]
            factors.append(
                (-1) ** (len(axes) // 2)
                * k[:, axes].prod(1)
                * (-k.square().sum(1)) ** term.laplacians
            )
        angles = torch.addmm(self._waves[:, -1], unit.T, self._waves[:, :-1].T)
        return operator, torch.stack(factors), torch.stack([angles.sin(), angles.cos()]), fold

    def at(self, times: np.ndarray) -> Tensor:
        """Return the points inside (dim, times × points)."""
        return _at_times(self._unit, times)

    def inside(self, network: Network, times: np.ndarray) -> Linearised:
        residual, slopes = self._tangent(self._equation.operator, self.at(times), None, network)
        return Linearised(slopes.view(len(slopes), len(times), -1), residual.view(len(times), -1))

    def on_boundary(self, network: Network, times: np.ndarray) -> Iterator[Linearised]:
        for part, own in self._parts.items():
            unit, normal, holds = self._placed(part, own, times)
            for operator in self._equation.operators[part]:
                residual = unit.new_zeros(len(holds))
                slopes = unit.new_zeros(len(operator.terms), len(holds))
                if holds.any():
                    residual[holds], slopes[:, holds] = self._tangent(
                        operator, unit[:, holds], normal[holds], network
                    )
                folded = residual.view(len(times), -1, own.shape[1]).sum(1)
                yield Linearised(slopes.view(len(slopes), len(times), -1), folded)

    def _placed(
        self, part: BoundaryPart, own: Tensor, times: np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return points, normals, and where the part holds.

        At each time, a periodic face's opposite points follow its own.
        """
        timed = _at_times(own, times)
        unit, normal = part.surface.at(timed)
        holds = part.holds(timed)
        if part.condition.type != "periodic":
            return unit, normal, holds

        def paired(one: Tensor, other: Tensor) -> Tensor:
            return torch.cat(
                [each.unflatten(-1, (len(times), -1)) for each in (one, other)], dim=-1
            ).flatten(-2)

        return (
            paired(unit, unit + (normal != 0).T),
            paired(normal.T, -normal.T).T,
            paired(holds, holds),
        )

    def _tangent(
        self, operator: Operator, unit: Tensor, normal: Tensor | None, network: Network
    ) -> tuple[Tensor, Tensor]:
        x = self._problem.box.from_unit(unit)
        jet = pointwise.jet(self._problem, unit, operator.terms, network)
        if normal is None:
            normal = x
        values, slopes = operator.tangent(x, normal, jet, self._equation.admissible)
        return (values - operator.right(x, normal)).detach().nan_to_num(
            0.0, 0.0, 0.0
        ), slopes.nan_to_num(0.0, 0.0, 0.0)

    def starts(self, network: Network) -> Iterator[Tensor]:
        """Yield the error in u at the first time, and then that in u_t if it is given."""
        unit = self.at(np.zeros(1))
        for part, operators in self._equation.operators.items():
            if part.is_initial:
                yield -self._tangent(operators[0], unit, None, network)[0]

    def matrices(self, slopes: list[Tensor], orders: int) -> Tensor:
        """Return what the rows make of each wave and of its derivatives in time, as (1 + orders,
        rows, waves).
        """
        parts = []
        for (operator, factors, waves, fold), own in zip(self._blocks, slopes):
            matrices = waves.new_zeros(1 + orders, *waves.shape[1:])
            kinds = [
                (min(orders, t := term.axes.count(operator.space)), (len(term.axes) - t) % 2)
                for term in operator.terms
            ]
            for order, parity in set(kinds):
                chosen = [index for index, kind in enumerate(kinds) if kind == (order, parity)]
                matrices[order].addcmul_(own[chosen].T @ factors[chosen], waves[parity])
            parts.append(matrices.unflatten(1, (fold, -1)).sum(1) if fold > 1 else matrices)
        return torch.cat(parts, dim=1)


def _at_times(points: Tensor, times: np.ndarray) -> Tensor:
    """Return all the points at the first time, then all at the second, and so on."""
    return torch.cat(
        [
            points.repeat(1, len(times)),
            torch.from_numpy(times).repeat_interleave(points.shape[1])[None],
        ]
    )
