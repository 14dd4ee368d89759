"""The matrices of a symmetric problem of second order, for the method of Rayleigh and Ritz.

Values are held, and materials are joined, by Nitsche's method. His terms are completed to a square,
as Bassi and Rebay do. So no combination of neurons, however steep, can get a negative energy from
them, and with it a spurious eigenvalue.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.energy.penalties import LEAST_PENALTY
from oga_ray.adaptive.energy.rule import SPRINGS, RulePoints, WeakRule
from oga_ray.adaptive.energy.stresses import (
    ROUNDING,
    NoEnergy,
    Stresses,
    as_matrices,
    check_positive,
    square_roots,
)
from oga_ray.adaptive.energy.tractions import prescribed
from oga_ray.adaptive.modes.aim import split_slopes
from oga_ray.adaptive.modes.functionals import Functional, rows_under, values_under
from oga_ray.adaptive.modes.pencil import Eigenpairs, Pencil
from oga_ray.adaptive.steady.projection import FEATURE_WORK, NotFinite
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import cholesky, divide, gram, product
from oga_ray.numerics.device import current_device, to_device
from oga_ray.problem.formulas.fitted import on_trial
from oga_ray.problem.statement.operators import Operator

DEPENDENT = 1e-6  # Modes that have a combination with a smaller square than this are not distinct.
MOST_SHIFTS = 40  # How often the shift is moved further from the spectrum.
Square = tuple[float, Functional]  # A sign, and a functional whose squares are added up.


class Matrices(NamedTuple):
    """The bilinear forms on some functions."""

    energy: Tensor
    springs: Tensor
    tractions: Tensor  # Each function's traction in a row, times the held values of each other.
    mass: Tensor


class RitzForm:
    """The forms of a problem of modes on one rule. It raises `NoEnergy` unless they are
    symmetric.
    """

    def __init__(self, stresses: Stresses, rule: WeakRule, unit: float) -> None:
        self._stresses = stresses
        self._unit = unit
        self._energy: list[Square] = []
        self._springs: list[Square] = []
        self._mass: list[Square] = []
        self._tractions: list[tuple[Functional, Functional]] = []
        self.size = len(rule.inside.x)
        self.work = 0.0  # The floating-point operations so far.
        self._add_inside(rule.inside)
        for operators, points in rule.parts:
            self._add_boundary(operators, points)
        if rule.interface:
            self._add_interface(rule.interface)

    @property
    def side(self) -> float:
        """The sign of the mass, which the large eigenvalues have too. It is 0 if there are both."""
        signs = {sign for sign, _ in self._mass}
        return signs.pop() if len(signs) == 1 else 0.0

    def _zeros(self, points: RulePoints) -> np.ndarray:
        problem = self._stresses.problem
        return np.zeros((len(points.x), len(problem.names), 1 + problem.domain.space))

    def _add_inside(self, points: RulePoints) -> None:
        jet = self._zeros(points)
        stiffness, mass = split_slopes(lambda: self._stresses.at(points.x, jet).slopes, self._unit)
        if mass[:, :, 1:].any() or mass[..., 1:].any():
            raise NoEnergy
        check_positive(as_matrices(stiffness[:, :, 1:, :, 1:]))
        self._energy += _squares([points.sites], as_matrices(stiffness), points.weights)
        self._mass += _squares([points.sites], as_matrices(mass), points.weights)

    def _add_boundary(self, operators: list[Operator], points: RulePoints) -> None:
        jet = self._zeros(points)
        traction = self._stresses.traction(points.x, points.normal, jet)
        springs = SPRINGS / points.compliance(traction.slopes)

        def stiffness(factor: float = 0.0) -> np.ndarray:
            conditions = self._stresses.conditions(operators, points.x, points.normal, jet)
            return prescribed(conditions, traction, jet, points.normal, factor * springs).stiffness

        own, mass = split_slopes(stiffness, self._unit)
        if not np.allclose(split_slopes(stiffness, -1.7 * self._unit).mass, mass, 1e-6, 0.0):
            raise NoEnergy
        with on_trial([0.0]):
            held = (stiffness(1.0) - own) / springs[:, None, None]
        held[np.abs(held) < ROUNDING] = 0.0
        own[np.abs(own) < 1e-13 * springs[:, None, None]] = 0.0

        sides = [self._for_values(points)]
        self._energy += _squares(sides, own, points.weights)
        self._mass += _squares(sides, mass, points.weights)
        self._springs += _squares(sides, held, springs * points.weights)
        for unknown in np.flatnonzero(held.any((0, 2))):
            slopes = traction.slopes[:, unknown].reshape(len(jet), -1).T
            values = held[:, unknown].T * points.weights
            self._tractions.append(([(points.sites, slopes)], [(sides[0], values)]))

    def _add_interface(self, both: list[RulePoints]) -> None:
        """Join two materials by springs, beside the traction that mostly the softer one gives."""
        slopes = [
            self._stresses.traction(own.x, own.normal, self._zeros(own)).slopes for own in both
        ]
        compliances = [points.compliance(own) for points, own in zip(both, slopes)]
        total = compliances[0] + compliances[1]
        shares = [compliances[0] / total, -compliances[1] / total]
        sides = [self._for_values(points) for points in both]
        weights = both[0].weights
        count, unknowns = slopes[0].shape[:2]
        identity = np.tile(np.eye(unknowns), (count, 1, 1))
        self._springs += _squares(sides, identity, SPRINGS / total * weights)
        for unknown in range(unknowns):
            traction = [
                (points.sites, share * own[:, unknown].reshape(count, -1).T)
                for points, share, own in zip(both, shares, slopes)
            ]
            jump = identity[:, unknown].T * weights
            self._tractions.append((traction, [(sides[0], jump), (sides[1], -jump)]))

    def _for_values(self, points: RulePoints) -> Sites:
        return replace(points.sites, terms=tuple(t for t in self._stresses.terms if not t.order))

    def matrices(self, neurons: Neurons, sums: np.ndarray | None = None) -> Matrices:
        """Return the forms on the neurons, or on their `sums` with each column of coefficients."""
        count = len(neurons) if sums is None else sums.shape[1]

        def rows(functional: Functional) -> Tensor:
            self.work += functional[0][1].shape[1] * (count**2 + 2.0 * FEATURE_WORK * len(neurons))
            if sums is None:
                return rows_under(functional, neurons)
            return to_device(values_under(functional, neurons, sums))

        def total(squares: list[Square]) -> Tensor:
            found = torch.zeros(count, count, dtype=torch.float64, device=current_device())
            for sign, functional in squares:
                found.add_(gram(rows(functional)), alpha=sign)
            return found

        tractions = total([])
        for traction, values in self._tractions:
            tractions += product(rows(traction), rows(values).T)
        found = Matrices(total(self._energy), total(self._springs), tractions, total(self._mass))
        if not all(each.isfinite().all() for each in found):
            raise NotFinite
        return found


def ritz_pencil(
    matrices: Matrices, side: float, unit: float, penalties: Callable[[np.ndarray], np.ndarray]
) -> Pencil:
    """Make the pencil with a shift beyond the spectrum, or with none if that has no end.

    `penalties` gives the neurons' Tikhonov factors from their norms. It raises `NoEnergy` if no
    shift makes the energy positive.
    """
    energy, springs, tractions, mass = matrices
    for attempt in range(MOST_SHIFTS if side else 1):
        shift = -side * unit * 3.0**attempt
        shifted = energy + springs / 2 - shift * mass
        norms = shifted.diagonal().abs().sqrt().cpu().numpy()
        lower = cholesky(shifted, shifted.new_tensor(penalties(norms) ** 2))
        if lower is None:
            continue
        lifted = lower.T - divide(lower, tractions.clone())
        completed = gram(lifted.T.contiguous()) + springs / 2
        lower = cholesky(completed, shifted.new_tensor(LEAST_PENALTY * norms / 2) ** 2)
        if lower is not None:
            return Pencil(lower, divide(lower, mass.clone()).T.contiguous(), shift, True)
    raise NoEnergy


def rayleigh_ritz(matrices: Matrices, side: float) -> Eigenpairs:
    """Return the eigenpairs on a few functions that nearly meet their conditions, in
    rising order.
    """
    energy, springs, tractions, mass = (each.cpu().numpy() for each in matrices)
    stiffness = energy + springs - tractions - tractions.T
    if side:
        return _definite(side * stiffness, side * mass)
    inverses, vectors = _definite(mass, stiffness)
    return Eigenpairs(1 / inverses, vectors)


def _definite(matrix: np.ndarray, metric: np.ndarray) -> Eigenpairs:
    """Solve a symmetric eigenproblem, without the directions in which its `metric` vanishes."""
    lengths = np.sqrt(np.abs(metric.diagonal())).clip(1e-300)
    squares, directions = np.linalg.eigh(metric / np.outer(lengths, lengths))
    is_kept = squares > DEPENDENT
    basis = directions[:, is_kept] / np.sqrt(squares[is_kept]) / lengths[:, None]
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    return Eigenpairs(values, basis @ vectors)


def _squares(sides: list[Sites], matrices: np.ndarray, weights: np.ndarray) -> list[Square]:
    """Write the form with a symmetric matrix at each point as squares, or raise `NoEnergy`.

    With two sides, the form is that of the difference between them.
    """
    diagonals = np.sqrt(np.abs(np.einsum("mii->mi", matrices)))
    rounding = ROUNDING * diagonals[:, None] * diagonals[:, :, None]
    found: list[Square] = []
    left = matrices
    for sign in (1.0, -1.0):
        roots = square_roots(sign * left)
        left = left - sign * np.einsum("rmi,rmj->mij", roots, roots)
        left[np.abs(left) <= rounding] = 0.0
        for slopes in roots.transpose(0, 2, 1) * np.sqrt(weights):
            found.append((sign, [(sites, own * slopes) for sites, own in zip(sides, (1.0, -1.0))]))
    if left.any():
        raise NoEnergy
    return found
