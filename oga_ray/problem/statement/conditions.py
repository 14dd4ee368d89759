"""A boundary condition, as it is stated."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from oga_ray.errors import InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.names import OF_CONDITIONS, fields_by_name
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.geometry.surface import Surface

WEAK_TYPES = ("dirichlet", "neumann", "robin")  # The types of condition that have a weak form.
TYPES = (*WEAK_TYPES, "periodic", "clamped", "simply-supported", "free")
# The types of condition whose `value` is that of u.
FIXING = ("dirichlet", "clamped", "simply-supported")


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition: u = value, or diffusion ∂u/∂n + coefficient u = value, or another of TYPES.

    The type holds for every unknown, unless some have values by name. The residuals hold besides.
    """

    type: str  # Also "residual", and "rate" for u_t at the first time.
    label: str
    value: Field | None = None  # None: derived from the exact solution, or else zero.
    coefficient: Field | None = None
    where: Field | None = None
    residuals: tuple[Field, ...] = ()
    # In a system, in place of `value`.
    named: Mapping[int, Field | None] = field(default_factory=dict)

    def values(self, count: int) -> Mapping[int, Field | None]:
        """Return the value for each unknown for which the type holds, by its number
        among so many.
        """
        return self.named or dict.fromkeys(range(count), self.value)

    @property
    def given_values(self) -> list[Field]:
        return [value for value in (self.value, *self.named.values()) if value]

    def on(self, surface: Surface) -> "Condition":
        """Return the condition with the normal of a surface in its formulas."""
        return replace(
            self, residuals=tuple(each.with_normal(surface.normal) for each in self.residuals)
        )


def with_values(
    kind: str, label: str, values: Mapping[int, Field | None], scope: Scope
) -> Condition:
    if len(scope.names) > 1:
        return Condition(kind, label, named=values)
    return Condition(kind, label, values[0])


def read_residuals(given: object, label: str, scope: Scope) -> list[Field]:
    """Read one residual, or a list of them. Those of a system are numbered in messages."""
    entries = given if isinstance(given, list | tuple) else [given]
    is_numbered = len(scope.names) > 1 and len(entries) > 1
    return [
        Field(each, label + (f"[{index + 1}]" if is_numbered else ""), scope)
        for index, each in enumerate(entries)
    ]


def read_conditions(entry: object, label: str, scope: Scope) -> list[Condition]:
    """Return the conditions that are given for one surface.

    At each point, the first that applies holds.
    """
    if not isinstance(entry, list | tuple):
        return [_read(entry, label, scope)]
    if not entry:
        raise InputError(f"{label}: the list has no condition")
    return [_read(each, f"{label}[{index + 1}]", scope) for index, each in enumerate(entry)]


def _read(entry: object, label: str, scope: Scope) -> Condition:
    named: dict[int, Field] = {}
    if isinstance(entry, Mapping):
        for key in entry:
            if key not in scope.names and str(key).strip().lower() not in OF_CONDITIONS:
                raise InputError(f"{label}: {unknown('key', key, (*OF_CONDITIONS, *scope.names))}")
        named = fields_by_name(
            {key: data for key, data in entry.items() if key in scope.names}, label, scope
        )
        entry = {key: data for key, data in entry.items() if key not in scope.names}
    table = read_table({"type": entry} if isinstance(entry, str) else entry, OF_CONDITIONS, label)
    data = "value", "coefficient", "where"
    value, coefficient, where = (
        Field(table[key], f"{label}.{key}", scope.fixed if key == "where" else scope)
        if key in table
        else None
        for key in data
    )
    if "residual" in table or named:
        if table.keys() - {"residual", "where"}:
            whole = "values by name and residuals are" if named else "a residual is"
            raise InputError(
                f"{label}: {whole} the whole condition, so it takes no type, value or coefficient"
            )
        residuals = read_residuals(
            table.get("residual", []), f"{label}.residual", scope.knowing(Unknowns.NORMAL)
        )
        if named:
            condition = with_values("dirichlet", label, named, scope)
        else:
            condition = Condition("residual", label)
        return replace(condition, where=where, residuals=tuple(residuals))
    if "type" not in table:
        raise InputError(
            f"{label}: needs a value by name, a residual, or a type: {', '.join(TYPES)}"
        )
    kind = "-".join(str(table["type"]).lower().replace("_", " ").split())
    if kind not in TYPES:
        raise InputError(f"{label}.type: {unknown('type', table['type'], TYPES)}")
    if bool(coefficient) != (kind == "robin"):
        raise InputError(
            f"{label}.coefficient: a robin condition needs one, and the other types take none"
        )
    if value and kind in ("periodic", "free"):
        raise InputError(f"{label}.value: a {kind} condition takes none")
    return Condition(kind, label, value, coefficient, where)
