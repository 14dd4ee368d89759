"""The assembled forms of one problem on one device. A worker keeps them from run to run."""

from dataclasses import replace
from typing import cast

import torch

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.ridges.greedy.form import F, Form, FormKey, Role


class Workspace:
    """Holds one form in each role, since each takes much memory."""

    def __init__(self, problem: Inspected, device: torch.device) -> None:
        self.problem = problem
        self._device = device
        self._forms: dict[Role, Form] = {}

    @property
    def device(self) -> torch.device:
        return self._device

    def form(self, key: FormKey[F]) -> F:
        """Return the form with this key, which is assembled unless it is the last
        one in its role.
        """
        if key.role not in self._forms or self._forms[key.role].key != key:
            self._forms.pop(key.role, None)  # Free the old arrays first.
            problem = self.problem.with_samples(key.samples) if key.samples else self.problem
            self._forms[key.role] = form = key.assemble(problem, key.rule, self.device, key.role)
            form.key = key
        return cast(F, self._forms[key.role])

    def on(self, samples: Samples) -> "Workspace":
        """Return a view of this workspace, for a fit to other samples."""
        return _View(self, samples)


class _View(Workspace):
    """A workspace whose forms are the parent's, under keys that name other samples.

    So a snapshot or a helper can rebuild them.
    """

    def __init__(self, parent: Workspace, samples: Samples) -> None:
        self._parent = parent
        self.problem = parent.problem.with_samples(samples)

    def form(self, key: FormKey[F]) -> F:
        return self._parent.form(replace(key, samples=self.problem.samples))

    @property
    def device(self) -> torch.device:
        return self._parent.device
