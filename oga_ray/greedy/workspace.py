"""The assembled forms of one problem on one device. A worker keeps them from run to run."""

from typing import cast

import torch

from oga_ray.greedy.form import F, Form, FormKey, Role
from oga_ray.inspection.problem import Inspected


class Workspace:
    """Holds one form in each role, since each takes much memory."""

    def __init__(self, problem: Inspected, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self._forms: dict[Role, Form] = {}

    def form(self, key: FormKey[F]) -> F:
        """The form with this key, which is assembled unless it is the last one in its role."""
        if key.role not in self._forms or self._forms[key.role].key != key:
            self._forms.pop(key.role, None)  # Free the old arrays first.
            self._forms[key.role] = key.assemble(self.problem, key.rule, self.device, key.role)
        return cast(F, self._forms[key.role])
