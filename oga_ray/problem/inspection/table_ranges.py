"""Whether formulas read their tables within the range of the rows.

Beyond it a table says nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.formulas.data import SECONDS
from oga_ray.problem.formulas.fields import Field, Function
from oga_ray.problem.formulas.scope import is_normal
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Call, Choice, Columns, Term, columns_in, values_of
from oga_ray.problem.geometry.domain import PROBES, Domain, scattered_over
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.operators import jet_of
from oga_ray.problem.statement.quantities import Quantity
from oga_ray.problem.statement.statement import Statement

# The share of a table's range by which a solution may leave it through its own error.
OVERSHOOT = 1e-3
# The fewest rows of a log that a span of time covers, if its unit is seconds indeed.
FEWEST_ROWS = 4
# A table, one of its arguments, the formula for that, its values.
Reading = tuple[Tabulated, int, Term, np.ndarray]


def check_table_ranges(problem: Statement) -> None:
    """Raise an InputError if an argument that the unknowns do not enter leaves the range of its
    table.
    """
    for field, x in _fields_with_points(problem):
        slots = [x.new_ones(len(x))] * len(field.slots)
        for table, index, term, values in _readings(field.term, (*x.unbind(1), *slots)):
            if max(columns_in(term), default=0) < x.shape[1]:
                try:
                    table.check_range(index, values)
                    _check_unit(table, index, values)
                except InputError as error:
                    raise InputError(f"{field.label}: {error}") from None


def tables_left_by(problem: Statement, solution: Sequence[Function]) -> list[str]:
    """Return a warning for each table whose range a solution has left."""
    found = {}
    for field, x in _fields_with_points(problem):
        if not field.slots:
            continue
        terms = [slot for slot in field.slots if not is_normal(slot)]
        jet = dict(zip(terms, jet_of(solution, x, terms, problem.domain.space)))
        slots = [jet.get(slot, x.new_full((len(x),), torch.nan)) for slot in field.slots]
        for table, index, _, values in _readings(field.term, (*x.unbind(1), *slots)):
            if words := table.excess(index, values, OVERSHOOT):
                found[table.name] = (
                    f"{words}: beyond that its last value was taken, so extend the table"
                )
    return list(found.values())


def _check_unit(table: Tabulated, index: int, values: np.ndarray) -> None:
    """Refuse a log whose dates are taken as seconds while time has another unit.

    A time in hours would read only the first moments of the log, and seem to work.
    """
    if not table.assumes_seconds[index] or not (used := np.ptp(values)):
        return
    knots = table.interpolant.profiles[index][0]
    rows = ((values.min() <= knots) & (knots <= values.max())).sum()
    fits_other_unit = any(
        0.9 < np.ptp(knots) / seconds / used < 1.1 for seconds in SECONDS.values() if seconds > 1
    )
    if fits_other_unit or rows < min(FEWEST_ROWS, len(knots) / 10):
        raise InputError(
            f"only {used:.6g} of the {np.ptp(knots):.6g} "
            f"seconds of the table {table.name} are read: "
            f"give the `unit` of time in which its dates count, one of {', '.join(SECONDS)}"
        )


def _fields_with_points(problem: Statement) -> Iterator[tuple[Field, Tensor]]:
    """Yield each formula of a problem with tables, and points that reach the ends of where it
    holds.
    """
    if not problem.tables:
        return
    fields: list[tuple[Field, BoundaryPart | None]] = (
        [(problem.target, None)] if problem.target else []
    )
    if problem.equation:
        fields += [*problem.equation.fields(), *((each, None) for each in problem.equation.exact)]
        fields += [(each.value, None) for each in problem.equation.integrals if each.value]
    domain = problem.domain
    lower, upper = (
        torch.tensor(end, dtype=torch.float64, device="cpu")
        for end in (domain.box.lower, domain.box.upper)
    )
    for field, part in fields:
        if field.term is not None:
            x = part.probes()[0] if part else domain.probes()
            ends = torch.where(2 * x < lower + upper, lower, upper)
            if not domain.is_box or (part and part.found is not None):
                ends[:, : domain.space] = x[:, : domain.space]
            yield field, torch.cat([x, ends])
    for quantity in problem.quantities:
        if quantity.field.term is not None:
            yield quantity.field, _points_of(quantity, domain)


def _points_of(quantity: Quantity, domain: Domain) -> Tensor:
    """Return points at which a quantity takes its formula, with both ends of a span among them."""
    unit = domain.box.to_unit(domain.probes())
    if quantity.at is not None:
        unit[: domain.space] = unit.new_tensor(quantity.at)[:, None]
    elif quantity.over:
        parts = []
        for surface in domain.surfaces:
            if surface.name in quantity.over:
                points, normal = surface.at(scattered_over(surface.window, PROBES))
                parts.append(points[:, domain.borders(surface, points, normal)])
        unit = torch.cat(parts, dim=1)
    if quantity.time is not None:
        unit[-1] = quantity.time
    elif domain.time:
        unit[-1, :2] = unit.new_tensor([0.0, 1.0])
    return domain.box.from_unit(unit)


def _readings(term: Term | None, columns: Columns) -> Iterator[Reading]:
    """Yield each reading of a table in a term.

    A branch of `where` reads a table only at its own points.
    """
    if isinstance(term, Choice):
        condition, *branches = term.terms
        yield from _readings(condition, columns)
        chosen = values_of(condition, columns) != 0
        for mask, branch in zip((chosen, ~chosen), branches):
            if mask.any():
                yield from _readings(branch, tuple(column[mask] for column in columns))
    elif isinstance(term, Call):
        for index, part in enumerate(term.terms):
            yield from _readings(part, columns)
            if isinstance(term.function, Tabulated):
                yield term.function, index, part, values_of(part, columns).detach().numpy()
