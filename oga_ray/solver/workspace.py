"""The large arrays of one problem on one device. A worker keeps them from run to run."""

import torch

from oga_ray import clock
from oga_ray.estimates import Estimator, estimator_for
from oga_ray.forms.assembly import assemble, held_samples, measuring_points
from oga_ray.forms.collocation import collocate
from oga_ray.forms.protocol import Role
from oga_ray.forms.residual import ResidualForm
from oga_ray.forms.rules import MAX_GAUSS_DIM, Collocation, measuring_rule
from oga_ray.forms.weak import WeakForm
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule
from oga_ray.solver.truth import ReferenceSolution

AnyForm = WeakForm | ResidualForm


class Workspace:
    def __init__(self, problem: Definition, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self._forms: dict[Role, AnyForm] = {}  # The last one in each role.
        self._truth: tuple[tuple[Rule, type], ReferenceSolution] | None = None
        self._estimator: tuple[tuple[int, bool], Estimator] | None = None

    def form(self, rule: Rule, role: Role = Role.TRAINING) -> AnyForm:
        if role not in self._forms or self._forms[role].rule != rule:
            self._forms.pop(role, None)
            build = collocate if isinstance(rule, Collocation) else assemble
            self._forms[role] = build(self.problem, rule, self.device, role)
        return self._forms[role]

    def estimator(self, neurons: int) -> Estimator:
        """For an equation, and networks up to this size."""
        is_smooth = isinstance(self._forms[Role.INDEPENDENT], ResidualForm)
        key = neurons if self.problem.box.dim <= MAX_GAUSS_DIM else 0, is_smooth  # Beyond 3D, one serves every size.
        if self._estimator is None or self._estimator[0] != key:
            with clock.setting_up():
                self._estimator = key, estimator_for(self.problem, *key)
        return self._estimator[1]

    def truth(self) -> ReferenceSolution | None:
        """For the last independent form: on its points, or for the residual form on a rule that can integrate."""
        problem, form = self.problem, self._forms[Role.INDEPENDENT]
        if not (problem.exact or problem.samples):
            return None
        rule = form.rule if isinstance(form, WeakForm) else measuring_rule(problem.box.dim, form.rule)
        if self._truth is None or self._truth[0] != (rule, type(form)):  # One rule gives each form other points.
            self._truth = None
            if problem.samples:
                truth = ReferenceSolution(problem, *held_samples(problem, self.device, Role.INDEPENDENT))
            elif isinstance(form, WeakForm):
                truth = ReferenceSolution(problem, form.regions[0].points, form.weights)
            else:
                truth = ReferenceSolution(problem, *measuring_points(problem, rule, self.device))
            self._truth = (rule, type(form)), truth
        return self._truth[1]
