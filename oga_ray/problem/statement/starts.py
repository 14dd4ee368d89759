"""The values and the rates of the unknowns at the time from which an equation is solved."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from oga_ray.errors import InputError
from oga_ray.problem.formulas.names import fields_by_name
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.statement.conditions import Condition, with_values

STARTS = ("initial", "initial_rate", "final")  # The keys that give a start in time.


def read_starts(
    given: Mapping[str, object], rates: Sequence[int], has_exact: bool, label: str, scope: Scope
) -> Iterator[Condition]:
    """Yield the conditions at the first time.

    An unknown needs as many as its order in time, which is its entry in `rates`. `exact` may supply
    them, and with observations a start may be missing.
    """
    if given["final"] is not None and scope.timed:
        if others := [key for key in STARTS[:2] if given[key] is not None]:
            raise InputError(
                f"{label}: final: "
                f"stands in the place of `initial`, so it goes with no `{others[0]}`"
            )
        if max(rates) > 1:
            raise InputError(
                f"{label}: final: serves equations of first order in time: "
                "make the rate one more unknown"
            )
    keys = "initial" if given["final"] is None else "final", "initial_rate"
    for index, (key, kind) in enumerate(zip(keys, ("dirichlet", "rate"))):
        own = f"{label}: {key}"
        if given[key] is not None and not scope.timed:
            raise InputError(f"{own}: has no use, as there is no `time`")
        values = fields_by_name(given[key], own, replace(scope, is_initial=True))
        for unknown, (name, rate) in enumerate(zip(scope.names, rates)):
            entry = own + (f".{name}" if len(rates) > 1 else "")
            if index >= rate and unknown in values:
                remedy = ": state it as a `residual`" if given["residual"] is None else ""
                raise InputError(
                    f"{entry}: has no use, "
                    f"as the equation has no {name}_{'t' * (index + 1)}{remedy}"
                )
            if (
                index < rate
                and unknown not in values
                and not has_exact
                and given["observations"] is None
            ):
                raise InputError(
                    f"{entry}: is missing: an equation with {name}_{'t' * rate} needs it"
                )
        needed = {
            j: values.get(j)
            for j, rate in enumerate(rates)
            if index < rate and (has_exact or j in values)
        }
        if needed:
            yield with_values(kind, own, needed, scope)
