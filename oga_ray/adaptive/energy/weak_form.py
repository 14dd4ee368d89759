"""The weak form on a rule that is cut to the domain: its residual, and the rows of its energy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.energy.stresses import Stresses, as_matrices, check_positive, square_roots
from oga_ray.adaptive.energy.tractions import prescribed
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.geometry.cut_cells import CutCells, CutPoints
from oga_ray.problem.statement.operators import Operator

# The springs that hold values and join materials, over the stiffness of the cell beside them. The
# iteration on Nitsche's terms converges the faster, and the greedy choice the slower, the more it
# is.
SPRINGS = 15.0
THINNEST = 0.01  # The least depth of the material beside a spring, as a share of the cell's.


@dataclass(frozen=True)
class _Points:
    """The points of a rule, just inside one material."""

    sites: Sites
    x: Tensor
    weights: np.ndarray
    normal: np.ndarray
    cell: np.ndarray
    depths: np.ndarray  # How deep the material in the cell reaches from a point on a surface.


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

    def rows(self, neurons: Neurons) -> Iterator[np.ndarray]:
        """Yield matrices with a row for each neuron. The energy of a sum is half its squares in
        all.
        """
        inside, *on_surfaces = self.terms
        for slopes in inside.roots:
            yield _rows_of([inside._replace(roots=slopes[None])], neurons)
        yield _rows_of(on_surfaces, neurons)


def _rows_of(terms: list[Term], neurons: Neurons) -> np.ndarray:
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
        domain = view.problem.domain
        rule = CutCells(domain, cells.lower, cells.upper, order)
        inside = rule.inside()
        self._inside = self._points(inside, None)
        self._volumes = np.zeros((len(cells), view.materials.count))
        np.add.at(self._volumes, (inside.box, self._inside.sites.subdomains), inside.weights)
        self._parts = list(self._on_parts(rule))

        planes = [
            rule.on_plane(axis, position)
            for axis, own in enumerate(view.materials.planes)
            for position in own
        ]
        between = CutPoints.joined([rule.between_regions(), *planes])
        self._interface = []
        if len(between.x):
            other = between._replace(normal=-between.normal, box=self._cells_beyond(between))
            self._interface = [self._points(each, domain.aside) for each in (between, other)]

    @property
    def size(self) -> int:
        """Return the number of points inside the domain."""
        return len(self._inside.x)

    def _unit(self, x: np.ndarray) -> np.ndarray:
        box = self._view.problem.box
        return (x - box.lower) / box.sides

    def _cells_beyond(self, points: CutPoints) -> np.ndarray:
        """Return the cell on the outer side of each point of a surface."""
        unit = self._unit(points.x + self._view.problem.domain.aside * points.normal)
        return np.where((found := self._cells.containing(unit)) >= 0, found, points.box)

    def _on_parts(self, rule: CutCells) -> Iterator[tuple[list[Operator], _Points]]:
        """Yield the conditions of each part of the boundary, with its points."""
        domain = self._view.problem.domain
        for part, operators in self._view.problem.require_equation().operators.items():
            points = rule.on(domain.surfaces.index(part.surface))
            if len(points.x) and (part.rivals or part.condition.where):
                unit = torch.from_numpy(self._unit(points.x).T)
                points = points.where(part.holds_at(unit, torch.from_numpy(points.normal)).numpy())
            if len(points.x):
                yield operators, self._points(points, domain.aside)

    def _points(self, points: CutPoints, aside: float | None) -> _Points:
        """Prepare points whose material is read so far `aside` from a surface, or None inside."""
        view = self._view
        inner = points.x - (aside or 0.0) * points.normal
        sites = view.sites(self._unit(points.x), self._stresses.terms, self._unit(inner))
        depths = np.zeros(0)
        if aside is not None:
            lengths = self._cells.widths[points.box] * view.problem.box.sides
            across = np.vecdot(lengths, np.square(points.normal))
            areas = np.bincount(points.box, points.weights)[points.box]
            volumes = self._volumes[points.box, sites.subdomains]
            depths = (volumes / areas).clip(THINNEST * across, across)
        weights = points.weights * view.problem.domain.swept(points.x)
        return _Points(sites, torch.from_numpy(inner), weights, points.normal, points.box, depths)

    def at(self, network: Expansion, is_strict: bool = False) -> WeakTangent:
        """Linearise the weak form at a network.

        If it `is_strict`, raise `NoEnergy` unless the boundary's terms are symmetric and positive.
        """
        inside = self._inside
        jet = self._jet(network, inside)
        stress = self._stresses.at(inside.x, jet)
        roots = square_roots(as_matrices(stress.slopes)) * np.sqrt(inside.weights)[:, None]
        loads = stress.values.reshape(len(jet), -1) * inside.weights[:, None]
        terms = [Term([(inside.sites, 1.0)], loads.T, roots.transpose(0, 2, 1), inside.cell)]

        reactions = []
        for operators, points in self._parts:
            own = self._jet(network, points)
            traction = self._stresses.traction(points.x, points.normal, own)
            conditions = self._stresses.conditions(operators, points.x, points.normal, own)
            springs = SPRINGS / _compliance(traction.slopes, points)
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
        if self._interface:
            terms.append(self._across_interface(network))

        gradient = jet[..., 1:]
        densities = np.einsum(
            "mia,miajb,mjb->m", gradient, stress.slopes[:, :, 1:, :, 1:], gradient
        )
        return WeakTangent(terms, float(inside.weights @ densities), reactions)

    def check_energy(self, network: Expansion) -> None:
        """Raise `NoEnergy` if a nonlinear stress has none at a network's values, as in a flow."""
        if not self._view.problem.traits.linear:
            jet = self._jet(network, self._inside)
            jet[..., 1:] = 0.0
            check_positive(as_matrices(self._stresses.at(self._inside.x, jet).slopes))

    def roughest_axes(self, network: Expansion) -> np.ndarray:
        """Return for each cell the axis along which a network's slope varies most within it."""
        inside = self._inside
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
        jets = [self._jet(network, points) for points in self._interface]
        tractions = []
        compliances = []
        for points, jet in zip(self._interface, jets):
            traction = self._stresses.traction(points.x, points.normal, jet)
            tractions.append(traction.values)
            compliances.append(_compliance(traction.slopes, points)[:, None])
        total = compliances[0] + compliances[1]
        mean = (compliances[0] * tractions[0] - compliances[1] * tractions[1]) / total
        force = mean - SPRINGS / total * (jets[0] - jets[1])[..., 0]
        stiffness = SPRINGS / total[..., None] * np.eye(force.shape[1])
        return self._on_surface(self._interface, force, stiffness)

    def _on_surface(self, sides: list[_Points], force: np.ndarray, stiffness: np.ndarray) -> Term:
        """Return the term of a force on a surface, which acts on a second side the other way."""
        weights = sides[0].weights
        values = tuple(term for term in self._stresses.terms if not term.order)
        signed = [
            (replace(each.sites, terms=values), sign) for each, sign in zip(sides, (1.0, -1.0))
        ]
        roots = square_roots(stiffness) * np.sqrt(weights)[:, None]
        return Term(signed, -force.T * weights, roots.transpose(0, 2, 1), sides[0].cell)

    def _jet(self, network: Expansion, points: _Points) -> np.ndarray:
        return network(points.sites).T.reshape(len(points.x), self._view.unknowns, -1)


def _compliance(slopes: np.ndarray, points: _Points) -> np.ndarray:
    """Return how far the material of a cell gives way under a unit traction with these slopes."""
    stiffnesses = np.einsum("miia,ma->mi", slopes[..., 1:], points.normal).max(1)
    return points.depths / stiffnesses.clip(1e-300)


def _is_rounding(stiffness: np.ndarray, springs: np.ndarray) -> np.ndarray:
    return np.abs(stiffness) < 1e-13 * springs[:, None, None]
