"""A partial derivative of the solution, as problems state it and kernels apply it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Derivative:
    """A derivative of one unknown: once along each of `axes`, after some Laplacians.

    With neither, it is the value.
    """

    axes: tuple[int, ...] = ()
    laplacians: int = 0
    unknown: int = 0

    @property
    def order(self) -> int:
        return len(self.axes) + 2 * self.laplacians

    def of(self, unknown: int) -> "Derivative":
        """Return the same derivative of another unknown."""
        return replace(self, unknown=unknown)

    def along(self, axis: int) -> "Derivative":
        """Return this derivative, differentiated once more along an axis."""
        return replace(self, axes=tuple(sorted((*self.axes, axis))))


VALUE = Derivative()
LAPLACIAN = Derivative(laplacians=1)


def in_order(terms: Iterable[Derivative]) -> list[Derivative]:
    """Sort derivatives by rising order, each once.

    The first unknown's value is always there, and goes first.
    """
    return sorted(
        {VALUE, *terms}, key=lambda term: (term.order, term.laplacians, term.axes, term.unknown)
    )


def second_along(slopes: Mapping[Derivative, Any], axis: int) -> Any:
    """Return an operator's factor of the second derivative along an axis, from its slopes.

    That derivative may stand by itself, and in a Laplacian. The factor is 0 if it does neither.
    """
    return slopes.get(LAPLACIAN, 0.0) + slopes.get(Derivative((axis, axis)), 0.0)


def places_of(terms: Iterable[Derivative], unknown: int) -> dict[Derivative, int]:
    """Return where one unknown's derivatives stand among the `terms`.

    The keys are as if it were the only unknown.
    """
    return {term.of(0): place for place, term in enumerate(terms) if term.unknown == unknown}
