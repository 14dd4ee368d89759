"""A run in progress: its parts, and the phase that comes next. `phases` has the loop itself."""

from oga_ray import clock
from oga_ray.settings import Rule, Settings
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.methods import method_for
from oga_ray.solver.monitor import Checkpoint, Monitor
from oga_ray.solver.phases import Grow, Interrupt, Phase, Polishing, Regrow
from oga_ray.solver.polish import Polish
from oga_ray.solver.quadrature import Quadrature
from oga_ray.solver.search import Search, scan
from oga_ray.solver.stops import Stop
from oga_ray.solver.workspace import Workspace


class Run:
    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        self.workspace, self.settings = workspace, settings
        self.quadrature = Quadrature.first(workspace, settings)
        self.method = method_for(self.quadrature.training(), workspace, settings)
        self.monitor = Monitor(workspace, self.quadrature.independent())
        self.monitor.warm_up(self.method.update.form, self.method.network, max(settings.dict_size, settings.neurons))
        self.stop: Stop | None = None
        self.best: Checkpoint | None = None  # The result, once the run has stopped.
        self._phase: Phase | None = Grow()
        self.seconds = 0.0  # Of the steps so far, without set-up.

    @property
    def rule(self) -> Rule:
        return self.quadrature.rule

    @property
    def warnings(self) -> list[str]:
        return self.monitor.warnings

    def step(self, search: Search = scan) -> None:
        """Add or replace one neuron, or take one iteration of polish, with whatever that leads to."""
        self._started = clock.now() - self.seconds
        while self._phase:
            self._phase = self._phase.advance(self, search)
            if self._phase and self._phase.starts_a_step:
                break
        self.seconds = self.clock()

    @property
    def polish(self) -> Polish | None:
        """The one in progress."""
        phase = self._phase.paused if isinstance(self._phase, Regrow) else self._phase
        return phase.polish if isinstance(phase, Polishing) else None

    def interrupt(self) -> None:
        """Between steps: stop with the best network so far."""
        self._phase = Interrupt(self.polish)
        self.step()

    def clock(self) -> float:
        """Within a step: the seconds that all steps have taken so far."""
        return clock.now() - self._started

    def move_to(self, quadrature: Quadrature, earlier: Approximation | None = None) -> bool:
        """As `Greedy.move_to`. If that raises `NotConverged`, the run is as it was."""
        went_back = False
        if (quadrature.rule, quadrature.role) != (self.rule, self.quadrature.role):
            went_back = self.method.move_to(quadrature.training(), earlier)
            self.monitor.form = quadrature.independent()
        self.quadrature = quadrature
        return went_back
