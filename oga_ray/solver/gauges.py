"""How each form tells progress from a mere fit to its own points."""

import math
from dataclasses import dataclass, field

from oga_ray.forms.assembly import assemble
from oga_ray.forms.protocol import Role
from oga_ray.forms.residual import ResidualForm
from oga_ray.forms.rules import MAX_GAUSS_DIM, measuring_rule
from oga_ray.forms.weak import WeakForm
from oga_ray.settings import Rule
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.intercept import is_intercept
from oga_ray.solver.least_squares import misfit_of
from oga_ray.solver.span import Span
from oga_ray.solver.truth import exact_fields, inconsistency
from oga_ray.solver.workspace import AnyForm, Workspace

GAP_LIMIT = 0.05  # Low, as the share grows quickly with n: the run should notice before its error suffers.
RESIDUAL_GAP_LIMIT = 0.95  # The residual is then over four times as large between the rows as on them.
LEAST_SIZE_TO_COMPARE = 16  # Smaller networks can stand still for a doubling.
CONVERGED = 1e-5  # In the energy norm. The L² error is then near the square root of rounding.
CHECKED_POINTS = 1 << 12  # Beyond 3D. Enough for an inconsistency of a percent.


@dataclass
class Reading:
    row: dict[str, float] = field(default_factory=dict)
    overfits: bool = False  # The network fits the errors of its points.
    has_converged: bool = False  # The last doubling changed the network by less than SETTLED, relatively.


@dataclass(frozen=True)
class Comparison:
    """What a checkpoint is measured against."""

    half: Approximation | None  # The network of half the size.
    tests_gap: bool
    nested: bool  # The network is a Galerkin solution whose span holds the earlier networks.
    l2_error: float  # Of a fit.


@dataclass(frozen=True)
class WeakGauge:
    form: WeakForm  # On independent points.

    def warm_up(self, training: WeakForm, probe: Approximation, most_neurons: int) -> None:
        training.pair(probe.activation, probe.neurons, probe.residual(training), training.is_fit, most_neurons)
        probe.fields(training, "current")
        Span(training, probe.activation, probe.neurons[:0]).direction(probe.neurons)

    def inconsistency(self, workspace: Workspace) -> float:
        truth = workspace.truth()
        assert truth is not None
        return inconsistency(workspace.problem, self.form, truth.fields)

    def read(self, training: WeakForm, network: Approximation, against: Comparison) -> Reading:
        reading, half = Reading(), against.half
        if training.traits.convex:
            fields = network.fields(training, "current")
            reading.row["energy"] = training.energy_change(fields, fields, nodes=12)
        if not (half and len(network) >= LEAST_SIZE_TO_COMPARE and (against.tests_gap or not training.is_fit)):
            return reading
        fields, change = network.change_from(half, self.form)
        if not training.is_fit:
            reading.row["indicator"] = math.sqrt(float(change[0][0].square() @ self.form.weights))
        if not against.tests_gap:
            return reading
        # The residual applied to the change δ should be the same here as on the training points. The
        # difference, over ‖δ‖², is the share of the last doubling's progress that fitted the quadrature.
        size, whole = self.form.norm_squared(change), self.form.norm_squared(fields)
        varying = self.form.variation_squared(fields) if is_intercept(network.neurons[:1]) else whole
        reading.has_converged = size < CONVERGED**2 * varying
        if size > 1e-22 * whole:  # A smaller change is rounding.
            # A stalled fit makes next to no progress, and then its error is the fairer scale.
            scale = max(size, against.l2_error**2) if training.is_fit else size
            trained = 0.0 if against.nested else float(training.slope(*network.change_from(half, training)))
            gap = (float(self.form.slope(fields, change)) - trained) / scale
            # Rules that do not resolve an equation's data disagree in either direction.
            reading.row["quadrature_gap"] = gap if training.is_fit else abs(gap)
            reading.overfits = reading.row["quadrature_gap"] > GAP_LIMIT
        return reading

    def is_no_worse(self, network: Approximation, other: Approximation) -> bool:
        return not self.form.traits.convex or network.energy_above(other, self.form) <= 0


@dataclass(frozen=True)
class ResidualGauge:
    form: ResidualForm

    def warm_up(self, training: ResidualForm, probe: Approximation, most_neurons: int) -> None:
        probe.residual(training)

    def inconsistency(self, workspace: Workspace) -> float:
        """In the weak sense, which alone sees a kink in `exact`."""
        problem, dim = workspace.problem, self.form.dim
        rule = Rule(CHECKED_POINTS) if dim > MAX_GAUSS_DIM else measuring_rule(dim, self.form.rule)
        weak = assemble(problem, rule, workspace.device, Role.INDEPENDENT)
        return inconsistency(problem, weak, exact_fields(problem, weak.regions[0].points, weak.weights))

    def read(self, training: ResidualForm, network: Approximation, against: Comparison) -> Reading:
        """The gap is the share of the squared residual that the training rows do not see."""
        if not against.tests_gap:
            return Reading()
        fresh = misfit_of(network, self.form)
        gap = 1 - (misfit_of(network, training) / fresh) ** 2 if 0 < fresh < math.inf else float(fresh > 0)
        return Reading({"quadrature_gap": gap}, gap > RESIDUAL_GAP_LIMIT)

    def is_no_worse(self, network: Approximation, other: Approximation) -> bool:
        return misfit_of(network, self.form) <= misfit_of(other, self.form)


def gauge_for(form: AnyForm) -> WeakGauge | ResidualGauge:
    return WeakGauge(form) if isinstance(form, WeakForm) else ResidualGauge(form)
