"""A figure for each problem, dimension and activation: the error against n, dictionary size, time
and parameters.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from oga_ray.analysis.parameters import parameter_columns, quantity_columns
from oga_ray.analysis.tables import best_order, setting_columns
from oga_ray.settings import DEFAULTS

PANEL_KEYS = ("problem", "problem_id", "dim", "activation")
MOST_CURVES = 12  # The most curves in one figure. More are dealt out over several.
STYLES = (
    ("-", "o"),
    ("--", "s"),
    ("-.", "^"),
    (":", "D"),
    ((0, (5, 1, 1, 1, 1, 1)), "v"),
    ((0, (8, 2)), "P"),
)
LABELS = {
    "l2_error": "L² error",
    "estimated_error": "estimated relative L² error",
    "indicator": "indicator (unchecked)",
}


@dataclass(frozen=True)
class Panel:
    name: str  # Safe in a file name.
    title: str
    figure: Figure


class _Final(NamedTuple):
    """Where a curve ends."""

    variant: str
    size: int
    error: float
    neurons: int
    style: dict[str, Any]


def _shown(steps: pd.DataFrame) -> np.ndarray:
    """Return for each row the best measure of the error that its run has."""
    counts = steps.groupby("run_id")[list(LABELS)].transform("count")
    return np.select(
        [counts.l2_error > 0, counts.estimated_error > 0],
        ["l2_error", "estimated_error"],
        "indicator",
    )


def panels(steps: pd.DataFrame, runs: pd.DataFrame) -> Iterator[Panel]:
    """Yield all figures of these steps and their runs, whose parameters have been expanded."""
    keys = [name for name in setting_columns(steps) if name in PANEL_KEYS]
    numbers = itertools.count(1)

    def panel(title: str, figure: Figure) -> Panel:
        return Panel(
            f"{next(numbers):02}-{re.sub('[^A-Za-z0-9]+', '-', title).strip('-')[:80]}",
            title,
            figure,
        )

    for title, figure in _quantity_figures(runs):
        yield panel(title, figure)
    for (*_, column), group in steps.assign(shown=_shown(steps)).groupby([*keys, "shown"]):
        rows = group[(group[column] > 0) & (group.n > 0) & np.isfinite(group[column])]
        if rows.empty:
            continue
        first = rows.iloc[0]
        version = f" ({first.problem_id[:6]})" if "problem_id" in keys else ""
        variant_keys = [
            name for name in setting_columns(rows) if name not in (*PANEL_KEYS, "dict_size")
        ]
        rows = rows.assign(variant=_variants(rows, variant_keys))
        curves = [curve for _, curve in rows.groupby(["variant", "dict_size"])]
        for name in [name for name in parameter_columns(rows) if rows[name].nunique() > 1]:
            title = f"{first.problem}{version}, {first.dim}D, {first.activation}, against {name}"
            others = [
                key
                for key in setting_columns(rows)
                if key != name and rows[key].nunique(dropna=False) > 1
            ]
            yield panel(title, _against_parameter(rows, name, others, column, title))
        for start in range(0, len(curves), MOST_CURVES):
            part = f", part {start // MOST_CURVES + 1}" if len(curves) > MOST_CURVES else ""
            title = f"{first.problem}{version}, {first.dim}D, {first.activation}{part}" + (
                " (unchecked)" if column == "indicator" else ""
            )
            yield panel(title, _figure(curves[start : start + MOST_CURVES], column, title))


def _variants(rows: pd.DataFrame, keys: list[str]) -> list[str]:
    """Return words for each row's settings. Defaults go without saying."""

    def word(key: str, value: object) -> str:
        if pd.isna(value) or value == DEFAULTS.get(key):
            return ""
        return value if isinstance(value, str) else f"{key}={value:g}"

    return [
        " ".join(filter(None, map(word, keys, values)))
        for values in rows[keys].itertuples(index=False)
    ]


def _figure(curves: list[pd.DataFrame], column: str, title: str) -> Figure:
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    variants = list(dict.fromkeys(curve.variant.iloc[0] for curve in curves))
    sizes = sorted({curve.dict_size.iloc[0] for curve in curves})
    by_n, *by_size, by_time = figure.subplots(1, 3 if len(sizes) > 1 else 2)
    finals = []
    for index, curve in enumerate(curves):
        variant = curve.variant.iloc[0]
        size = curve.dict_size.iloc[0]
        line, marker = STYLES[variants.index(variant) % len(STYLES)]
        by_colour = len(sizes) > 1 and len(variants) <= len(STYLES)
        colour: Any = f"C{index}"
        if by_colour:
            colour = colormaps["viridis"](0.88 * sizes.index(size) / (len(sizes) - 1))
        means = curve.groupby("n").agg(
            error=(column, "mean"),
            low=(column, "min"),
            high=(column, "max"),
            seconds=("seconds", "mean"),
        )
        style: dict[str, Any] = {
            "color": colour,
            "linestyle": line,
            "marker": marker,
            "markevery": [-1],
            "ms": 5,
        }
        by_n.plot(means.index, means.error, label=f"{variant}, N = {size}", **style)
        by_n.fill_between(means.index, means.low, means.high, color=colour, alpha=0.15, linewidth=0)
        by_time.plot(means.seconds, means.error, **style)
        final = curve.sort_values("n").groupby("run_id")[column].last().mean()
        finals.append(_Final(variant, size, final, means.index[-1], style))
    for axes in by_size:
        _plot_finals(axes, finals, column)
    _, _, least_error, last, _ = min(finals, key=lambda final: final.error)
    order = best_order(curves[0].activation.iloc[0], curves[0].dim.iloc[0], column)
    if np.isfinite(order):
        span = np.array([last / 8, last])
        by_n.plot(
            span,
            0.6 * least_error * (span / last) ** -order,
            "k:",
            label=f"optimal order {order:.2f}",
        )
    _label(by_n, "neurons n", LABELS[column], base=2)
    _label(by_time, "seconds", LABELS[column], base=10)
    figure.legend(
        loc="outside lower center", ncols=5 if max(map(len, variants)) < 20 else 3, frameon=False
    )
    return figure


def _against_parameter(
    rows: pd.DataFrame, name: str, others: list[str], column: str, title: str
) -> Figure:
    """Return the last error and the time, with a line for each combination of the `others`."""
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    last = rows.sort_values("n").groupby("run_id").tail(1)
    both = figure.subplots(1, 2)
    lines = last.groupby(np.array(_variants(last, others)) if others else np.full(len(last), ""))
    for index, (words, line) in enumerate(lines):
        style = dict(zip(("linestyle", "marker"), STYLES[index % len(STYLES)]), color=f"C{index}")
        for axes, measure in zip(both, (column, "seconds")):
            means = line.groupby(name)[measure].mean()
            axes.plot(
                means.index,
                means,
                label=(words or "defaults") if measure == column else None,
                **style,
            )
    for axes, label in zip(both, (f"last {LABELS[column]}", "seconds")):
        is_wide = 0 < 20 * last[name].min() <= last[name].max()
        axes.set(xscale="log" if is_wide else "linear", yscale="log", xlabel=name, ylabel=label)
        axes.grid(alpha=0.25)
    if 1 < lines.ngroups <= 2 * MOST_CURVES:
        figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def _quantity_figures(runs: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """Yield a title and a figure for each quantity and each parameter that was swept."""
    for name, column in quantity_columns(runs).items():
        for problem, rows in runs[runs[column].notna()].groupby("problem"):
            for parameter in parameter_columns(rows):
                if rows[parameter].nunique() > 1:
                    title = f"{problem}, {name} against {parameter}"
                    yield title, _quantity_figure(rows, name, column, parameter, title)


def _quantity_figure(
    runs: pd.DataFrame, name: str, column: str, parameter: str, title: str
) -> Figure:
    """Draw a quantity with its error bars, with a line for each combination of other settings.

    Of several seeds, the one with the smallest error is drawn. A cross marks an unknown error.
    """
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.subplots()
    error = f"{column}_error"
    others = [
        key
        for key in setting_columns(runs)
        if key != parameter and runs[key].nunique(dropna=False) > 1
    ]
    variants = _variants(runs, others) if others else [""] * len(runs)
    lines = runs.groupby(np.array(variants))
    for index, (words, line) in enumerate(lines):
        points = line.sort_values([parameter, error]).drop_duplicates(parameter)
        is_known = np.isfinite(points[error])
        style, marker = STYLES[index % len(STYLES)]
        axes.errorbar(
            points[parameter],
            points[column],
            points[error].where(is_known),
            label=words or "defaults",
            color=f"C{index}",
            linestyle=style,
            marker=marker,
            ms=4,
            capsize=3,
        )
        doubtful = points[~is_known]
        axes.plot(doubtful[parameter], doubtful[column], "kx", ms=10)

    is_wide = 0 < 20 * runs[parameter].min() <= runs[parameter].max()
    axes.set_xscale("log" if is_wide else "linear")
    axes.set_xlabel(parameter, parse_math=False)
    axes.set_ylabel(name, parse_math=False)
    axes.grid(alpha=0.25)
    if 1 < lines.ngroups <= 2 * MOST_CURVES:
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _plot_finals(axes: Axes, finals: list[_Final], column: str) -> None:
    for variant in dict.fromkeys(final.variant for final in finals):
        own = [final for final in finals if final.variant == variant]
        axes.plot(
            [f.size for f in own],
            [f.error for f in own],
            color="0.6",
            linestyle=own[0].style["linestyle"],
        )
        for final in own:
            axes.plot(final.size, final.error, **final.style)
    _label(axes, "dictionary size N", f"last {LABELS[column]}", base=2)


def _label(axes: Axes, x: str, y: str, base: int) -> None:
    axes.set_xscale("log", base=base)
    axes.set(yscale="log", xlabel=x, ylabel=y)
    # Or there may be a single label.
    if base == 10 and (span := axes.get_xlim())[1] < 200 * span[0]:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.7g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
