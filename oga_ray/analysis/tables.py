"""Errors, orders, and the smallest dictionary that suffices."""

from typing import Any

import numpy as np
import pandas as pd

from oga_ray.analysis.parameters import expand_parameters, parameter_columns
from oga_ray.errors import InputError, unknown
from oga_ray.settings import relu_degree
from oga_ray.store.schema import IDENTITY
from oga_ray.theory import optimal_order

# For each error column, the m of its Sobolev norm H^m.
NORMS = {
    "l2_error": 0,
    "h1_error": 1,
    "h1_axis_sum": 1,
    "indicator": 0,
    "estimated_error": 0,
    "centred_error": 0,
}
ALWAYS_SHOWN = ("problem", "dim", "activation", "dictionary", "dict_size")


def setting_columns(frame: pd.DataFrame) -> list[str]:
    """Return the main settings, and those others that tell this frame's configurations apart.

    Parameters are expanded.
    """
    apart = "run_id", "seed", "problem_id", "parameters"
    present = [name for name in IDENTITY if name in frame and name not in apart]
    present += parameter_columns(frame)
    columns = [name for name in ALWAYS_SHOWN if name in frame]
    columns += [
        name for name in present if name not in columns and frame[name].nunique(dropna=False) > 1
    ]
    if "form" in present and "form" not in columns and bool((frame.form == "residual").any()):
        columns.append("form")
    stated = [name for name in ("problem", "dim", "parameters") if name in frame]
    has_ids = {"problem", "dim", "problem_id"} <= {*frame}
    if has_ids and (frame.groupby(stated, dropna=False).problem_id.nunique() > 1).any():
        columns.insert(1, "problem_id")  # A file was edited between runs.
    return columns


def _checked(steps: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return the rows that have a value in this error column.

    Raises an InputError if a column is missing.
    """
    if column not in NORMS:
        raise InputError(unknown("error column", column, NORMS))
    missing = [name for name in ("run_id", "n", "dim", "activation", column) if name not in steps]
    if missing:
        raise InputError(
            f"the table lacks the column(s) {', '.join(missing)}: pass the rows of DIR/steps"
        )
    return steps[steps[column].notna() & (steps.n > 0)]


def best_order(activation: str, dim: int, column: str) -> float:
    """Return the optimal order, or NaN where the theory gives none."""
    degree = relu_degree(activation)
    norm = NORMS[column]
    return np.nan if degree is None or degree < norm else optimal_order(degree, norm, int(dim))


def mean_curves(steps: pd.DataFrame, column: str, keys: list[str]) -> pd.DataFrame:
    """Return the error over the seeds, for each configuration and n."""
    groups = _checked(steps, column).groupby([*keys, "n"], dropna=False)[column]
    return groups.agg(
        **{column: "mean", "std": "std", "min": "min", "max": "max", "seeds": "count"}
    ).reset_index()


def convergence_table(steps: pd.DataFrame, column: str = "l2_error") -> pd.DataFrame:
    """Return the paper's table: at each power of two and the last n, the mean error, its spread and
    its order.

    `order` is that between a row and the one before it, and `optimal_order` the theory's. Runs of
    `preset="auto"` have one row, with the means of their last sizes and errors.
    """
    steps = expand_parameters(steps)
    keys = setting_columns(steps)
    curves = mean_curves(_with_one_row_for_auto(steps, keys), column, keys)
    last = curves.groupby(keys, dropna=False).n.transform("max")
    table = curves[((curves.n & (curves.n - 1)) == 0) | (curves.n == last)].reset_index(drop=True)
    before = table.groupby(keys, dropna=False)[["n", column]].shift()
    with np.errstate(divide="ignore", invalid="ignore"):
        table["order"] = np.log(before[column] / table[column]) / np.log(table.n / before.n)
    table["optimal_order"] = [best_order(a, d, column) for a, d in zip(table.activation, table.dim)]
    return table


def _with_one_row_for_auto(steps: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Keep only the last rows of the runs of `auto`, with their mean size, as each seed has sizes
    of its own.
    """
    if not {"method", "run_id", "n"} <= {*steps} or not (is_auto := steps.method == "auto").any():
        return steps
    last = steps[is_auto].sort_values("n").groupby("run_id").tail(1)
    sizes = last.groupby(keys, dropna=False).n.transform("mean").round().astype(int)
    return pd.concat([steps[~is_auto], last.assign(n=sizes)])


def fitted_orders(
    steps: pd.DataFrame, column: str = "l2_error", doublings: float = 2
) -> pd.DataFrame:
    """Return each configuration's slope of log error against log n, over the last `doublings`.

    Each seed is fitted by itself: `order` is their mean and `order_std` their spread. `n` and the
    error are the means at the last checkpoint.
    """
    steps = expand_parameters(steps)
    keys = setting_columns(steps)
    rows = []
    for _, run in _checked(steps, column).sort_values("n").groupby("run_id"):
        sizes = run.n.to_numpy()
        errors = run[column].to_numpy()
        tail = (sizes >= sizes[-1] / 2**doublings) & (errors > 0)
        if tail.sum() > 1:
            slope = np.polyfit(np.log(sizes[tail]), np.log(errors[tail]), 1)[0]
        else:
            slope = np.nan
        rows.append([*run[keys].iloc[-1], sizes[-1], errors[-1], -slope])
    runs = pd.DataFrame(rows, columns=[*keys, "n", column, "order"])
    summary: dict[str, Any] = {
        "seeds": ("n", "count"),
        "n": ("n", "mean"),
        column: (column, "mean"),
    }
    table = runs.groupby(keys, dropna=False).agg(
        **summary, order=("order", "mean"), order_std=("order", "std")
    )
    table = table.reset_index()
    table["optimal_order"] = [best_order(a, d, column) for a, d in zip(table.activation, table.dim)]
    return table


def smallest_dictionary(
    steps: pd.DataFrame, error: float | None = None, *, column: str = "l2_error", slack: float = 0.1
) -> pd.DataFrame:
    """Return the smallest `dict_size` that suffices, for each problem, dimension, activation and
    dictionary.

    It suffices if the mean error at the last checkpoint is at most `error`. Without `error`, its
    fitted order must be within the fraction `slack` of the optimal one. `dict_size` is null where
    none does.
    """
    steps = expand_parameters(steps)
    orders = fitted_orders(steps, column)
    keys = [name for name in setting_columns(steps) if name != "dict_size"]
    if error is None:
        suffices = orders.order >= (1 - slack) * orders.optimal_order
    else:
        suffices = orders[column] <= error
    winners = orders[suffices].sort_values("dict_size").drop_duplicates(keys)
    tried = orders.groupby(keys, dropna=False).agg(
        optimal_order=("optimal_order", "first"), largest_tried=("dict_size", "max")
    )
    table = tried.reset_index().merge(
        winners[[*keys, "dict_size", column, "order"]], on=keys, how="left"
    )
    columns = [*keys, "dict_size", column, "order", "optimal_order", "largest_tried"]
    return table[columns].astype({"dict_size": "Int64"})
