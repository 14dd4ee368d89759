"""The large arrays of one problem on one device. A worker keeps them from run to run."""

import torch
from torch import Tensor

from oga_ray.estimates import Estimator, estimator_for
from oga_ray.forms.assembly import assemble
from oga_ray.forms.protocol import Role
from oga_ray.forms.weak import WeakForm
from oga_ray.problems.fields import sample
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule


class Workspace:
    def __init__(self, problem: Definition, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self._forms: dict[Role, WeakForm] = {}  # The last one in each role.
        self._truth: Tensor | None = None
        self._estimator: tuple[int, Estimator] | None = None

    def form(self, rule: Rule, role: Role = Role.TRAINING) -> WeakForm:
        if role not in self._forms or self._forms[role].rule != rule:
            self._forms.pop(role, None)
            self._truth = None if role == Role.INDEPENDENT else self._truth
            self._forms[role] = assemble(self.problem, rule, self.device, role)
        return self._forms[role]

    def estimator(self, neurons: int) -> Estimator:
        """For an equation, and networks up to this size."""
        if self._estimator is None or self._estimator[0] != neurons:
            self._estimator = neurons, estimator_for(self.problem, neurons)
        return self._estimator[1]

    def truth(self) -> Tensor | None:
        """The exact solution, with its gradient if it has one, on the last independent form's interior."""
        problem, form = self.problem, self._forms[Role.INDEPENDENT]
        if self._truth is None and problem.samples:
            self._truth = form.regions[0].load / form.weights
        elif self._truth is None and problem.exact:
            exact, x = problem.exact, problem.box.from_unit(form.regions[0].points.coordinates)
            self._truth = sample(exact.with_gradient, x) if problem.has_gradient else sample(exact, x)[None]
            if problem.traits.floating:
                self._truth[0] -= form.weights @ self._truth[0] / problem.box.volume
        return self._truth
