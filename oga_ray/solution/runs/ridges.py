"""A run that grows one layer of ridge neurons. `phases` has its loop."""

from functools import cache, partial

from oga_ray.ridges.greedy.search import Search
from oga_ray.ridges.greedy.update import Stop
from oga_ray.solution.assessment.last_check import as_returned
from oga_ray.solution.quantities import histories
from oga_ray.solution.runs.phases import AnyPolish, Grow, Interrupt, Phase, Polishing, Regrow
from oga_ray.solution.runs.run import Outcome, Status
from oga_ray.solution.runs.state import RunState


class RidgeRun(RunState):
    """The state of a run, and the phase that comes next."""

    _phase: Phase | None = Grow()

    def _advance(self, search: Search) -> None:
        """Add or replace one neuron, or take one iteration of polish, with whatever
        that leads to.
        """
        while self._phase:
            self._phase = self._phase.advance(self, search)
            if self._phase and self._phase.starts_a_step:
                break

    @property
    def polish(self) -> AnyPolish | None:
        """The polish in progress, if any."""
        phase = self._phase.paused if isinstance(self._phase, Regrow) else self._phase
        return phase.polish if isinstance(phase, Polishing) else None

    def interrupt(self, reason: Stop = Stop.INTERRUPTED) -> None:
        self._phase = Interrupt(self.polish, reason)
        self.step()

    def status(self) -> Status:
        polish = self.polish
        checkpoints = self.monitor.checkpoints
        share = self.method.share_done(
            self.discretisation.cost(), polish.done_share if polish else None
        )
        errors = [
            each.row["estimated_error"] for each in checkpoints if "estimated_error" in each.row
        ]
        words = f"n = {polish.size if polish else self.method.size} of {self.settings.neurons}"
        words += (", polishing" if polish else "") + (
            f", estimated error {errors[-1]:.1e}" if errors else ""
        )
        return Status(
            self.method.size, words, share, checkpoints[-1].accuracy if checkpoints else None
        )

    def outcome(self) -> Outcome:
        activation = self.settings.activation
        network = as_returned(self.problem, activation, self.best.network)
        history = [each.row for each in self.monitor.checkpoints]
        rule = "samples" if self.problem.samples else self.rule
        checkpoints = self.monitor.checkpoints
        evidence = cache(
            partial(histories.of_ridges, self.problem, activation, checkpoints, self.best)
        )
        candidates = self.method.dictionary.size
        return Outcome(network, self.best.row, history, str(rule), candidates, evidence=evidence)
