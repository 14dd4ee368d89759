"""The parts of a run, which the phases of the loop share."""

import torch

from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import Form
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.settings import AUTO_TOLERANCE, Rule
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.assessment.checkpoint import Checkpoint
from oga_ray.solution.quantities import histories
from oga_ray.solution.quantities.goals import find, tightening_for
from oga_ray.solution.runs.monitor import Monitor
from oga_ray.solution.runs.refinement import Quadrature
from oga_ray.solution.runs.run import Run


class RunState(Run):
    """The greedy method with its network, the quadrature, and the monitor with its checkpoints."""

    best: Checkpoint  # The result, which is set when the run stops.

    def __init__(
        self,
        discretisation: Discretisation[Form],
        workspace: Workspace,
        assessor: Assessor,
        is_centred: bool = False,
    ) -> None:
        """Assemble the first forms. `is_centred` says that the tolerance is on the
        centred error.
        """
        super().__init__(discretisation.problem, discretisation.settings)
        self.discretisation = discretisation
        self.workspace = workspace
        self.quadrature = Quadrature.first(discretisation)
        training, independent = self.quadrature.keys
        self.method = discretisation.method(workspace.form(training), workspace)
        self.monitor = Monitor(discretisation, assessor, workspace.form(independent), is_centred)
        self.monitor.warm_up(self.method.update.form, self.method.network)
        self.warnings = assessor.check_exact(self.monitor.form)
        self.is_auto = is_centred
        self.aim = (
            self.settings.tolerance
        )  # The error at which it stops. A quantity may need a smaller one.
        self._assessor = assessor

    @property
    def device(self) -> torch.device:
        return self.workspace.device

    @property
    def rule(self) -> Rule:
        return self.quadrature.rule

    def measure_quantities(self, checkpoint: Checkpoint) -> None:
        """Find the problem's quantities for the network of a checkpoint."""
        if not self._assessor.quantities:
            return
        settings = self.settings
        evidence = histories.of_ridges(
            self.problem, settings.activation, self.monitor.checkpoints, checkpoint
        )
        tolerance = settings.tolerance or AUTO_TOLERANCE
        self.findings = [find(each, evidence, tolerance) for each in self._assessor.quantities]

    def goes_on_for_quantities(self, checkpoint: Checkpoint) -> bool:
        """Return whether `auto` needs more than this checkpoint for a quantity, and if so aim
        lower.
        """
        if not (self.is_auto and self.aim):
            return False
        self.measure_quantities(checkpoint)
        tightening = tightening_for(self.findings)
        if tightening > 1:
            self.aim = checkpoint.row["centred_error"] / tightening
        return tightening > 1

    def move_to(self, quadrature: Quadrature, earlier: Approximation | None = None) -> bool:
        """Go on with another quadrature. Return whether that is from the `earlier` network.

        Not every method can go back. If this raises `NotConverged`, the run is as it was.
        """
        training, independent = quadrature.keys
        went_back = False
        if training != self.quadrature.keys[0]:
            went_back = self.method.move_to(self.workspace.form(training), earlier)
            self.monitor.form = self.workspace.form(independent)
        self.quadrature = quadrature
        return went_back
