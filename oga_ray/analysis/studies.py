"""The figures and the words of a study in the report."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oga_ray.store.studies import StudyRecord

MOST_QUANTITIES = 12  # The most quantities of one study that are drawn.
PER_ROW = 4  # The most panels in a row.
INCHES = 3.2  # The width of a panel.
CAPTIONS = {
    "statistics": "Each error has the sampling's, the solver's, and what failed runs could change.",
    "indices": "The share of each quantity's variance that a parameter causes: alone, and in all.",
    "runs": "All runs of the study, those that have failed too.",
}


def title_of(study: StudyRecord) -> str:
    facts = study.facts
    for key in ("maximise", "minimise"):
        if key in facts:
            limits = " and ".join(facts["subject_to"])
            return f"{facts['problem']}: {key} {facts[key]}" + (
                f", subject to {limits}" if limits else ""
            )
    return f"{facts['problem']}: a study of {', '.join(facts['vary'])}"


def lines_on(study: StudyRecord, finished: set[str]) -> list[str]:
    """Say what a study varies and how far it is, given the ids of the runs that have `finished`."""
    lines = [
        "It varies "
        + "; ".join(f"{name} in {words}" for name, words in study.facts["vary"].items())
    ]
    ended = len(study.tables.get("runs", ()))
    if ended < study.wanted:
        done = min(sum(run_id in finished for run_id in study.run_ids), study.wanted)
        lines.append(f"It has not ended: {done} of {study.wanted} runs are done")
    return [*lines, *study.notes]


def figures_of(study: StudyRecord) -> Iterator[tuple[str, Figure]]:
    """Yield the title and the figure of an optimiser's progress, and of each quantity."""
    if "progress" in study.tables:
        yield "progress of the optimiser", _progress(study)
    for name in study.quantities[:MOST_QUANTITIES] if study.tables else ():
        yield name, _of_quantity(study, name)


def _of_quantity(study: StudyRecord, name: str) -> Figure:
    """Draw a quantity's histogram and its indices, and then itself against each parameter."""
    runs = study.tables["runs"]
    parameters = list(study.facts["vary"])
    indices = study.tables.get("indices", pd.DataFrame(columns=["quantity"]))
    indices = indices[indices.quantity == name]
    has_histogram = "statistics" in study.tables
    count = len(parameters) + has_histogram + bool(len(indices))
    columns = PER_ROW if count <= PER_ROW or count > 6 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(INCHES * PER_ROW, 0.9 * INCHES * rows + 0.3), layout="constrained")
    figure.suptitle(name, parse_math=False)
    panels = (figure.add_subplot(rows, columns, index + 1) for index in range(count))

    if has_histogram:
        axes = next(panels)
        values = runs[name][np.isfinite(runs[name])]
        is_spread = values.max() - values.min() > 1e-12 * values.abs().max()
        axes.hist(values, bins="sturges" if is_spread else 1, edgecolor="white")
        _label(axes, name, "runs")
    if len(indices):
        _draw_indices(next(panels), indices)
    for parameter, axes in zip(parameters, panels):
        errors = runs[f"{name}_error"]
        axes.errorbar(
            runs[parameter], runs[name], errors.where(np.isfinite(errors), 0), fmt="o", ms=3
        )
        failed = runs[parameter][~np.isfinite(runs[name])]
        if len(failed):
            edge = axes.get_xaxis_transform()
            axes.plot(failed, 0 * failed + 0.03, "rx", transform=edge, label="failed")
            axes.legend(frameon=False)
        _label(axes, parameter, name)
    return figure


def _draw_indices(axes: Axes, indices: pd.DataFrame) -> None:
    places = np.arange(len(indices))
    axes.barh(places - 0.2, indices.first_order, 0.4, label="first order")
    axes.barh(places + 0.2, indices.total, 0.4, label="total")
    axes.set_yticks(places, indices.parameter.tolist(), parse_math=False)
    axes.set(xlim=(0, 1), xlabel="Sobol index")
    axes.invert_yaxis()
    axes.legend(frameon=False)


def _progress(study: StudyRecord) -> Figure:
    """Draw each run's objective, and the best feasible one so far."""
    progress = study.tables["progress"]
    figure = Figure(figsize=(INCHES * PER_ROW, 1.2 * INCHES), layout="constrained")
    axes = figure.subplots()
    numbers = np.arange(1, len(progress) + 1)
    feasible = progress.objective.where(progress.feasible)
    best = feasible.cummax() if "maximise" in study.facts else feasible.cummin()
    axes.step(numbers, best.ffill(), where="post", label="best so far")
    axes.plot(numbers, feasible, "o", color="C0", label="feasible")
    axes.plot(
        numbers, progress.objective.mask(progress.feasible), "x", color="C3", label="not feasible"
    )
    axes.legend(frameon=False)
    _label(axes, "run", study.facts.get("maximise") or study.facts["minimise"])
    return figure


def _label(axes: Axes, x: str, y: str) -> None:
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.locator_params(nbins=5)
    axes.grid(alpha=0.25)
