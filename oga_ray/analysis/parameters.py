"""The columns `parameters`, `fitted` and `quantities`, which hold a run's named numbers as JSON."""

import json

import pandas as pd

from oga_ray.store.schema import GENERAL_NEURON, SCHEMAS

# The column names that a parameter cannot take. Those of a general neuron are not among them, as
# they never stand beside a parameter.
_TAKEN = {
    name for schema in SCHEMAS.values() for name in schema.names if name not in GENERAL_NEURON
} | set(
    (
        "std min max seeds order order_std optimal_order "
        "largest_tried warned error_std shown variant"
    ).split()
)


def _values(frame: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Return each parameter's column name, with its value for each text."""
    found: dict[str, dict[str, float]] = {}
    for text in frame["parameters"].dropna().unique() if "parameters" in frame else ():
        for name, value in json.loads(text).items():
            found.setdefault(f"parameter_{name}" if name in _TAKEN else name, {})[text] = value
    return dict(sorted(found.items()))


def _entries(frame: pd.DataFrame, column: str) -> dict[str, dict[str, dict[str, float]]]:
    """Return each name in a column's JSON, with its entry in each text."""
    found: dict[str, dict[str, dict[str, float]]] = {}
    for text in frame[column].dropna().unique() if column in frame else ():
        for name, entry in json.loads(text).items():
            found.setdefault(name, {})[text] = entry
    return found


def _column_of(texts: pd.Series, entries: dict[str, dict[str, float]], key: str) -> pd.Series:
    """Return one number of each text's entry, or NaN for a text that has none."""
    return texts.map({text: own[key] for text, own in entries.items()}).astype(float)


def quantity_columns(frame: pd.DataFrame) -> dict[str, str]:
    """Return the column that `expand_parameters` gives to each quantity, by its name."""
    taken = _TAKEN | {*_values(frame)}
    for name in _entries(frame, "fitted"):
        taken |= {name, f"{name}_fitted", f"{name}_standard_error"}
    names = _entries(frame, "quantities")
    columns = {}
    for name in names:
        column = name
        while {column, f"{column}_error"} & taken:
            column = f"quantity_{column}"
        taken |= {column, f"{column}_error"}
        columns[name] = column
    return columns


def parameter_columns(frame: pd.DataFrame) -> list[str]:
    return list(_values(frame))


def expand_parameters(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of rows of steps/ or runs/, with a column for each of the problems' parameters.

    It is NaN where a problem has no such parameter. One that is named like another column, as
    `radius` or `n` is, gets the column `parameter_radius` or `parameter_n`. One that was found from
    observations also gets `NAME_standard_error`; if other runs were given its value, the one that
    was found is `NAME_fitted`.

    Each quantity gets the columns `NAME` and `NAME_error`. If one of those is taken, both begin
    with `quantity_`.
    """
    columns = {
        name: frame["parameters"].map(values).astype(float)
        for name, values in _values(frame).items()
    }
    for name, entries in _entries(frame, "fitted").items():
        if name in _TAKEN:
            name = f"parameter_{name}"
        titles = {
            "value": f"{name}_fitted" if name in columns else name,
            "standard_error": f"{name}_standard_error",
        }
        for key, title in titles.items():
            columns[title] = _column_of(frame["fitted"], entries, key)
    quantities = _entries(frame, "quantities")
    for name, title in quantity_columns(frame).items():
        columns[title] = _column_of(frame["quantities"], quantities[name], "value")
        columns[f"{title}_error"] = _column_of(frame["quantities"], quantities[name], "error")
    expanded = frame.copy()
    for name, column in columns.items():
        expanded[name] = column
    return expanded
