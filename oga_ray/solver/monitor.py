"""Measurements on points that the solver never trains on."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from oga_ray.estimates.estimate import WARNING_LEVEL, Estimate
from oga_ray.forms.residual import ResidualForm
from oga_ray.forms.rules import MAX_GAUSS_DIM
from oga_ray.settings import Rule
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.gauges import Comparison, gauge_for
from oga_ray.solver.intercept import LARGE_OFFSET
from oga_ray.solver.truth import pointwise_inconsistency
from oga_ray.solver.workspace import AnyForm, Workspace

INCONSISTENCY_LIMIT = 0.02  # Above the quadrature error of a true solution with a jump in its data.
FAIR_PART = 0.3  # Taking out an independent part of this size lowers the error by 5%.
CLEARLY_BETTER = 4  # A factor between two estimates that their own errors do not explain.
ERROR_NOISE = 1.01  # A later fit counts as worse only beyond this factor.


@dataclass
class Checkpoint:
    network: Approximation
    row: dict[str, float]
    overfits: bool = False  # These two are those of a `Reading`.
    has_converged: bool = False
    estimate: Estimate | None = None  # Of an equation's error.
    rounding_share: float = 0.0  # Of the error, from the move to the user's coordinates.

    @property
    def is_harmed_by_overfitting(self) -> bool:
        """Whether what has fitted the quadrature is a fair part of the error. In a stalled run it is not."""
        if not (self.overfits and self.estimate):
            return self.overfits
        return self.row["quadrature_gap"] ** 0.5 * self.row["indicator"] > FAIR_PART * self.estimate.error

    @property
    def has_large_offset(self) -> bool:
        return self.row.get("centred_error", 0.0) > LARGE_OFFSET * self.row.get("estimated_error", 0.0)

    @property
    def accuracy(self) -> float:
        """To show progress by: the L² error, or else its estimate."""
        return self.row.get("l2_error", self.estimate.error if self.estimate else math.inf)

    def shortfall(self, tolerance: float) -> float:
        """A fit's error over the tolerance. An estimate counts in the user's units, and as a share of the solution."""
        if self.estimate is None:
            return self.row["l2_error"] / tolerance
        return max(self.estimate.error, self.estimate.relative) / tolerance

    def meets(self, tolerance: float) -> bool:
        """An estimate must raise no warning either."""
        return (self.estimate is None or self.estimate.is_good) and self.shortfall(tolerance) <= 1


class Monitor:
    def __init__(self, workspace: Workspace, form: AnyForm) -> None:
        self.workspace, self.form = workspace, form
        self.checkpoints: list[Checkpoint] = []
        self.warnings: list[str] = []

    def warm_up(self, training: Any, zero: Approximation, most_neurons: int) -> None:
        """Load the kernels and the exact solution, which would otherwise count as the steps' time."""
        ones = zero.neurons.new_ones
        probe = Approximation(zero.activation, ones(1, zero.neurons.shape[1]), ones(1))
        gauge, problem = gauge_for(self.form), self.workspace.problem
        gauge.warm_up(training, probe, most_neurons)
        self._errors(probe)
        if not (problem.exact and problem.equation):
            return
        # Beyond 3D, the rules of a domain that is no box are too rough to tell.
        is_weak = problem.is_plain or (problem.elliptic and problem.box.dim <= MAX_GAUSS_DIM)
        defect = gauge.inconsistency(self.workspace) if is_weak else pointwise_inconsistency(problem)
        if defect > INCONSISTENCY_LIMIT:
            self.warnings.append(
                f"`exact` does not solve the stated problem (relative defect {defect:.2g}), so the errors do not "
                "measure the solver: check the source, the outward normals and the flux across jumps"
            )

    def measure(self, training: Any, network: Approximation, tests_gap: bool, nested: bool) -> Checkpoint:
        """`training` is a form of the same kind as the independent one."""
        row = {"n": len(network), "points": training.point_count, **self._errors(network)}
        against = Comparison(self.half_of(network), tests_gap, nested, row["l2_error"] if self.form.is_fit else 0.0)
        reading = gauge_for(self.form).read(training, network, against)
        return Checkpoint(network, row | reading.row, reading.overfits, reading.has_converged)

    def estimated(self, checkpoint: Checkpoint, planned: int) -> Checkpoint:
        """The checkpoint, now with its estimate. A fit's comes with its error."""
        if not self.form.is_fit and checkpoint.estimate is None:
            network = checkpoint.network.to(torch.device("cpu"))
            estimate = self.workspace.estimator(planned)(network.activation, network.neurons, network.coefficients)
            checkpoint.estimate = estimate
            checkpoint.row |= {"estimated_error": estimate.relative, "centred_error": estimate.centred}
        return checkpoint

    def shortfall(self, tolerance: float | None) -> tuple[Approximation, float] | None:
        """The last network that misses the tolerance by a known factor, and that factor."""
        if tolerance and self.checkpoints and 1 < (factor := self.checkpoints[-1].shortfall(tolerance)) < math.inf:
            return self.checkpoints[-1].network, factor
        return None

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
        if isinstance(self.form, ResidualForm):  # Its rows are drawn anew at each doubling, so the past is no matter.
            overfitted = [len(best.network)] * (best.overfits and best.row["centred_error"] > WARNING_LEVEL)
        else:
            overfitted = [len(c.network) for c in self.checkpoints if c.is_harmed_by_overfitting]
        if overfitted:
            cause = "the samples' noise" if self.workspace.problem.samples else f"the quadrature {rule}"
            doubts.append(f"by n = {overfitted[0]} the network has begun to fit {cause}: use more points")
        # At the limit of precision, it is no news that an equation's last neurons bring nothing.
        if best is not self.checkpoints[-1] and (overfitted or self.form.is_fit):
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
            least = min(self.checkpoints, key=lambda checkpoint: checkpoint.row["l2_error"])
            # Under a floor of noise, a hundredth of the held-out error can be most of the network's own.
            slack = 1.0 if self.workspace.problem.samples else ERROR_NOISE
            return last if last.row["l2_error"] <= slack * least.row["l2_error"] else least
        if at_precision_limit or any(c.overfits for c in self.checkpoints):
            for earlier in reversed(self.checkpoints[:-1]):
                if not gauge_for(self.form).is_no_worse(best.network, earlier.network):
                    best = earlier
        # The energy misleads where Nitsche's form is indefinite, and some equations have none.
        self.estimated(best, planned)
        recent = [c for c in self.checkpoints if 2 * len(c.network) >= len(last.network)]
        if 2 * last.row["estimated_error"] > recent[0].row.get("estimated_error", math.inf):  # A setback, or a stall.
            for checkpoint in recent[-4:]:
                self.estimated(checkpoint, planned)
        rivals = [c for c in self.checkpoints if c.estimate and c.estimate.is_trusted]
        rivals = [c for c in rivals if c.row["estimated_error"] <= WARNING_LEVEL]
        rival = min(rivals, key=lambda checkpoint: checkpoint.row["estimated_error"], default=best)
        return rival if CLEARLY_BETTER * rival.row["estimated_error"] < best.row["estimated_error"] else best

    def _errors(self, network: Approximation) -> dict[str, float]:
        truth = self.workspace.truth()
        return truth.errors(network) if truth else {}
