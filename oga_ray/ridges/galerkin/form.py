"""Weak forms on a quadrature: pointwise maps from (u, ∇u) to the residual fields (r₀, r₁).

The residual applied to v is Σ r₀ v + r₁·∇v over all points. Gradients are by unit-box coordinates,
and the quadrature weights and the box's size are already part of every coefficient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.kernels import passes
from oga_ray.kernels.activations import Activation
from oga_ray.kernels.points import Points, Scattered
from oga_ray.kernels.reference import Weights
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.traits import Traits
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Fields, Form, FormKey


@dataclass(frozen=True)
class BilinearForm(Weights):
    """A bilinear form, as its coefficients at each point:

    r₀ = mass u + drift·∇u + mean Σ(mean u),    r₁ = stiffness stretch ∇u + cross ∇u + codrift u.
    """

    mean: Tensor | None = None  # (points,)
    cross: Tensor | None = None  # (dim, dim, points), symmetric.

    def transposed(self) -> "BilinearForm":
        return replace(self, drift=self.codrift, codrift=self.drift)

    def apply(self, fields: Tensor, source: Tensor | None = None) -> Tensor:
        """Overwrite (u, ∇u) with (r₀ - source, r₁)."""
        across = None if self.cross is None else (self.cross * fields[1:]).sum(1)
        mean = None if self.mean is None else self.mean @ fields[0]
        passes.weigh(fields, self, source)
        if mean is not None:
            fields[0].addcmul_(self.mean, mean)  # type: ignore[arg-type]
        if across is not None:
            fields[1:].add_(across)
        return fields


@dataclass(frozen=True)
class Region:
    """The interior or a part of the boundary. Its residual is operator(u) + reaction(u) - load."""

    points: Points
    channels: int
    load: Tensor  # (1 or channels, points)
    operator: BilinearForm | None  # None where the residual does not depend on u.
    # A positive definite stand-in: the operator itself where that is definite.
    metric: BilinearForm | None
    reaction: Callable[[Tensor], Tensor] | None = None
    reaction_slope: Callable[[Tensor], Tensor] | None = None
    parts: tuple[range, ...] = ()  # If it joins several: the points of each that has a metric.
    _buffers: dict[tuple[str, int], Tensor] = field(default_factory=dict, repr=False, compare=False)

    def buffer(self, name: str, channels: int | None = None) -> Tensor:
        """Return an array for fields on these points, which is reused: allocating it anew would
        cost as much as a kernel.
        """
        key = name, channels or self.channels
        if key not in self._buffers:
            self._buffers[key] = kernels.empty_fields(self.points, key[1])
        return self._buffers[key]

    def products(
        self,
        operator: BilinearForm,
        activation: Activation,
        neurons: Tensor,
        coefficients: Tensor,
        tests: Tensor,
    ) -> Tensor:
        """Evaluate the bilinear form `operator` between one network and each neuron of `tests`."""
        fields = kernels.evaluate(
            self.points, activation, neurons, coefficients, self.buffer("work")
        )
        return kernels.pair(self.points, activation, tests, operator.apply(fields))

    def gram_row(self, activation: Activation, neurons: Tensor) -> Tensor:
        """Return the metric between the last neuron and each one."""
        metric = self.metric
        assert metric is not None
        is_fused = metric.mean is None and metric.cross is None
        row = kernels.fused_gram_row(self.points, activation, neurons, metric) if is_fused else None
        if row is None:
            return self.products(metric, activation, neurons[-1:], neurons.new_ones(1), neurons)
        return row

    def to_residual(self, fields: Tensor) -> Tensor:
        """Overwrite (u, ∇u) with the residual."""
        if self.operator is None:
            return torch.neg(self.load, out=fields)
        if self.reaction:
            source = torch.sub(self.load[0], self.reaction(fields[0]))
        else:
            source = self.load[0]
        self.operator.apply(fields, source)
        if self.load.shape[0] > 1:
            fields[1:].sub_(self.load[1:])
        return fields


def joined(parts: Sequence[Region]) -> Region:
    """Join parts of the boundary into one region of scattered points, for a device on which each
    launch counts.
    """
    channels = max(part.channels for part in parts)
    dim = parts[0].points.dim

    def table(given: list[Tensor | None], *shape: int) -> Tensor:
        zeros = (part.load.new_zeros(*shape, part.points.count) for part in parts)
        return torch.cat([zero if own is None else own for own, zero in zip(given, zeros)], dim=-1)

    def operator(given: list[BilinearForm | None]) -> BilinearForm | None:
        drifts = [own.drift if own else None for own in given]
        # Nitsche's, in both places.
        flux = table(drifts, dim) if any(drift is not None for drift in drifts) else None
        mass = table([own.mass if own else None for own in given])
        return BilinearForm(mass, drift=flux, codrift=flux) if any(given) else None

    bilinear = operator([part.operator for part in parts])
    is_definite = all(part.operator is part.metric for part in parts)
    metric = bilinear if is_definite else operator([part.metric for part in parts])
    load = table(
        [
            torch.nn.functional.pad(part.load, (0, 0, 0, channels - len(part.load)))
            for part in parts
        ],
        channels,
    )
    ends = pairwise(accumulate((part.points.count for part in parts), initial=0))
    spans = tuple(range(*both) for both, part in zip(ends, parts) if part.metric)
    points = Scattered(torch.cat([part.points.coordinates for part in parts], dim=1))
    return Region(points, channels, load, bilinear, metric, parts=spans)


BilinearForms = Sequence[BilinearForm | None]  # One for each region of a form.


class WeakForm(Form):
    """A problem on one quadrature. The interior is the first region."""

    is_pointwise = False

    def __init__(
        self, regions: list[Region], weights: Tensor, traits: Traits, key: FormKey[Form]
    ) -> None:
        self.regions = regions
        self.weights = weights
        self.traits = traits
        self.key = key
        self.device = weights.device
        self.dim = regions[0].points.dim
        self.point_count = regions[0].points.count
        self.measuring_key = key
        self.metric = [region.metric for region in regions]
        self.is_own_metric = all(r.operator is r.metric and r.reaction is None for r in regions)
        self.is_fit = regions[0].channels == 1
        self._residual_of: tuple[Tensor | None, Tensor | None] = None, None

    def evaluate(self, network: Approximation, buffer: str) -> Fields:
        """Evaluate (u, ∇u) on every region, into the named buffer."""
        weights = network.activation, network.neurons, network.coefficients
        return [
            kernels.evaluate(region.points, *weights, region.buffer(buffer))
            for region in self.regions
        ]

    def change(self, network: Approximation, earlier: Approximation) -> tuple[Fields, Fields]:
        """Return a network's fields, and their difference from an earlier one's.

        Both live in buffers.
        """
        fields = self.evaluate(network, "current")
        before = self.evaluate(earlier, "change")
        return fields, [torch.sub(now, then, out=then) for now, then in zip(fields, before)]

    def energy_difference(self, network: Approximation, other: Approximation) -> float:
        """Return the energy of a network, less that of the `other`."""
        return self.energy_change(*self.change(network, other))

    def residual(
        self,
        activation: Activation,
        neurons: Tensor,
        coefficients: Tensor,
        correction: Tensor | None = None,
    ) -> Fields:
        """Return the residual of a network, less the metric applied to the network with
        coefficients `correction`.

        It is valid until another is asked for. It is remembered for these very tensor objects, so
        callers replace coefficients and never edit them.
        """
        residual = [region.buffer("residual") for region in self.regions]
        known, known_correction = self._residual_of
        self._residual_of = (None, None)
        if known is not coefficients or not (
            known_correction is None or known_correction is correction
        ):
            known_correction = None
            for region, fields in zip(self.regions, residual):
                if region.operator is not None:
                    kernels.evaluate(region.points, activation, neurons, coefficients, fields)
                region.to_residual(fields)
        if correction is not None and known_correction is None:
            for region, fields in zip(self.regions, residual):
                if region.metric is not None:
                    part = kernels.evaluate(
                        region.points, activation, neurons, correction, region.buffer("work")
                    )
                    fields.sub_(region.metric.apply(part))
        self._residual_of = coefficients, correction
        return residual

    def pair(
        self,
        activation: Activation,
        neurons: Tensor,
        fields: Fields,
        rough: bool = False,
        among: int = 0,
    ) -> Tensor:
        parts = zip(self.regions, fields)
        return _total(
            [
                kernels.pair(region.points, activation, neurons, part, rough, among)
                for region, part in parts
            ]
        )

    def measuring_points(self, problem: Inspected) -> tuple[Points, Tensor]:
        return self.regions[0].points, self.weights

    def screens(self, activation: Activation) -> bool:
        return self.is_fit and kernels.has_rough(self.regions[0].points, activation)

    def products(
        self,
        operators: BilinearForms,
        activation: Activation,
        neurons: Tensor,
        coefficients: Tensor,
        tests: Tensor,
    ) -> Tensor:
        """Return the bilinear form of `operators`, between one network and each
        neuron of `tests`.
        """
        parts = (
            (region, operator) for region, operator in zip(self.regions, operators) if operator
        )
        return _total(
            [region.products(op, activation, neurons, coefficients, tests) for region, op in parts]
        )

    def gram_row(self, activation: Activation, neurons: Tensor) -> Tensor:
        """Return the metric between the last neuron and each one."""
        return _total(
            [region.gram_row(activation, neurons) for region in self.regions if region.metric]
        )

    def linearised(
        self, activation: Activation, neurons: Tensor, coefficients: Tensor
    ) -> BilinearForms:
        """Return the derivative of the residual at a network."""
        operators = [region.operator for region in self.regions]
        interior = self.regions[0]
        if interior.reaction_slope and interior.operator:
            u = kernels.evaluate(
                interior.points, activation, neurons, coefficients, interior.buffer("work")[:1]
            )
            operators[0] = replace(interior.operator, mass=interior.reaction_slope(u[0]))
        return operators

    def reference_operator(self) -> BilinearForms:
        """Return the equation's operator, with the metric's positive mass in place
        of the reaction.
        """
        interior = self.regions[0]
        assert interior.operator and interior.metric
        return [
            replace(interior.operator, mass=interior.metric.mass),
            *(face.operator for face in self.regions[1:]),
        ]

    def slope(self, end: Fields, change: Fields, back: float = 0.0) -> Tensor:
        """Return the residual at `end` - `back` × `change`, applied to `change`."""
        terms = [
            dot(region.to_residual(torch.sub(u, step, alpha=back, out=region.buffer("work"))), step)
            for region, u, step in zip(self.regions, end, change)
        ]
        return _total(terms)

    def energy_change(self, end: Fields, change: Fields, nodes: int = 4) -> float:
        """Return E(end) - E(end - change) as the integral of the slope, so that no large energies
        cancel.
        """
        roots, weights = np.polynomial.legendre.leggauss(1 if self.traits.linear else nodes)
        return float(
            sum(w / 2 * self.slope(end, change, (root + 1) / 2) for root, w in zip(roots, weights))
        )

    def source_size(self) -> float:
        """Estimate the dual norm that the source would have if its signs did not cancel.

        It is 0 for a fit.
        """
        interior = self.regions[0]
        if interior.metric is None or interior.metric.stiffness is None:
            return 0.0
        return float(
            interior.load.abs().sum()
            / (interior.metric.mass + interior.metric.stiffness).sum().sqrt()
        )

    def norm_squared(self, fields: Fields) -> float:
        """Return ‖u‖² in the metric, from the fields of u."""
        parts = [
            (r.metric, r.buffer("work"), part) for r, part in zip(self.regions, fields) if r.metric
        ]
        return float(sum(dot(metric.apply(work.copy_(part)), part) for metric, work, part in parts))

    def variation_squared(self, fields: Fields) -> float:
        """Return ‖u - mean(u)‖² in the metric, from the fields of u."""
        mean = fields[0][0] @ self.weights / self.weights.sum()
        return self.norm_squared([torch.cat([part[:1] - mean, part[1:]]) for part in fields])


def score_gradients(
    form: WeakForm, activation: Activation, neurons: Tensor, residual: Fields
) -> Tensor:
    """Return the derivatives of Σ r₀ σ + σ' w·r₁ by (w, b), with shape (neurons, dim + 1).

    By w_j it is Σ x_j (r₀ σ' + σ'' w·r₁) + σ' r₁_j, which is `pair` again, with the activation σ'.
    """
    factor, derivative = activation.derivative()
    total = torch.zeros_like(neurons)
    for region, fields in zip(form.regions, residual):
        points = region.points
        total[:, -1] += kernels.pair(points, derivative, neurons, fields)
        for axis, x in enumerate(points.coordinates):
            total[:, axis] += kernels.pair(
                points, derivative, neurons, torch.mul(fields, x, out=region.buffer("work"))
            )
            if region.channels > 1:
                total[:, axis] += kernels.pair(points, derivative, neurons, fields[1 + axis, None])
    return factor * total


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def dot(a: Tensor, b: Tensor) -> Tensor:
    return a.reshape(-1) @ b.reshape(-1)
