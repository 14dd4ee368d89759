"""A boundary condition, as it is stated."""

from dataclasses import dataclass

from oga_ray.errors import InputError, unknown
from oga_ray.formulas.fields import Field
from oga_ray.formulas.scope import Scope, Unknowns
from oga_ray.keys import read_table

WEAK_TYPES = ("dirichlet", "neumann", "robin")
TYPES = (*WEAK_TYPES, "periodic", "clamped", "simply-supported", "free")
FIXING = ("dirichlet", "clamped", "simply-supported")  # Those whose `value` is that of u.


@dataclass(frozen=True, eq=False)
class Condition:
    """u = value (dirichlet), or diffusion ∂u/∂n + coefficient u = value with n outward, or another of TYPES."""

    type: str  # Also "residual", and "rate" for u_t at the first time.
    label: str
    value: Field | None = None  # None: derived from the exact solution, or else zero.
    coefficient: Field | None = None
    where: Field | None = None
    residuals: tuple[Field, ...] = ()


def read_conditions(entry: object, label: str, scope: Scope) -> list[Condition]:
    """The conditions that are given for one surface. At each point, the first that applies holds."""
    if not isinstance(entry, list | tuple):
        return [_read(entry, label, scope)]
    if not entry:
        raise InputError(f"{label}: the list has no condition")
    return [_read(each, f"{label}[{index + 1}]", scope) for index, each in enumerate(entry)]


def _read(entry: object, label: str, scope: Scope) -> Condition:
    keys = "type", "value", "coefficient", "where", "residual"
    table = read_table({"type": entry} if isinstance(entry, str) else entry, keys, label)
    data = "value", "coefficient", "where"
    value, coefficient, where = (Field(table[key], f"{label}.{key}", scope) if key in table else None for key in data)
    if "residual" in table:
        if table.keys() - {"residual", "where"}:
            raise InputError(f"{label}: a residual is the whole condition, so it takes no type, value or coefficient")
        given = table["residual"] if isinstance(table["residual"], list | tuple) else [table["residual"]]
        residuals = (Field(each, f"{label}.residual", scope.knowing(Unknowns.NORMAL)) for each in given)
        return Condition("residual", label, where=where, residuals=tuple(residuals))
    if "type" not in table:
        raise InputError(f"{label}: needs a residual, or a type: {', '.join(TYPES)}")
    kind = "-".join(str(table["type"]).lower().replace("_", " ").split())
    if kind not in TYPES:
        raise InputError(f"{label}.type: {unknown('type', table['type'], TYPES)}")
    if bool(coefficient) != (kind == "robin"):
        raise InputError(f"{label}.coefficient: a robin condition needs one, and the other types take none")
    if value and kind in ("periodic", "free"):
        raise InputError(f"{label}.value: a {kind} condition takes none")
    return Condition(kind, label, value, coefficient, where)
