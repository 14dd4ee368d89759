"""The fixed points at which an equation is classified, with more wherever a datum stands out."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.probes import Probes


@dataclass(frozen=True)
class MarkedProbes(Probes):
    """Probes that include the landmarks of some data: a thin reactive layer makes the whole
    equation nonlinear.
    """

    # Data whose landmarks are added to the probes of their face.
    on_faces: tuple[SearchedDatum, ...]

    @classmethod
    def at_landmarks(cls, probes: Probes, data: Sequence[SearchedDatum]) -> "MarkedProbes":
        x = probes.x
        u = probes.u
        for found in (_placed(datum) for datum in data if not datum.part):
            # In front, where `RangeSearch` takes its points, and each with several values of u.
            x = torch.cat([found[:2], found.repeat_interleave(8, 0), x])
            u = torch.cat([probes.u[: len(x) - len(u)], u])
        return cls(x, u, tuple(datum for datum in data if datum.part))

    def on(self, part: BoundaryPart) -> tuple[Tensor, Tensor]:
        """Return points on a part of the boundary, and the normals there."""
        x, normal = part.probes()
        more = [_placed(datum) for datum in self.on_faces if datum.part is part]
        if not more:
            return x, normal
        x = torch.cat([x, *more])
        return x, part.normal(x)


def _placed(datum: SearchedDatum) -> Tensor:
    return datum.box.from_unit(torch.tensor(datum.landmarks.T, device="cpu"))
