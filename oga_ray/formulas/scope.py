"""The names that a formula, or a callable's arguments, may use."""

import re
from dataclasses import dataclass, field, replace
from enum import IntEnum

from oga_ray.derivatives import Derivative
from oga_ray.errors import CombinationError, InputError

NORMAL = Derivative((-1,))  # Stands for u_n until the normal is known.
MAX_ORDER = 4
_AXIS = r"xi|x[1-9]\d{0,5}|[xyzt]"


class Unknowns(IntEnum):
    """How much of the solution a datum may depend on."""

    NONE = 0
    VALUE = 1
    DERIVATIVES = 2
    NORMAL = 3


@dataclass(frozen=True)
class Scope:
    """What a datum may refer to: the axes, the parameters, and perhaps u and its derivatives."""

    space: int  # The number of axes besides time.
    timed: bool = False
    parameters: dict[str, float] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)  # The parameters that some datum has named so far.
    unknowns: Unknowns = Unknowns.NONE
    is_initial: bool = False  # Then a callable gets no time.

    @property
    def dim(self) -> int:
        return self.space + self.timed

    def knowing(self, unknowns: Unknowns) -> "Scope":
        return replace(self, unknowns=unknowns)

    def parameter(self, name: str) -> float:
        self.used.add(name)
        return self.parameters[name]

    def axis(self, name: str) -> int | None:
        """The axis of a coordinate's name. None for any other name."""
        if name == "t" and self.timed:
            return self.space
        if (axis := axis_named(name)) is not None and axis >= self.space:
            raise CombinationError(f"the coordinate {name} does not exist in dimension {self.space}")
        return axis

    def derivative(self, name: str, running: int | None = None) -> Derivative | None:
        """What u, u_x, u_xy, u_t or u_n stands for, and None for any other name. `running` is the axis of xi."""
        if not is_derivative(name):
            return None
        needed = Unknowns.VALUE if name == "u" else Unknowns.NORMAL if name == "u_n" else Unknowns.DERIVATIVES
        if self.unknowns < needed:
            causes = {
                Unknowns.VALUE: "only the reaction, the diffusion and a residual may depend on u",
                Unknowns.DERIVATIVES: f"{name} has a meaning only in a residual",
                Unknowns.NORMAL: "u_n has a meaning only in a boundary's residual",
            }
            raise InputError(causes[needed])
        if name == "u_n":
            return NORMAL
        axes = []
        for letter in re.findall(_AXIS, name[2:]):
            if (axis := running if letter == "xi" else self.axis(letter)) is None:
                needs = "stands only inside sum(...) or prod(...)" if letter == "xi" else "needs `time`"
                raise InputError(f"{name} {needs}")
            axes.append(axis)
        if len(axes) > MAX_ORDER:
            raise InputError(f"{name} is of order {len(axes)}, and the limit is {MAX_ORDER}")
        return Derivative(tuple(sorted(axes)))


def is_derivative(name: str) -> bool:
    return bool(re.fullmatch(f"u|u_n|u_({_AXIS})+", name))


def axis_named(name: str) -> int | None:
    """The axis, from 0, of x, y, z, x1, x2, ..."""
    if name in ("x", "y", "z"):
        return "xyz".index(name)
    return int(name[1:]) - 1 if re.fullmatch(r"x[1-9]\d{0,5}", name) else None
