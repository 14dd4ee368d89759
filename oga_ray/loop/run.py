"""A run in progress, which its caller advances step by step. `phases` has the loop itself."""

from oga_ray import clock
from oga_ray.greedy.search import Search, scan
from oga_ray.loop.phases import AnyPolish, Grow, Interrupt, Phase, Polishing, Regrow
from oga_ray.loop.state import RunState


class Run(RunState):
    """The state of a run, and the phase that comes next."""

    _phase: Phase | None = Grow()

    def step(self, search: Search = scan) -> None:
        """Add or replace one neuron, or take one iteration of polish, with whatever that leads to."""
        self._started = clock.now() - self.seconds
        while self._phase:
            self._phase = self._phase.advance(self, search)
            if self._phase and self._phase.starts_a_step:
                break
        self.seconds = self.clock()

    @property
    def polish(self) -> AnyPolish | None:
        """The polish in progress, if any."""
        phase = self._phase.paused if isinstance(self._phase, Regrow) else self._phase
        return phase.polish if isinstance(phase, Polishing) else None

    def interrupt(self) -> None:
        """Between steps: stop with the best network so far."""
        self._phase = Interrupt(self.polish)
        self.step()
