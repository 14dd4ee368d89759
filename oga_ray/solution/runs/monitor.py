"""A run's checkpoints: measurements on points that the solver never trains on, and the choice of
the best one.
"""

import math

from oga_ray.ridges.estimates.estimate import WARNING_LEVEL
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.discretisation import Comparison, Discretisation
from oga_ray.ridges.greedy.form import Form
from oga_ray.settings import Rule
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.assessment.checkpoint import Checkpoint

CLEARLY_BETTER = 4  # A factor between two estimates that their own errors do not explain.
FAR = 4  # A checkpoint is not estimated if its residual foretells so many times the tolerance.
ERROR_NOISE = 1.01  # A later fit counts as worse only beyond this factor.
# Below this share of the target, which of two fits is the better depends on the processor.
ROUNDING = 1e-12


class Monitor:
    """Makes and keeps the checkpoints of one run."""

    def __init__(
        self, discretisation: Discretisation[Form], assessor: Assessor, form: Form, is_centred: bool
    ) -> None:
        """Measure on `form`, which is on the independent points.

        `is_centred` is passed on to the checkpoints.
        """
        self._is_centred = is_centred
        self._discretisation = discretisation
        self._assessor = assessor
        self.form = form
        self.checkpoints: list[Checkpoint] = []

    def warm_up(self, training: Form, zero: Approximation) -> None:
        """Load the kernels and the exact solution, which would otherwise count as
        the steps' time.
        """
        probe = Approximation(
            zero.activation, zero.neurons.new_ones(1, training.dim + 1), zero.neurons.new_ones(1)
        )
        self._discretisation.warm_up(training, probe)
        self._assessor.errors(probe, self.form)

    def measure(
        self, training: Form, network: Approximation, tests_gap: bool, nested: bool
    ) -> Checkpoint:
        """Make a checkpoint without an estimate. `Comparison` explains the two flags."""
        row = {
            "n": len(network),
            "points": training.point_count,
            **self._assessor.errors(network, self.form),
        }
        against = Comparison(
            self.half_of(network), tests_gap, nested, row["l2_error"] if self.form.is_fit else 0.0
        )
        reading = self._discretisation.validation(self.form).read(training, network, against)
        return Checkpoint(
            network,
            row | reading.row,
            reading.overfits,
            reading.has_converged,
            is_centred=self._is_centred,
        )

    def estimated(self, checkpoint: Checkpoint, planned: int) -> Checkpoint:
        """Return the checkpoint, now with its estimate, by an estimator for up to `planned`
        neurons.

        A fit needs none.
        """
        if not self.form.is_fit and checkpoint.estimate is None:
            checkpoint.estimate = estimate = self._assessor.estimate(
                checkpoint.network, self.form, planned
            )
            checkpoint.row |= {
                "estimated_error": estimate.relative,
                "centred_error": estimate.centred,
            }
        return checkpoint

    def shortfall(self, tolerance: float | None) -> tuple[Approximation, float] | None:
        """Return the last network that misses the tolerance by a known factor, and that factor."""
        if (
            tolerance
            and (last := self._last_known)
            and 1 < (factor := last.shortfall(tolerance)) < math.inf
        ):
            return last.network, factor
        return None

    def knows_error(self, checkpoint: Checkpoint) -> bool:
        """Return whether it has been measured, as a fit's always is, or else estimated."""
        return self.form.is_fit or checkpoint.estimate is not None

    @property
    def _last_known(self) -> Checkpoint | None:
        return next(filter(self.knows_error, reversed(self.checkpoints)), None)

    def may_meet(self, checkpoint: Checkpoint, tolerance: float | None) -> bool:
        """Return whether to test a checkpoint against the tolerance.

        An estimate can cost more than the steps between two.
        """
        if (
            not tolerance
            or self.form.is_fit
            or not ((last := self._last_known) and last.misfit and checkpoint.misfit)
        ):
            return bool(tolerance)
        return not FAR < last.shortfall(tolerance) * checkpoint.misfit / last.misfit < math.inf

    def half_of(self, network: Approximation) -> Approximation | None:
        """Return the last recorded network with at most half as many neurons."""
        return next(
            (c.network for c in reversed(self.checkpoints) if 2 * len(c.network) <= len(network)),
            None,
        )

    def forget_beyond(self, size: int) -> None:
        """Drop the checkpoints with more than so many neurons."""
        self.checkpoints = [
            checkpoint for checkpoint in self.checkpoints if len(checkpoint.network) <= size
        ]

    def accept(self, checkpoint: Checkpoint) -> None:
        """Keep a checkpoint, in place of any with as many neurons or more."""
        self.forget_beyond(len(checkpoint.network) - 1)
        self.checkpoints.append(checkpoint)

    def doubts(self, best: Checkpoint, rule: Rule) -> list[str]:
        """Return warnings that the network has overfitted its points, or that an earlier network is
        returned.
        """
        doubts = []
        if not self._discretisation.keeps_points:  # Then the past is no matter.
            if best.overfits and best.row["centred_error"] > WARNING_LEVEL:
                overfitted = [len(best.network)]
            else:
                overfitted = []
        else:
            overfitted = [len(c.network) for c in self.checkpoints if c.is_harmed_by_overfitting]
        if overfitted:
            if self._discretisation.problem.samples:
                cause = "the samples' noise"
            else:
                cause = f"the quadrature {rule}"
            doubts.append(
                f"by n = {overfitted[0]} the network has begun to fit {cause}: use more points"
            )
        # At the limit of precision, it is no news that an equation's last neurons bring nothing.
        last = self.checkpoints[-1]
        is_worse_fit = self.form.is_fit and last.row["estimated_error"] > ROUNDING
        if best is not last and (overfitted or is_worse_fit):
            size = len(best.network)
            doubts.append(
                f"the network of n = {size} is returned: later ones are worse on independent points"
            )
        return doubts

    def best(self, at_precision_limit: bool, planned: int) -> Checkpoint:
        """Return the last checkpoint, unless the problem's data say that an earlier one is better.

        At the limit, the last few neurons can fit the quadrature, and be too few for the gap to
        show it.
        """
        best = last = self.checkpoints[-1]
        if self.form.is_fit:
            least = min(self.checkpoints, key=lambda checkpoint: checkpoint.row["l2_error"])
            # Under a floor of noise, a hundredth of the held-out error can be most of the network's
            # own.
            slack = 1.0 if self._discretisation.problem.samples else ERROR_NOISE
            return last if last.row["l2_error"] <= slack * least.row["l2_error"] else least
        if at_precision_limit or any(c.overfits for c in self.checkpoints):
            for earlier in reversed(self.checkpoints[:-1]):
                if not self._discretisation.validation(self.form).is_no_worse(
                    best.network, earlier.network
                ):
                    best = earlier
        # The energy misleads where Nitsche's form is indefinite, and some equations have none.
        self.estimated(best, planned)
        recent = [c for c in self.checkpoints if 2 * len(c.network) >= len(last.network)]
        # A setback, or a stall.
        if 2 * last.row["estimated_error"] > recent[0].row.get("estimated_error", math.inf):
            for checkpoint in recent[-4:]:
                self.estimated(checkpoint, planned)
        rivals = [c for c in self.checkpoints if c.estimate and c.estimate.is_trusted]
        rivals = [c for c in rivals if c.row["estimated_error"] <= WARNING_LEVEL]
        rival = min(rivals, key=lambda checkpoint: checkpoint.row["estimated_error"], default=best)
        if CLEARLY_BETTER * rival.row["estimated_error"] < best.row["estimated_error"]:
            return rival
        return best
