"""The weak form on a rule that is cut to the domain: its residual, and the rows of its energy."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from oga_ray.adaptive.energy.rule import SPRINGS, RulePoints, WeakRule
from oga_ray.adaptive.energy.stresses import Stresses, as_matrices, check_positive, square_roots
from oga_ray.adaptive.energy.tractions import prescribed
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons


class Term(NamedTuple):
    """A part of the weak form, which takes the sum of a test function over one or two `sides`.

    Each side has sites and a sign. `loads` (terms, points) multiply the test function's jet there,
    and each of the `roots` (rank, terms, points) gives rows whose squares add up to the energy.
    """

    sides: list[tuple[Sites, float]]
    loads: np.ndarray
    roots: np.ndarray
    cell: np.ndarray  # That of each point.


class SupportForce(NamedTuple):
    """The total traction on one unknown, through a part of the boundary on which it is held."""

    sites: Sites
    slopes: np.ndarray  # Those by the jet at each point, with the point's weight.
    gradient: float  # What the gradient gives.
    total: float  # That with what the springs add.


class WeakTangent(NamedTuple):
    """The weak form at one function."""

    terms: list[Term]
    energy: float  # Twice the energy of the function's gradient.
    reactions: list[SupportForce]

    def by_cell(self, test: Expansion, count: int) -> np.ndarray:
        """Return what each of so many cells adds to the residual with one test function."""
        found = np.zeros(count)
        for term in self.terms:
            jet = sum(sign * test(sites) for sites, sign in term.sides)
            found += np.bincount(term.cell, (term.loads * jet).sum(0), count)
        return found

    def residuals(self, neurons: Neurons) -> np.ndarray:
        """Return the weak form's residual with each neuron as the test function."""
        found = np.zeros(len(neurons))
        for term in self.terms:
            for sites, sign in term.sides:
                found += sign * sites.sums(neurons, term.loads)
        return found

    def rows(self, neurons: Neurons) -> Iterator[Tensor]:
        """Yield matrices with a row for each neuron. The energy of a sum is half its squares in
        all.
        """
        inside, *on_surfaces = self.terms
        for slopes in inside.roots:
            yield _rows_of([inside._replace(roots=slopes[None])], neurons)
        yield _rows_of(on_surfaces, neurons)


def _rows_of(terms: list[Term], neurons: Neurons) -> Tensor:
    count = sum(term.roots.shape[0] * term.roots.shape[2] for term in terms)
    out = local.zeros(len(neurons), count + local.LANES)
    start = 0
    for term in terms:
        for slopes in term.roots:
            for sites, sign in term.sides:
                sites.add_features(neurons, sign * slopes, out, start)
            start += slopes.shape[1]
    return out


class EnergyForm:
    """The weak form on some cells, with Gauss's rule of one `order`."""

    def __init__(self, view: ProblemView, stresses: Stresses, cells: Cells, order: int) -> None:
        self._view = view
        self._stresses = stresses
        self._cells = cells
        self._rule = WeakRule(view, stresses.terms, cells, order)

    @property
    def size(self) -> int:
        """Return the number of points inside the domain."""
        return len(self._rule.inside.x)

    def at(self, network: Expansion, is_strict: bool = False) -> WeakTangent:
        """Linearise the weak form at a network.

        If it `is_strict`, raise `NoEnergy` unless the boundary's terms are symmetric and positive.
        """
        inside = self._rule.inside
        jet = self._jet(network, inside)
        stress = self._stresses.at(inside.x, jet)
        roots = square_roots(as_matrices(stress.slopes)) * np.sqrt(inside.weights)[:, None]
        loads = stress.values.reshape(len(jet), -1) * inside.weights[:, None]
        terms = [Term([(inside.sites, 1.0)], loads.T, roots.transpose(0, 2, 1), inside.cell)]

        reactions = []
        for operators, points in self._rule.parts:
            own = self._jet(network, points)
            traction = self._stresses.traction(points.x, points.normal, own)
            conditions = self._stresses.conditions(operators, points.x, points.normal, own)
            springs = SPRINGS / points.compliance(traction.slopes)
            force, stiffness, is_held = prescribed(
                conditions, traction, own, points.normal, springs
            )
            for unknown in np.flatnonzero(is_held):
                slopes = traction.slopes[:, unknown].reshape(len(own), -1).T * points.weights
                sums = points.weights @ np.c_[traction.values[:, unknown], force[:, unknown]]
                reactions.append(SupportForce(points.sites, slopes, *sums))
            if is_strict:
                check_positive(np.where(_is_rounding(stiffness, springs), 0.0, stiffness))
            terms.append(self._on_surface([points], force, stiffness))
        if self._rule.interface:
            terms.append(self._across_interface(network))

        gradient = jet[..., 1:]
        densities = np.einsum(
            "mia,miajb,mjb->m", gradient, stress.slopes[:, :, 1:, :, 1:], gradient
        )
        return WeakTangent(terms, float(inside.weights @ densities), reactions)

    def check_energy(self, network: Expansion) -> None:
        """Raise `NoEnergy` if a nonlinear stress has none at a network's values, as in a flow."""
        if not self._view.problem.traits.linear:
            jet = self._jet(network, self._rule.inside)
            jet[..., 1:] = 0.0
            check_positive(as_matrices(self._stresses.at(self._rule.inside.x, jet).slopes))

    def roughest_axes(self, network: Expansion) -> np.ndarray:
        """Return for each cell the axis along which a network's slope varies most within it."""
        inside = self._rule.inside
        count = len(self._cells)
        lengths = self._cells.widths[inside.cell] * self._view.problem.box.sides
        changes = self._jet(network, inside)[..., 1:] * lengths[:, None]
        points = np.bincount(inside.cell, minlength=count).clip(1)
        squares = np.zeros((count, lengths.shape[1]))
        for unknown, axis in np.ndindex(changes.shape[1:]):
            own = changes[:, unknown, axis]
            means = np.bincount(inside.cell, own, count) / points
            squares[:, axis] += np.bincount(inside.cell, np.square(own - means[inside.cell]), count)
        return squares.argmax(1)

    def _across_interface(self, network: Expansion) -> Term:
        """Join two materials by springs, beside the traction that mostly the softer one gives."""
        jets = [self._jet(network, points) for points in self._rule.interface]
        tractions = []
        compliances = []
        for points, jet in zip(self._rule.interface, jets):
            traction = self._stresses.traction(points.x, points.normal, jet)
            tractions.append(traction.values)
            compliances.append(points.compliance(traction.slopes)[:, None])
        total = compliances[0] + compliances[1]
        mean = (compliances[0] * tractions[0] - compliances[1] * tractions[1]) / total
        force = mean - SPRINGS / total * (jets[0] - jets[1])[..., 0]
        stiffness = SPRINGS / total[..., None] * np.eye(force.shape[1])
        return self._on_surface(self._rule.interface, force, stiffness)

    def _on_surface(
        self, sides: list[RulePoints], force: np.ndarray, stiffness: np.ndarray
    ) -> Term:
        """Return the term of a force on a surface, which acts on a second side the other way."""
        weights = sides[0].weights
        values = tuple(term for term in self._stresses.terms if not term.order)
        signed = [
            (replace(each.sites, terms=values), sign) for each, sign in zip(sides, (1.0, -1.0))
        ]
        roots = square_roots(stiffness) * np.sqrt(weights)[:, None]
        return Term(signed, -force.T * weights, roots.transpose(0, 2, 1), sides[0].cell)

    def _jet(self, network: Expansion, points: RulePoints) -> np.ndarray:
        return network(points.sites).T.reshape(len(points.x), self._view.unknowns, -1)


def _is_rounding(stiffness: np.ndarray, springs: np.ndarray) -> np.ndarray:
    return np.abs(stiffness) < 1e-13 * springs[:, None, None]
