"""The parts of a run, which the phases of the loop share."""

from oga_ray import clock
from oga_ray.accuracy.assessor import Assessor
from oga_ray.accuracy.checkpoint import Checkpoint
from oga_ray.greedy.approximation import Approximation
from oga_ray.greedy.discretisation import Discretisation
from oga_ray.greedy.form import Form
from oga_ray.greedy.update import Stop
from oga_ray.greedy.workspace import Workspace
from oga_ray.loop.monitor import Monitor
from oga_ray.loop.refinement import Quadrature
from oga_ray.settings import Rule


class RunState:
    """The greedy method with its network, the quadrature, and the monitor with its checkpoints."""

    best: Checkpoint  # The result, which is set when the run stops.

    def __init__(self, discretisation: Discretisation[Form], workspace: Workspace, assessor: Assessor) -> None:
        self.discretisation, self.workspace = discretisation, workspace
        self.problem, self.settings = discretisation.problem, discretisation.settings
        self.quadrature = Quadrature.first(discretisation)
        training, independent = self.quadrature.keys
        self.method = discretisation.method(workspace.form(training), workspace)
        self.monitor = Monitor(discretisation, assessor, workspace.form(independent))
        self.monitor.warm_up(self.method.update.form, self.method.network)
        self.warnings = assessor.check_exact(self.monitor.form)
        self.stop: Stop | None = None
        self.seconds = self._started = 0.0  # Of the steps so far, without set-up; and the clock's reading at 0.

    @property
    def rule(self) -> Rule:
        return self.quadrature.rule

    def clock(self) -> float:
        """Within a step: the seconds that all steps have taken so far."""
        return clock.now() - self._started

    def move_to(self, quadrature: Quadrature, earlier: Approximation | None = None) -> bool:
        """Go on with another quadrature. True if that is from the `earlier` network, which not every method can do.

        If this raises `NotConverged`, the run is as it was.
        """
        (training, independent), went_back = quadrature.keys, False
        if training != self.quadrature.keys[0]:
            went_back = self.method.move_to(self.workspace.form(training), earlier)
            self.monitor.form = self.workspace.form(independent)
        self.quadrature = quadrature
        return went_back
