"""The equations and conditions of a problem as the terms of a weak form, at single points.

The weak form of div F + rest = right is ∫ (rest - right) v - F·∇v + ∫ F·n v = 0, for each v. What
multiplies v and its derivatives there is called the stress, with the sign that makes the energy
positive. Arrays have the axes (points, unknown, value and derivatives), and slopes those twice.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.balance import Balance
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES
from oga_ray.problem.statement.operators import Jet, Left, Operator

# Two slopes are the same if they differ by less than this share of their size.
ROUNDING = 1e-8


class NoEnergy(Exception):
    """The problem has no energy that its solution would make least."""


class Sloped(NamedTuple):
    """Some functions of the jet at points, and their slopes by it."""

    values: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True)
class Stresses:
    """Evaluates the stress and the tractions of a steady problem."""

    problem: Inspected
    signs: np.ndarray | float = 1.0  # That of each unknown's equation.

    @classmethod
    def of(cls, problem: Inspected, levels: np.ndarray) -> "Stresses":
        """Find the signs at these constants, or raise `NoEnergy` unless the stress has
        an energy.
        """
        found = cls.with_signs(problem, levels)
        check_positive(as_matrices(found._at_levels(levels).slopes))
        return found

    @classmethod
    def with_signs(cls, problem: Inspected, levels: np.ndarray) -> "Stresses":
        """Find the signs at these constants, or raise `NoEnergy` if there is no weak form."""
        equation = problem.require_equation()
        if equation.integrals or any(
            part.condition.type == "periodic" for part in equation.boundary
        ):
            raise NoEnergy
        if None in equation.balances or set(equation.orders.space) != {2}:
            raise NoEnergy
        slopes = cls(problem)._at_levels(levels).slopes
        signs = np.sign(np.einsum("miaia->mia", slopes)[..., 1:])
        if not (signs.all() and (signs == signs[:1, :, :1]).all()):
            raise NoEnergy
        return cls(problem, signs[0, :, 0])

    def _at_levels(self, levels: np.ndarray) -> Sloped:
        """Return the stress of these constants at some fixed points."""
        x = self.problem.domain.probes()[:BOUNDARY_PROBES]
        jet = np.zeros((len(x), len(levels), 1 + self.problem.domain.space))
        jet[..., 0] = levels
        return self.at(x, jet)

    @property
    def terms(self) -> list[Derivative]:
        """Return the value and the first derivatives of each unknown in turn."""
        axes = [(), *((axis,) for axis in range(self.problem.domain.space))]
        return [Derivative(own, unknown=j) for j in range(len(self.problem.names)) for own in axes]

    def at(self, x: Tensor, jet: np.ndarray, has_sources: bool = True) -> Sloped:
        """Return the stress inside the domain. On a surface it needs no sources."""
        equation = self.problem.require_equation()
        functions: list[Left] = []
        for index in equation.orders.own:
            balance = equation.balances[index]
            assert balance is not None
            if has_sources:
                right = equation.inside[index].right(x, x).detach()
                functions.append(partial(_net_rest, balance, right))
            else:
                functions.append(_nothing)
            functions += balance.flux
        values, slopes = self._linearised(functions, x, x, jet)
        signs = np.outer(self.signs, [1.0] + [-1.0] * self.problem.domain.space)
        return Sloped(
            values.reshape(jet.shape) * signs,
            slopes.reshape(*jet.shape, *jet.shape[1:]) * signs[..., None, None],
        )

    def traction(self, x: Tensor, normal: np.ndarray, jet: np.ndarray) -> Sloped:
        """Return what the stress exerts on a surface, for each unknown."""
        values, slopes = self.at(x, jet, has_sources=False)
        return Sloped(
            np.einsum("mia,ma->mi", values[..., 1:], normal),
            np.einsum("miajb,ma->mijb", slopes[:, :, 1:], normal),
        )

    def conditions(
        self, operators: list[Operator], x: Tensor, normal: np.ndarray, jet: np.ndarray
    ) -> Sloped:
        """Return the residual of each condition on a part of the boundary."""
        if len(operators) != jet.shape[1] or any(own.terms[-1].order > 1 for own in operators):
            raise NoEnergy
        normals = torch.from_numpy(normal)
        values, slopes = self._linearised([each.left for each in operators], x, normals, jet)
        rights = [each.right(x, normals).detach().numpy() for each in operators]
        return Sloped(values - np.transpose(rights), slopes.reshape(*values.shape, *jet.shape[1:]))

    def _linearised(
        self, functions: list[Left], x: Tensor, normal: Tensor, jet: np.ndarray
    ) -> Sloped:
        """Return the values (points, functions) and the slopes (points, functions, terms)."""
        equation = self.problem.require_equation()
        rows = torch.from_numpy(jet.reshape(len(jet), -1).T.copy())
        values = []
        slopes = []
        for function in functions:
            operator = Operator("stress", self.terms, function, equation.domain.space)
            own, by_terms = operator.tangent(x, normal, rows, equation.admissible)
            values.append(own.detach().numpy())
            slopes.append(by_terms.detach().numpy().T)
        return Sloped(np.stack(values, axis=1), np.stack(slopes, axis=1))


def _net_rest(balance: Balance, right: Tensor, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return balance.rest(x, normal, jet) - right / balance.factor(x, normal, jet)


def _nothing(x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return x.new_zeros(len(x))


def as_matrices(slopes: np.ndarray) -> np.ndarray:
    """Return the slopes of a stress as a square matrix for each point."""
    size = slopes.shape[1] * slopes.shape[2]
    return slopes.reshape(len(slopes), size, size)


def check_positive(matrices: np.ndarray) -> None:
    """Raise `NoEnergy` unless these matrices are symmetric and positive semidefinite."""
    roots = square_roots(matrices)
    diagonals = np.sqrt(np.abs(np.einsum("mii->mi", matrices)))
    misfits = np.abs(np.einsum("rmi,rmj->mij", roots, roots) - matrices)
    if not (misfits <= ROUNDING * diagonals[:, None] * diagonals[:, :, None]).all():
        raise NoEnergy


def square_roots(matrices: np.ndarray) -> np.ndarray:
    """Return rows (rank, points, size) whose outer products add up to each point's matrix.

    They are those of Cholesky's method, from the last entry on. Of a matrix that is not symmetric
    and positive, they give a part that is.
    """
    transposed = matrices.transpose(0, 2, 1)
    is_mutual = np.abs(matrices - transposed) <= np.abs(matrices + transposed) / 4
    left = np.where(is_mutual, (matrices + transposed) / 2, 0.0)
    diagonals = np.einsum("mii->im", matrices)
    rows = []
    for index in reversed(range(matrices.shape[1])):
        pivots = left[:, index, index]
        is_positive = pivots > ROUNDING**1.5 * np.abs(diagonals[index])
        if is_positive.any():
            rows.append(left[:, index] / np.sqrt(np.where(is_positive, pivots, np.inf))[:, None])
            left = left - rows[-1][:, None] * rows[-1][:, :, None]
    return np.array(rows).reshape(len(rows), *matrices.shape[:2])
