"""A partial derivative of the solution, as problems state it and kernels apply it."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Derivative:
    """Once along each of `axes`, after some Laplacians. With neither, it is the value."""

    axes: tuple[int, ...] = ()
    laplacians: int = 0

    @property
    def order(self) -> int:
        return len(self.axes) + 2 * self.laplacians


VALUE, LAPLACIAN = Derivative(), Derivative(laplacians=1)


def in_order(terms: Iterable[Derivative]) -> list[Derivative]:
    """Each once, the value first."""
    return sorted({VALUE, *terms}, key=lambda term: (term.order, term.laplacians, term.axes))
