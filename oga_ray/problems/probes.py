"""Fixed points, and values of u and its derivatives, at which a problem's data are tried."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.problems.datum import Datum
from oga_ray.problems.domain import Domain, fixed_numbers
from oga_ray.problems.landmarks import landmarks
from oga_ray.problems.walls import BoundaryPart


@dataclass(frozen=True)
class Probes:
    """Points inside, and values of u of both signs over 18 decades."""

    x: Tensor
    u: Tensor
    marks: tuple[Datum, ...] = ()  # Data on faces, whose landmarks count too.

    @classmethod
    def of(cls, domain: Domain) -> "Probes":
        u = torch.pow(10.0, 18 * fixed_numbers(domain.box.dim + 1)[-1] - 9)
        u[::2] *= -1
        return cls(domain.probes(), u)

    def with_landmarks(self, data: Iterable[Datum]) -> "Probes":
        """These and more, where a datum stands out: a thin reactive layer makes the whole equation nonlinear."""
        x, u, marks = self.x, self.u, self.marks
        for datum in data:
            if datum.part:
                marks += (datum,)
            else:  # In front, where the walk takes its points, and each with several values of u.
                found = _landmarks(datum)
                x = torch.cat([found[:2], found.repeat_interleave(8, 0), x])
                u = torch.cat([self.u[: len(x) - len(u)], u])
        return Probes(x, u, marks)

    def on(self, part: BoundaryPart) -> tuple[Tensor, Tensor]:
        """Points and normals."""
        x, normal = part.probes()
        if not (more := [_landmarks(datum) for datum in self.marks if datum.part is part]):
            return x, normal
        x = torch.cat([x, *more])
        return x, part.normal(x)

    def jet(self, terms: int, count: int) -> Tensor:
        """Unrelated values of u and of its derivatives."""
        return torch.stack([self.u.roll(-37 * term - term // 2 * 500)[:count] for term in range(terms)])


def _landmarks(datum: Datum) -> Tensor:
    return datum.box.from_unit(torch.tensor(landmarks(datum).T, device="cpu"))
