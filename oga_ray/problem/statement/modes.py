"""Which eigenvalues of a linear and homogeneous problem are wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from oga_ray.errors import InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import constant
from oga_ray.problem.formulas.parameters import add_eigenvalue
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.statement.homogeneity import Degree, degrees_of
from oga_ray.problem.statement.quantities import Quantity
from oga_ray.settings import whole_number

KEYS = ("eigenvalue", "count", "near")
USUAL_COUNT = 6
MOST_MODES = 200  # The most modes of one problem.
# The keywords of a problem that have no meaning beside modes.
EXCLUDED = ("time", "target", "exact", "observations", "guess", "bounds")


@dataclass(frozen=True)
class Modes:
    """So many eigenvalues: those that are nearest to `near`, or else the lowest."""

    name: str
    count: int
    near: float | None

    @property
    def names(self) -> list[str]:
        """The names under which the eigenvalues count as quantities."""
        return [f"{self.name}_{number}" for number in range(1, self.count + 1)]


def declare_eigenvalue(given: Mapping[str, Any], label: str, scope: Scope) -> None:
    """Let the formulas of a problem name its eigenvalue, if it has `modes`."""
    if given.get("modes") is None:
        return
    for key in EXCLUDED:
        if given.get(key) is not None:
            raise InputError(f"{label}: {key}: has no meaning in a problem of modes")
    table = read_table(given["modes"], KEYS, f"{label}: modes")
    if "eigenvalue" not in table:
        raise InputError(
            f'{label}: modes.eigenvalue: is missing: give its name in the formulas, as "lam"'
        )
    name = table["eigenvalue"]
    add_eigenvalue(
        name.strip() if isinstance(name, str) else name, f"{label}: modes.eigenvalue", scope
    )


def read_modes(given: object, label: str, scope: Scope) -> Modes | None:
    """Read the user's table `modes`, after the equation and its conditions."""
    if given is None:
        return None
    table = read_table(given, KEYS, label)
    count = table.get("count", USUAL_COUNT)
    if isinstance(count, str):
        count = constant(count, f"{label}.count", scope)
    if isinstance(count, float) and count.is_integer():
        count = int(count)
    near = None
    if table.get("near") is not None:
        near = constant(table["near"], f"{label}.near", scope) + 0.0
    return Modes(
        table["eigenvalue"].strip(), whole_number(f"{label}.count", count, 1, MOST_MODES), near
    )


def check_quantities(modes: Modes, quantities: Sequence[Quantity]) -> None:
    """Refuse a quantity that would need one solution, or whose name an eigenvalue has."""
    taken = {*modes.names, *(f"{name}_error" for name in modes.names)}
    for quantity in quantities:
        field = quantity.field
        if quantity.name in taken:
            raise InputError(f"{field.label}: an eigenvalue has this name: choose another")
        if field.term is None or any(degrees_of(field) - {Degree(0, 0)}):
            raise InputError(
                f"{field.label}: beside modes, a quantity is a formula of the data alone, as a "
                f"mass is. The eigenvalues are quantities already, as {modes.names[0]}"
            )
