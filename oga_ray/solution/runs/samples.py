"""A fit to samples: a run of ridges on a part of the rows, and unless that is safe a regularised
one on all of them.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from oga_ray.kernels.network import Network
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.ridges.estimates.estimate import share
from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import Form
from oga_ray.ridges.greedy.search import Search
from oga_ray.ridges.greedy.update import Stop
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.ridges.regression.prior import Regularised, misfit
from oga_ray.ridges.regression.study import SampleSurvey
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.assessment.checkpoint import Checkpoint
from oga_ray.solution.assessment.diagnostics import sample_diagnostics
from oga_ray.solution.assessment.last_check import returned
from oga_ray.solution.assessment.reference import sample_sizes
from oga_ray.solution.runs.ridges import RidgeRun
from oga_ray.solution.runs.run import Outcome, Row, Run, Status

# The fewest distinct rows that a trial holds out. On fewer, a network may beat kriging by chance.
LEAST_HELD_OUT = 4
# This, over the root of the number of held-out groups, is the logarithm of a ratio of errors that
# chance explains.
LUCK = 4
PATIENT_SIZE = 64  # From this size on, two doublings without progress end a run.
PROGRESS = 0.97  # Two doublings make no progress if they leave more than this share of the error.
ROOM = 1.25  # The size of the network on all rows, over that of the trial.


class SampleRun(Run):
    """A fit to samples, in up to two runs of ridges.

    The trial is plain least squares, judged on held-out rows or groups. `Prior` explains the final
    run.
    """

    def __init__(
        self,
        discretisation: Discretisation[Form],
        workspace: Workspace,
        study: SampleSurvey,
        is_auto: bool,
    ) -> None:
        """Begin the fit. With `is_auto` the tolerance is on the centred error, and `neurons` is
        only a cap.
        """
        super().__init__(discretisation.problem, discretisation.settings)
        self._discretisation = discretisation
        self._workspace = workspace
        self._study = study
        self._is_auto = is_auto
        self._final: Regularised | None = None
        # By size, if the trial has beaten kriging.
        self._trial_errors: list[tuple[int, float]] = []
        # The checkpoints of the current run, with their errors.
        self._rows: list[tuple[Checkpoint, Row]] = []
        design = study.design
        self._grouping = study.prior.grouping.name if study.needs_prior else design.rows.name
        is_random = self._grouping == design.rows.name
        if is_random:
            held_out = design.random_split
        else:
            held_out = study.prior.grouping.split(design.samples.held_out.mean())
        if study.needs_prior and held_out[study.prior.rows].sum() < LEAST_HELD_OUT:
            self._start_final()
        else:
            self._start(
                replace(design.samples, held_out=held_out),
                self.settings.tolerance,
                self.settings.neurons,
            )

    def _start(self, samples: Samples, tolerance: float | None, neurons: int) -> None:
        workspace = self._workspace.on(samples)
        settings = replace(self.settings, tolerance=tolerance, neurons=neurons)
        discretisation = replace(self._discretisation, problem=workspace.problem, settings=settings)
        is_centred = self._is_auto and not self._final
        self._run = RidgeRun(discretisation, workspace, Assessor(workspace.problem), is_centred)

    def _start_final(self, winner: Checkpoint | None = None) -> None:
        """Begin the run on all rows. `winner` is the trial's best checkpoint, if that has beaten
        kriging.
        """
        prior = self._study.prior
        neurons = self.settings.neurons
        if winner:
            self._final = prior.beside_rows(min(winner.row["l2_error"], prior.row_error))
            if prior.has_all_rows:
                neurons = min(neurons, math.ceil(ROOM * len(winner.network)))
        else:
            if prior.has_all_rows:
                self._final = prior.smoothed(neurons)
            else:
                self._final = prior.beside_rows(prior.row_error)
        self._start(self._final.samples, self._final.goal or None, neurons)

    @property
    def device(self) -> torch.device:
        return self._workspace.device

    def _advance(self, search: Search) -> None:
        run = self._run
        study = self._study
        if not run.stop:
            before = next(reversed(run.monitor.checkpoints), None)
            run.step(search)
            is_new = next(reversed(run.monitor.checkpoints), before) is not before
            if is_new and not run.stop and (stop := self._ending()):
                run.interrupt(stop)
        self._rows = [(each, self._row(each)) for each in run.monitor.checkpoints]
        if not run.stop:
            return
        if not self._final and run.stop != Stop.INTERRUPTED and study.needs_prior:
            self._judge_trial()
        if self._run.stop:
            self._finish()

    def _judge_trial(self) -> None:
        """Keep the trial if it clearly beats kriging and its held-out rows stand for the box.

        Else begin the final run.
        """
        run = self._run
        prior = self._study.prior
        assert run.problem.samples is not None
        held_out = run.problem.samples.held_out
        own, kriged = prior.compare(self._network(run.best), held_out)
        if prior.has_all_rows:
            luck = math.exp(LUCK / math.sqrt(len(np.unique(prior.grouping.labels[held_out]))))
        else:
            luck = 1
        if luck * own >= kriged:
            self._start_final()
        elif not self._study.design.is_scattered:
            # The other groups, than those that were held out.
            harder = max(1.0, prior.error / kriged)
            self._trial_errors = [
                (len(each.network), harder * each.row["l2_error"])
                for each in run.monitor.checkpoints
            ]
            self._start_final(run.best)

    def _ending(self) -> Stop | None:
        """Return a reason to stop at a new checkpoint that the run of ridges does not know."""
        checkpoints = self._run.monitor.checkpoints
        tolerance = self.settings.tolerance
        if self._final and tolerance and self._described(checkpoints[-1]).meets(tolerance):
            return Stop.TOLERANCE
        size = len(checkpoints[-1].network)
        errors = np.array([self._row(each)["l2_error"] for each in checkpoints])
        is_early = np.array([4 * len(each.network) <= size for each in checkpoints])
        may_stop = (
            self._is_auto or (self._study.needs_prior and not self._final)
        ) and size >= PATIENT_SIZE
        if may_stop and errors.min() > PROGRESS * errors[is_early].min(initial=np.inf):
            return Stop.NOISE_LEVEL
        return None

    def _network(self, checkpoint: Checkpoint) -> Network:
        return returned(self.problem, self.settings.activation, checkpoint.network)

    def _row(self, checkpoint: Checkpoint) -> Row:
        """Return the errors that are to be expected at new points.

        The final run has no held-out group to show them.
        """
        known = next((row for each, row in self._rows if each is checkpoint), None)
        final = self._final
        if not final:
            return checkpoint.row | {"seconds": known["seconds"] if known else self.clock()}
        if known:
            return known
        distance = misfit(self._network(checkpoint), *final.checks)
        size = len(checkpoint.network)
        if final.goal is not None:
            error = math.hypot(self._study.prior.error, distance)
        else:
            tried = [
                error for n, error in self._trial_errors if n <= max(size, self._trial_errors[0][0])
            ]
            error = max(min(tried, default=self._study.prior.error), distance)
        norm, variation = sample_sizes(*self._study.design.samples.columns[1:])
        errors = {
            "l2_error": error,
            "estimated_error": share(error, norm),
            "centred_error": share(error, variation),
        }
        return checkpoint.row | errors | {"seconds": self.clock()}

    def _described(self, checkpoint: Checkpoint) -> Checkpoint:
        return replace(checkpoint, row=self._row(checkpoint), is_centred=self._is_auto)

    def _finish(self) -> None:
        run = self._run
        tolerance = self.settings.tolerance
        assert run.stop is not None
        best = self._described(run.best)
        self.stop = run.stop
        if self._final and run.stop != Stop.INTERRUPTED:
            is_small = run.stop == Stop.NEURONS and run.settings.neurons < self.settings.neurons
            if tolerance and best.meets(tolerance):
                self.stop = Stop.TOLERANCE
            elif is_small or run.stop == Stop.TOLERANCE:
                self.stop = Stop.NOISE_LEVEL
        is_plain = not self._final and self.stop != Stop.NOISE_LEVEL
        self.warnings = run.monitor.doubts(run.best, run.rule) if is_plain else []
        self.warnings += sample_diagnostics(
            self.problem, tolerance, best, self.stop, self._grouping
        )

    def interrupt(self) -> None:
        self._run.interrupt()
        self.step()

    def status(self) -> Status:
        status = self._run.status()
        if not self._study.needs_prior:
            return status
        words = (
            f"{'all rows' if self._final else 'trial'}, "
            f"n = {status.size} of at most {self._run.settings.neurons}"
        )
        return Status(
            status.size, words, None, self._rows[-1][1]["l2_error"] if self._rows else None
        )

    def outcome(self) -> Outcome:
        facts = {"held_out": self._grouping, **self._study.design.coverage.facts()}
        history = [row for _, row in self._rows]
        return replace(
            self._run.outcome(), row=self._row(self._run.best), history=history, facts=facts
        )
