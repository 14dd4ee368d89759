"""Measurements on points that the solver never trains on."""

import math
from dataclasses import dataclass

import torch

from oga_ray import kernels
from oga_ray.estimates import Estimate
from oga_ray.estimates.estimate import share
from oga_ray.forms.weak import WeakForm
from oga_ray.kernels import passes
from oga_ray.kernels.activations import Relu
from oga_ray.problems.fields import sample
from oga_ray.settings import Rule
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.span import Span
from oga_ray.solver.workspace import Workspace

GAP_LIMIT = 0.05  # Low, as the share grows quickly with n: the run should notice before its error suffers.
LEAST_SIZE_TO_COMPARE = 16  # Smaller networks can stand still for a doubling.
SETTLED = 1e-5  # In the energy norm. The L² error is then near the square root of rounding.
INCONSISTENCY_LIMIT = 0.02  # Above the quadrature error of a true solution with a jump in its data.
FAIR_PART = 0.3  # Taking out an independent part of this size lowers the error by 5%.
CLEARLY_BETTER = 4  # A factor between two estimates that their own errors do not explain.
ERROR_NOISE = 1.01  # A later fit counts as worse only beyond this factor.


@dataclass
class Checkpoint:
    network: Approximation
    row: dict[str, float]
    is_settled: bool = False  # The last doubling changed the network by less than SETTLED, relatively.
    estimate: Estimate | None = None  # Of an equation's error.

    @property
    def is_exploited(self) -> bool:
        return self.row.get("quadrature_gap", 0) > GAP_LIMIT

    @property
    def suffers(self) -> bool:
        """Whether what has fitted the quadrature is a fair part of the error. In a stalled run it is not."""
        if not (self.is_exploited and self.estimate):
            return self.is_exploited
        return self.row["quadrature_gap"] ** 0.5 * self.row["indicator"] > FAIR_PART * self.estimate.error

    @property
    def accuracy(self) -> float:
        """The L² error, or else its estimate."""
        return self.row.get("l2_error", self.estimate.error if self.estimate else math.inf)

    def meets(self, tolerance: float) -> bool:
        """An estimate must do so in the user's units and as a share of the solution, and raise no warning."""
        if "l2_error" in self.row or self.estimate is None:
            return self.accuracy <= tolerance
        return self.estimate.is_good and max(self.estimate.error, self.estimate.relative) <= tolerance


class Monitor:
    def __init__(self, workspace: Workspace, form: WeakForm) -> None:
        self.workspace, self.form = workspace, form
        self.checkpoints: list[Checkpoint] = []
        self.warnings: list[str] = []

    def warm_up(self, training: WeakForm, zero: Approximation, most_neurons: int) -> None:
        """Load the kernels and the exact solution, which would otherwise count as the steps' time."""
        ones = zero.neurons.new_ones
        probe = Approximation(zero.activation, ones(1, zero.neurons.shape[1]), ones(1))
        training.pair(probe.activation, probe.neurons, probe.residual(training), training.is_fit, most_neurons)
        probe.fields(training, "current")
        Span(training, probe.activation, zero.neurons).direction(probe.neurons)
        self._errors(probe)
        if (defect := self._inconsistency()) > INCONSISTENCY_LIMIT:
            self.warnings.append(
                f"`exact` does not solve the stated problem (relative defect {defect:.2g}), so the errors do not "
                "measure the solver: check the source, the outward normals and the flux across jumps"
            )

    def measure(self, training: WeakForm, network: Approximation, tests_gap: bool, nested: bool) -> Checkpoint:
        """`nested`: the network is a Galerkin solution whose span holds the earlier networks."""
        row = {"n": len(network), "points": training.regions[0].points.count, **self._errors(network)}
        if training.traits.convex:
            fields = network.fields(training, "current")
            row["energy"] = training.energy_change(fields, fields, nodes=12)
        is_settled = False
        half = self.half_of(network)
        if half and len(network) >= LEAST_SIZE_TO_COMPARE and (tests_gap or not training.is_fit):
            fields, change = network.change_from(half, self.form)
            if not training.is_fit:
                row["indicator"] = math.sqrt(float(change[0][0].square() @ self.form.weights))
            # The residual applied to the change δ should be the same here as on the training points. The
            # difference, over ‖δ‖², is the share of the last doubling's progress that fitted the quadrature.
            size = self.form.norm_squared(change) if tests_gap else 0
            whole = self.form.norm_squared(fields) if tests_gap else 0
            is_settled = size < SETTLED**2 * whole
            if size > 1e-22 * whole:  # A smaller change is rounding.
                # A stalled fit makes next to no progress, and then its error is the fairer scale.
                scale = max(size, row["l2_error"] ** 2) if training.is_fit else size
                trained = 0.0 if nested else float(training.slope(*network.change_from(half, training)))
                gap = (float(self.form.slope(fields, change)) - trained) / scale
                # Rules that do not resolve an equation's data disagree in either direction.
                row["quadrature_gap"] = gap if training.is_fit else abs(gap)
        return Checkpoint(network, row, is_settled)

    def estimated(self, checkpoint: Checkpoint, planned: int) -> Checkpoint:
        """The checkpoint, now with its estimate. A fit's comes with its error."""
        if not self.form.is_fit and checkpoint.estimate is None:
            network = checkpoint.network.to(torch.device("cpu"))
            estimate = self.workspace.estimator(planned)(network.activation, network.neurons, network.coefficients)
            checkpoint.estimate, checkpoint.row["estimated_error"] = estimate, estimate.relative
        return checkpoint

    def half_of(self, network: Approximation) -> Approximation | None:
        """The last recorded network with at most half as many neurons."""
        return next((c.network for c in reversed(self.checkpoints) if 2 * len(c.network) <= len(network)), None)

    def forget_beyond(self, size: int) -> None:
        self.checkpoints = [checkpoint for checkpoint in self.checkpoints if len(checkpoint.network) <= size]

    def accept(self, checkpoint: Checkpoint) -> None:
        self.forget_beyond(len(checkpoint.network) - 1)
        self.checkpoints.append(checkpoint)

    def doubts(self, best: Checkpoint, rule: Rule) -> list[str]:
        doubts = []
        if exploited := [len(c.network) for c in self.checkpoints if c.suffers]:
            cause = "the samples' noise" if self.workspace.problem.samples else f"the quadrature {rule}"
            doubts.append(f"by n = {exploited[0]} the network has begun to fit {cause}: use more points")
        # At the limit of precision, it is no news that an equation's last neurons bring nothing.
        if best is not self.checkpoints[-1] and (exploited or self.form.is_fit):
            doubts.append(
                f"the network of n = {len(best.network)} is returned: later ones are worse on independent points"
            )
        return doubts

    def best(self, at_precision_limit: bool, planned: int) -> Checkpoint:
        """The last checkpoint, unless the problem's data say that an earlier one is better.

        At the limit, the last few neurons can fit the quadrature, and be too few for the gap to show it.
        """
        best = last = self.checkpoints[-1]
        if self.form.is_fit:
            least = min(self.checkpoints, key=lambda checkpoint: checkpoint.accuracy)
            # Under a floor of noise, a hundredth of the held-out error can be most of the network's own.
            slack = 1.0 if self.workspace.problem.samples else ERROR_NOISE
            return last if last.accuracy <= slack * least.accuracy else least
        if self.form.traits.convex and (at_precision_limit or any(c.is_exploited for c in self.checkpoints)):
            for earlier in reversed(self.checkpoints[:-1]):
                if not best.network.energy_above(earlier.network, self.form) <= 0:
                    best = earlier
        # The energy misleads where Nitsche's form is indefinite, and some equations have none.
        self.estimated(best, planned)
        recent = [c for c in self.checkpoints if 2 * len(c.network) >= len(last.network)]
        if 2 * last.row["estimated_error"] > recent[0].row.get("estimated_error", math.inf):  # A setback, or a stall.
            for checkpoint in recent[-4:]:
                self.estimated(checkpoint, planned)
        rivals = [c for c in self.checkpoints if c.estimate and c.estimate.is_good]
        rival = min(rivals, key=lambda checkpoint: checkpoint.row["estimated_error"], default=best)
        return rival if CLEARLY_BETTER * rival.row["estimated_error"] < best.row["estimated_error"] else best

    def _errors(self, network: Approximation) -> dict[str, float]:
        """Absolute errors in the user's units, as far as the problem allows."""
        truth, interior = self.workspace.truth(), self.form.regions[0]
        if truth is None:
            return {}
        if network.activation == Relu(0):
            truth = truth[:1]
        fields = interior.buffer("work", len(truth))
        kernels.evaluate(interior.points, network.activation, network.neurons, network.coefficients, fields)
        factors = [1.0, *(1 / side for side in self.workspace.problem.box.sides)][: len(truth)]
        value, *partials = passes.distances(truth, fields, factors, self.form.weights)
        gradient = {"h1_error": math.hypot(*partials), "h1_axis_sum": sum(partials)} if partials else {}
        relative = {"estimated_error": share(value, self._target_norm(truth))} if self.form.is_fit else {}
        return {"l2_error": value, **gradient, **relative}

    def _target_norm(self, truth: torch.Tensor) -> float:
        return math.sqrt(float(truth[0] @ self.form.regions[0].load[0]))

    def _inconsistency(self) -> float:
        """How badly the exact solution fails the equation, from 0 to 1, tested with powers of each coordinate."""
        problem, truth = self.workspace.problem, self.workspace.truth()
        if problem.exact is None or problem.equation is None or truth is None:
            return 0.0
        sides = truth.new_tensor(problem.box.sides)[:, None]
        sums, sizes = truth.new_zeros(2, 3, problem.box.dim)
        for region in self.form.regions:
            x = region.points.coordinates
            if region is self.form.regions[0]:
                fields = region.buffer("work").copy_(truth)
            else:
                fields = sample(problem.exact.with_gradient, problem.box.from_unit(x))[: region.channels]
            if region.channels > 1:
                fields[1:] *= sides
            residual = region.to_residual(fields)
            if region is self.form.regions[0]:
                # Terms that cancel set the scale too, or a constant solution would leave only rounding.
                sizes += region.load.abs().sum() + 1e-6 * region.metric.stiffness @ truth[0].abs()  # type: ignore[union-attr,operator]
            for axis, coordinate in enumerate(x):
                for power in range(3):
                    terms = [residual[0] * coordinate**power]
                    if power and region.channels > 1:
                        terms.append(power * residual[1 + axis] * coordinate ** (power - 1))
                    sums[power, axis] += sum(term.sum() for term in terms)
                    sizes[power, axis] += sum(term.abs().sum() for term in terms)
        return float((sums.abs().max() / sizes.max()).nan_to_num(0.0))
