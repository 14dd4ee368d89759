"""The parts of a run, which the phases of the loop share."""

import torch

from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import Form
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.settings import Rule
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.assessment.checkpoint import Checkpoint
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

    @property
    def device(self) -> torch.device:
        return self.workspace.device

    @property
    def rule(self) -> Rule:
        return self.quadrature.rule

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
