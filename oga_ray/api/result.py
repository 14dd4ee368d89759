"""What a finished run gives its caller."""

import copy
import html
import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oga_ray.api.quantities import measured_later, table_of
from oga_ray.api.records import Finished, Record
from oga_ray.api.task import Task
from oga_ray.errors import InputError
from oga_ray.kernels.network import Network, shape_of
from oga_ray.problem.formulas.fields import Data
from oga_ray.settings import HISTORY_COLUMNS
from oga_ray.solution.runs.run import Run
from oga_ray.store.folder import Folder
from oga_ray.store.migration import prepare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUN = "_run"  # No field, so that a Result compares, copies and pickles by its public parts.


@dataclass(frozen=True)
class Result:
    """What `solve` returns.

    Attributes:
        network: On the CPU, in the problem's own coordinates.
        history: A row per checkpoint, with the columns of `steps/`.
        stop_reason: Why the run ended.
        warnings: What is doubtful about it.
        estimated_error: The L² error over the solution's L² norm, from the data alone.
        centred_error: The same error over the norm of u - mean(u), which no offset changes.
            Warnings go by it.
        unknown_errors: For a system, a row of errors for each unknown. The plain errors are then
            the worst of these.
        fitted: For each parameter that was found from observations, its `value` and its
            `standard_error`.
        correlations: Those between the errors of the fitted parameters.
        intervals: For each of them, the `lower` and the `upper` end of its 95% interval.
        quantities: For each of the problem's quantities, its `value` and its `error`. If there is
            an extreme among them, also the `place` of each extreme.
        eigenvalues: For modes, the `value` and the `error` of each, in rising order. They are among
            the quantities too, and the plain errors are those of the worst one.
    """

    network: Network
    history: pd.DataFrame
    stop_reason: str
    warnings: tuple[str, ...]
    estimated_error: float | None = None
    centred_error: float | None = None
    unknown_errors: pd.DataFrame | None = None
    fitted: pd.DataFrame | None = None
    correlations: pd.DataFrame | None = None
    intervals: pd.DataFrame | None = None
    quantities: pd.DataFrame | None = None
    eigenvalues: pd.DataFrame | None = None

    def quantity(
        self,
        *,
        integral: Data | None = None,
        mean: Data | None = None,
        max: Data | None = None,
        min: Data | None = None,
        value: Data | None = None,
        over: str | Sequence[str] | None = None,
        at: float | Sequence[float] | None = None,
        time: float | Sequence[float] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Measure one more quantity. The keywords are those of a problem's `quantities`.

        It returns a Series with the `value` and the `error`, and for an extreme its `place`. For a
        list of times it returns a DataFrame, with such a row for each. The solution is not refined,
        so the error may be above the tolerance.
        """
        formulas = {"integral": integral, "mean": mean, "max": max, "min": min, "value": value}
        given: dict[str, object] = {key: each for key, each in formulas.items() if each is not None}
        finished, _ = self._run_for("measured")
        given |= {"over": over, "at": at}
        times = np.array(time, dtype=object)
        entries = measured_later(finished, [given | {"time": each} for each in times.flat])
        if not times.ndim:
            return pd.Series(entries[0])
        return pd.DataFrame(entries, pd.Index(times.tolist(), name="time"))

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, fields: Sequence[str] | None = None
    ) -> "Figure":
        """Draw a curve in 1D, a map in 2D and a slice beyond, with the error where that is known.

        A slice goes through the centre, at the last time. It is saved if a `path` is given, and a
        notebook shows it. `fields` names the unknowns and definitions to draw. By default those are
        all unknowns, and the first definitions that depend on them.
        """
        from oga_ray.api.pictures.sheet import draw  # Matplotlib is slow to import.

        finished, _ = self._run_for("plotted")
        figure = draw(finished, self.network, [fields] if isinstance(fields, str) else fields)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def save(self, folder: str | os.PathLike[str]) -> str:
        """Store the run in a results folder, as `oga solve` does, and return its id.

        The network is stored as `solve` returned it. A run that the folder already has stays as it
        is.
        """
        finished, seconds = self._run_for("saved")
        store = Folder(folder)
        store.check_writable()
        prepare(store)
        return Record.of(finished).save(store, finished.task, seconds)["run_id"]

    def _run_for(self, purpose: str) -> tuple[Finished, float]:
        """Return the run that gave this result, and its seconds with set-up."""
        if _RUN not in vars(self):
            raise InputError(
                f"only the Result that `solve` has returned can be {purpose}: "
                "a copy lacks the problem"
            )
        return vars(self)[_RUN]

    def __getstate__(self) -> dict[str, object]:
        """Leave out the problem, whose callables may not pickle."""
        return {name: value for name, value in vars(self).items() if name != _RUN}

    def __repr__(self) -> str:
        return "\n".join(f"{name + ':':17}{text}" for name, text in self._facts())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
            for name, text in self._facts()
        )
        steps = self.history[["n", "estimated_error", "l2_error", "h1_error", "seconds"]].dropna(
            axis=1, how="all"
        )
        table = steps.to_html(index=False, na_rep="", float_format="{:.3g}".format)
        return f"<table>{rows}</table><details><summary>history</summary>{table}</details>"

    def _facts(self) -> Iterator[tuple[str, str]]:
        size, dim = shape_of(self.network)
        yield "network", f"{size} {self.network.activation} neurons in {dim}D"
        if self.eigenvalues is not None:
            yield "estimated error", f"{self.estimated_error:.2e} of an eigenvalue, at most"
        elif self.estimated_error is not None:
            yield "estimated error", f"{self.estimated_error:.2e} of the solution's L2 norm"
        if self.centred_error is not None and self.eigenvalues is None:
            yield "centred error", f"{self.centred_error:.2e} of its variation"
        if self.unknown_errors is not None:
            yield (
                "by unknown",
                ", ".join(
                    f"{name} {error:.2e}"
                    for name, error in self.unknown_errors.centred_error.items()
                ),
            )
        if self.fitted is not None:
            for name, value, error in self.fitted.itertuples():
                yield "fitted", f"{name} = {with_error(value, error)}"
        if self.quantities is not None:
            for line in lines_on(self.quantities):
                yield "quantity", line
        for error in self.history[self.history.n == size].l2_error.dropna():
            yield "L2 error", f"{error:.2e}"
        after = "".join(f", after {time:.2f} s" for time in self.history.seconds.tail(1))
        yield "stop reason", self.stop_reason + after
        yield from (("warning", warning) for warning in self.warnings)


def with_error(value: float, error: float) -> str:
    """Write a value with its error, and with the digits that this leaves."""
    is_known = 0 < error < math.inf and value
    if is_known:
        digits = min(
            max(2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error)), 2), 16
        )
    else:
        digits = 6
    return f"{value:#.{digits}g} ± {error:.1e}"


def lines_on(quantities: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each quantity, with its value, its error, and its place if it has one."""
    for name, row in quantities.iterrows():
        line = f"{name} = {with_error(row['value'], row['error'])}"
        if isinstance(row.get("place"), tuple):
            line += f" at ({', '.join(f'{each:.6g}' for each in row['place'])})"
        yield line


def _fitted(text: str | None) -> dict[str, pd.DataFrame]:
    """Return the fields of a Result that come from the column `fitted`."""
    if text is None:
        return {}
    table = pd.DataFrame.from_dict(json.loads(text), "index").rename_axis("parameter")
    return {
        "fitted": table[["value", "standard_error"]],
        "correlations": pd.DataFrame(table.correlations.tolist(), table.index),
        "intervals": table[["lower", "upper"]],
    }


def result_of(task: Task, run: Run, seconds: float) -> Result:
    """Return the result of a run that has stopped, after so many `seconds` with its set-up."""
    finished = Finished.of(task, run)
    outcome = finished.outcome
    columns: dict[str, np.ndarray] = {
        name: np.array([row.get(name) for row in outcome.history], kind)
        for name, kind in HISTORY_COLUMNS.items()
    }
    text = outcome.row.get("unknown_errors")
    if text:
        by_unknown = pd.DataFrame.from_dict(json.loads(text), "index").rename_axis("unknown")
    else:
        by_unknown = None
    quantities = table_of(finished.columns["quantities"])
    eigenvalues = None
    if run.eigenvalues:
        numbers = pd.RangeIndex(1, len(run.eigenvalues) + 1, name="mode")
        eigenvalues = pd.DataFrame(list(run.eigenvalues.values()), numbers)
    result = Result(
        copy.deepcopy(outcome.network),  # The user may go on training it.
        pd.DataFrame(columns),
        str(run.stop),
        tuple(run.warnings),
        outcome.row["estimated_error"],
        outcome.row["centred_error"],
        by_unknown,
        **_fitted(outcome.row.get("fitted")),
        quantities=quantities,
        eigenvalues=eigenvalues,
    )
    vars(result)[_RUN] = finished, seconds
    return result
