"""Quantities as users get them: as tables, and for a run that has already ended."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from oga_ray.api.records import Finished
from oga_ray.errors import AccuracyWarning
from oga_ray.numerics import team
from oga_ray.problem.statement.modes import check_quantities
from oga_ray.problem.statement.quantities import read_quantity
from oga_ray.settings import AUTO_TOLERANCE
from oga_ray.solution.quantities.goals import find, warnings_on


def table_of(text: str | None) -> pd.DataFrame | None:
    """Return the column `quantities` of a run as a table by name, or None if it has none."""
    if text is None:
        return None
    entries = json.loads(text)
    rows = [_row(entry) for entry in entries.values()]
    return pd.DataFrame(rows, pd.Index(entries, name="quantity"))


def _row(entry: dict[str, Any]) -> dict[str, Any]:
    if "place" in entry:
        return entry | {"place": tuple(entry["place"])}
    return entry


@team.reproducible()
def measured_later(
    finished: Finished, entries: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """Measure quantities that are stated as in a problem, and return a row for each."""
    problem = finished.task.problem
    tolerance = finished.task.settings.tolerance or AUTO_TOLERANCE
    quantities = [
        read_quantity("the quantity", entry, problem.domain, "quantity", problem.scope)
        for entry in entries
    ]
    if problem.modes:
        check_quantities(problem.modes, quantities)
    evidence = finished.outcome.evidence()
    findings = [find(each, evidence, tolerance) for each in quantities]
    for message in dict.fromkeys(warnings_on(findings, problem, None)):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return [_row(each.entry(problem)) for each in findings]
