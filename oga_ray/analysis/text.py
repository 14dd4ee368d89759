"""Tables as text: for the terminal, LaTeX and CSV. A user's names stay plain text in each."""

import json
from collections.abc import Iterable
from typing import Any

import pandas as pd

from oga_ray.analysis.parameters import expand_parameters
from oga_ray.analysis.tables import NORMS, best_order, fitted_orders, setting_columns
from oga_ray.problem.tables.names import no_formula

_SCIENTIFIC = {*NORMS, "std", "min", "max", "error_std", "standard_error", "error"}
_TWO_PLACES = {"order", "order_std", "optimal_order", "seconds"}
_LATEX_NAMES = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}
_LATEX = (
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"\\text{name}{{}}" for character, name in _LATEX_NAMES.items()}
    | {"[": "{[}", "*": "{*}", "\n": " "}
)


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return "unchecked" if column == "estimated_error" else "-"
    if column in _SCIENTIFIC:
        return f"{value:.2e}"
    if column == "value":
        return f"{value:.9g}"
    if column in _TWO_PLACES:
        return f"{value:.2f}"
    return f"{value:g}" if isinstance(value, float) else str(value)


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {column: [_cell(column, value) for value in table[column]] for column in table}
    )


def as_text(table: pd.DataFrame) -> str:
    return formatted(table).to_string(index=False)


def as_latex(table: pd.DataFrame) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in cells) + r" \\"

    alignment = "".join(
        "r" if pd.api.types.is_numeric_dtype(table[column]) else "l" for column in table
    )
    body = [line(row) for row in formatted(table).itertuples(index=False)]
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        line(table.columns),
        r"\hline",
        *body,
        r"\hline",
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV, with all digits.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """

    def inert(value: object) -> object:
        return no_formula(value) if isinstance(value, str) else value

    texts = [column for column in table if not pd.api.types.is_numeric_dtype(table[column])]
    return table.assign(**{column: table[column].map(inert) for column in texts}).to_csv(
        index=False
    )


def _mean_estimate(estimates: pd.Series) -> float:
    """Return the mean of some estimates, or NaN if one run lacks its own: the others cannot vouch
    for that one.
    """
    return estimates.mean(skipna=False)


def summary(runs: pd.DataFrame, steps: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return a row per configuration of finished runs: the returned networks' errors, and with
    `steps` the order.
    """
    done = expand_parameters(runs[runs.status == "done"])
    keys = setting_columns(done)
    columns = {
        "seeds": ("n", "count"),
        "n": ("n", "mean"),
        "estimated_error": ("estimated_error", _mean_estimate),
        "centred_error": ("centred_error", _mean_estimate),
        "warned": ("warnings", "count"),
        "l2_error": ("l2_error", "mean"),
        "error_std": ("l2_error", "std"),
        "seconds": ("seconds", "mean"),
        "stop_reason": ("stop_reason", lambda reasons: ", ".join(sorted(set(reasons)))),
    }
    table = done.groupby(keys, dropna=False).agg(**columns).reset_index()
    if steps is not None and steps.l2_error.notna().any():
        orders = fitted_orders(steps[steps.run_id.isin(done.run_id)])
        if set(keys) <= set(orders):
            table = table.merge(orders[[*keys, "order"]], on=keys, how="left")
            table["optimal_order"] = [
                best_order(a, d, "l2_error") for a, d in zip(table.activation, table.dim)
            ]
    return table[[*table.columns.drop(["seconds", "stop_reason"]), "seconds", "stop_reason"]]


def _entries(
    runs: pd.DataFrame, column: str, title: str, kept: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each run and each name in its JSON; and the columns that tell the
    configurations apart.
    """
    done = expand_parameters(runs[runs[column].notna()])
    keys = setting_columns(done)
    rows = [
        {key: run[key] for key in (*keys, "seed")} | {title: name} | own
        for run in done.to_dict("records")
        for name, own in json.loads(run[column]).items()
    ]
    return pd.DataFrame(rows, columns=[*keys, "seed", title, *kept]).sort_values(
        [*keys, "seed"], kind="stable"
    ), keys


def by_unknown(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row per configuration and unknown of the finished systems, with the means of its
    errors over the seeds.
    """
    errors = ["estimated_error", "centred_error", "l2_error"]
    table, keys = _entries(runs, "unknown_errors", "unknown", errors)
    return table.groupby([*keys, "unknown"], dropna=False, sort=False)[errors].mean().reset_index()


def fitted(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each run and each parameter that it has found."""
    return _entries(runs, "fitted", "parameter", ["value", "standard_error"])[0].reset_index(
        drop=True
    )


def quantities(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each run and each of its quantities."""
    return _entries(runs, "quantities", "quantity", ["value", "error"])[0].reset_index(drop=True)
