"""Fixed points, and values of u and its derivatives, at which a problem's data are tried."""

from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.problem.geometry.domain import Domain, fixed_numbers


@dataclass(frozen=True)
class Probes:
    """Points inside, and values of u of both signs over 18 decades."""

    x: Tensor
    u: Tensor

    @classmethod
    def of(cls, domain: Domain) -> "Probes":
        u = torch.pow(10.0, 18 * fixed_numbers(domain.box.dim + 1)[-1] - 9)
        u[::2] *= -1
        return cls(domain.probes(), u)

    def jet(self, terms: int, count: int) -> Tensor:
        """Return unrelated values of u and of its derivatives."""
        return torch.stack(
            [self.u.roll(-37 * term - term // 2 * 500)[:count] for term in range(terms)]
        )
