"""The large arrays of one problem on one device. A worker keeps them from run to run."""

import torch
from torch import Tensor

from oga_ray.forms.assembly import assemble
from oga_ray.forms.weak import WeakForm
from oga_ray.problems.fields import sample
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule


class Workspace:
    def __init__(self, problem: Definition, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self._forms: dict[bool, WeakForm] = {}  # The last training and independent forms.
        self._truth: Tensor | None = None

    def form(self, rule: Rule, independent: bool = False) -> WeakForm:
        if independent not in self._forms or self._forms[independent].rule != rule:
            self._forms.pop(independent, None)
            self._truth = None if independent else self._truth
            self._forms[independent] = assemble(self.problem, rule, self.device, independent)
        return self._forms[independent]

    def truth(self) -> Tensor | None:
        """The exact solution, with its gradient if it has one, on the last independent form's interior."""
        problem, form = self.problem, self._forms[True]
        if self._truth is None and problem.samples:
            self._truth = form.regions[0].load / form.weights
        elif self._truth is None and problem.exact:
            exact, x = problem.exact, problem.box.from_unit(form.regions[0].points.coordinates)
            self._truth = sample(exact.with_gradient, x) if problem.has_gradient else sample(exact, x)[None]
            if problem.traits.floating:
                self._truth[0] -= form.weights @ self._truth[0] / problem.box.volume
        return self._truth
