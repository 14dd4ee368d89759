"""The names that a formula, or a callable's arguments, may use."""

import re
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TypeVar

from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.formulas.fitted import Eigenvalue
from oga_ray.problem.formulas.positional import ByRegion
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Term

NORMAL = Derivative((-1,))  # Stands for u_n until the normal is known.
MAX_ORDER = 4  # The highest order of a derivative.
_NUMBERED = r"x[1-9]\d{0,5}"
_Time = TypeVar("_Time", float, Tensor)


class Unknowns(IntEnum):
    """How much of the solution a datum may depend on."""

    NONE = 0
    VALUE = 1
    DERIVATIVES = 2
    NORMAL = 3


@dataclass(frozen=True)
class Scope:
    """What a datum may refer to.

    Those are the axes, the parameters, the tables, the definitions, and perhaps the unknowns and
    their derivatives.
    """

    space: int  # The number of axes besides time.
    timed: bool = False
    parameters: dict[str, Term] = field(default_factory=dict)
    tables: dict[str, Tabulated] = field(default_factory=dict)
    # The formula that each name stands for.
    definitions: dict[str, str] = field(default_factory=dict)
    # The parameters and tables that some datum has named so far.
    used: set[str] = field(default_factory=set)
    unknowns: Unknowns = Unknowns.NONE
    is_fixed: bool = False  # Then it may take no parameter that is yet to be found.
    is_initial: bool = False  # Then a callable gets no time.
    names: tuple[str, ...] = ("u",)  # The names of the unknowns.
    axes: tuple[str, ...] = ()  # The user's names for those of space, in place of x, y and z.
    # A span of time that the solver goes through from its end.
    backward: tuple[float, float] | None = None
    normal: tuple[Term, ...] = ()  # Its components. There are none until the surface is known.
    # Whether the first axis is the distance from an axis of rotation.
    is_axisymmetric: bool = False

    @property
    def dim(self) -> int:
        return self.space + self.timed

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The usual name of each axis of space."""
        return self.axes or tuple(
            "xyz"[: self.space] if self.space <= 3 else (f"x{j + 1}" for j in range(self.space))
        )

    @property
    def fixed(self) -> "Scope":
        """Return the scope for a datum that may take no unknown parameter."""
        return replace(self, is_fixed=True)

    def knowing(self, unknowns: Unknowns) -> "Scope":
        """Return the scope for a datum that may depend on so much of the solution."""
        return replace(self, unknowns=unknowns)

    def parameter(self, name: str) -> Term:
        """Return a parameter, and note its use.

        It is a number, unless observations have to find it.
        """
        term = self.parameters[name]
        if isinstance(term, ByRegion) and not self.space:
            raise InputError(f"{name} differs between the regions, but one number is needed here")
        constants = term.constants if isinstance(term, ByRegion) else [term]
        if self.is_fixed and any(map(callable, constants)):
            is_eigenvalue = any(isinstance(each, Eigenvalue) for each in self.parameters.values())
            origin = "goes with the eigenvalue" if is_eigenvalue else "is found from observations"
            raise InputError(
                f"{name} {origin}, so it may stand only in the equation and its conditions"
            )
        self.used.add(name)
        return self.parameters[name]

    def users_time(self, time: _Time) -> _Time:
        """Turn the solver's time, which always runs forwards, into the user's."""
        return self.backward[1] - (time - self.backward[0]) if self.backward else time

    def is_reversed(self, term: Derivative) -> bool:
        """Return whether a derivative has the other sign in the solver's time."""
        return bool(self.backward and term.axes.count(self.space) % 2)

    def axis_named(self, name: str) -> int | None:
        """Return the axis of space that has this name in some dimension."""
        if name in self.axes:
            return self.axes.index(name)
        return None if self.axes and len(name) == 1 else axis_named(name)

    def axis(self, name: str) -> int | None:
        """Return the axis of a coordinate's name, or None for any other name."""
        if name == "t" and self.timed:
            return self.space
        axis = self.axis_named(name)
        if axis is not None and axis >= self.space:
            if self.timed and not self.space:
                where = "without a `domain`"
            else:
                where = f"in dimension {self.space}"
            raise CombinationError(f"the coordinate {name} does not exist {where}")
        return axis

    def spelt(self, name: str) -> tuple[int, list[str]] | None:
        """Return the unknown and the axes' names in u, u_x, u_xy, u_t or u_n, or None for any other
        name.
        """
        axis = "|".join(
            [
                *sorted(self.axes, key=len, reverse=True),
                "xi",
                _NUMBERED,
                "t" if self.axes else "[xyzt]",
            ]
        )
        for unknown, own in enumerate(self.names):
            if re.fullmatch(f"{own}(_n|_({axis})+)?", name):
                return unknown, ["n"] if name == f"{own}_n" else re.findall(
                    axis, name[len(own) + 1 :]
                )
        return None

    def derivative(self, name: str, running: int | None = None) -> Derivative | None:
        """Return what u, u_x, u_xy, u_t or u_n stands for, and None for any other name.

        `running` is the axis of xi.
        """
        found = self.spelt(name)
        if found is None:
            return None
        unknown, letters = found
        if letters == ["n"]:
            needed = Unknowns.NORMAL
        else:
            needed = Unknowns.DERIVATIVES if letters else Unknowns.VALUE
        if self.unknowns < needed:
            causes = {
                Unknowns.VALUE: (
                    f"only the reaction, the diffusion and a residual may depend on {name}"
                ),
                Unknowns.DERIVATIVES: f"{name} has a meaning only in a residual",
                Unknowns.NORMAL: f"{name} has a meaning only in a boundary's residual",
            }
            raise InputError(causes[needed])
        if needed == Unknowns.NORMAL:
            return NORMAL.of(unknown)
        axes = []
        for letter in letters:
            axis = running if letter == "xi" else self.axis(letter)
            if axis is None:
                if letter == "xi":
                    needs = "stands only inside sum(...) or prod(...)"
                else:
                    needs = "needs `time`"
                raise InputError(f"{name} {needs}")
            axes.append(axis)
        if len(axes) > MAX_ORDER:
            raise InputError(f"{name} is of order {len(axes)}, and the limit is {MAX_ORDER}")
        return Derivative(tuple(sorted(axes)), unknown=unknown)


def is_normal(term: Derivative) -> bool:
    return term.axes == NORMAL.axes


def axis_named(name: str) -> int | None:
    """Return the axis, from 0, of x, y, z, x1, x2, ..."""
    if name in ("x", "y", "z"):
        return "xyz".index(name)
    return int(name[1:]) - 1 if re.fullmatch(_NUMBERED, name) else None
