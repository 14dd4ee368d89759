"""A study of how a problem's quantities scatter, and which parameters are the cause."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from oga_ray.errors import AccuracyWarning, InputError, unknown
from oga_ray.kernels.network import Network
from oga_ray.service.cluster import privacy
from oga_ray.service.cluster.session import Session
from oga_ray.service.options import Options
from oga_ray.service.study.inputs import sobol_points, values_at
from oga_ray.service.study.plan import StudyPlan
from oga_ray.service.study.runs import StudyRuns
from oga_ray.service.study.statistics import statistics_of
from oga_ray.service.study.study import Study, plan_of
from oga_ray.service.study.surrogates import Surrogate, sobol_indices, surrogates_of, why_no_indices
from oga_ray.settings import MAX_RUNS, whole_number
from oga_ray.store.folder import Folder
from oga_ray.store.studies import StudyRecord

USUAL_RUNS = 64


class StudyResult:
    """What `run_study` returns.

    Attributes:
        runs: A row for each run, with a column for each parameter, each quantity and its error. A
            run that has failed stays in it, with its `status` and a `note`.
        statistics: By quantity, the `mean`, `std` and the quantiles `q05`, `q50` and `q95`. Each
            has an error, such as `mean_error`. It also has the `surrogate_error`, and counts the
            runs.
        warnings: What is doubtful about the study.
    """

    def __init__(self, plan: StudyPlan, runs: StudyRuns, surrogates: dict[str, Surrogate]) -> None:
        self.runs = runs.table()
        self.warnings = tuple(runs.doubts())
        self._surrogates = surrogates
        self._withheld = {}  # The reason for each quantity that has no indices.
        self._indices = {}
        rows = []
        for name, surrogate in surrogates.items():
            values = runs.values[name]
            row = statistics_of(values.to_numpy(), runs.errors[name].to_numpy())
            row["surrogate_error"] = surrogate.error
            row["runs"] = len(runs)
            row["failed"] = int((~np.isfinite(values)).sum())
            row["missed_tolerance"] = int(runs.states.missed_tolerance.sum())
            rows.append(row)
            if cause := why_no_indices(surrogate, values):
                self._withheld[name] = cause
            else:
                self._indices[name] = sobol_indices(surrogate, plan.inputs, runs.parameters)
        self.statistics = pd.DataFrame(rows, pd.Index(surrogates, name="quantity"))

    def sensitivities(self, quantity: str) -> pd.DataFrame:
        """Return by parameter its `first_order` and `total` Sobol index, with their `error`.

        It raises `InputError` with the reason, if the surrogate is too poor to give them.
        """
        self._check_name(quantity)
        if cause := self._withheld.get(quantity):
            raise InputError(f"the indices of {quantity} are withheld: {cause}")
        return self._indices[quantity].copy()

    def surrogate(self, quantity: str) -> Network:
        """Return the network that has been fitted to a quantity. It takes a DataFrame of
        parameters.
        """
        self._check_name(quantity)
        surrogate = self._surrogates[quantity]
        if surrogate.network is None:
            raise InputError(f"{quantity} has no surrogate: {surrogate.cause}")
        return surrogate.network

    def _check_name(self, quantity: str) -> None:
        if quantity not in self._surrogates:
            raise InputError(unknown("quantity", quantity, self._surrogates))

    def __repr__(self) -> str:
        shown = self.statistics[["mean", "mean_error", "std", "q05", "q95", "surrogate_error"]]
        lines = [f"{len(self.runs)} runs", shown.to_string(float_format="{:.6g}".format)]
        for name, indices in self._indices.items():
            lines.append(
                f"\nSobol indices of {name}:\n{indices.to_string(float_format='{:.3f}'.format)}"
            )
        lines += [f"\nno indices of {name}: {cause}" for name, cause in self._withheld.items()]
        lines += [f"warning: {each}" for each in self.warnings]
        return "\n".join(lines)


def run_study(
    study: Study,
    out: str | os.PathLike[str],
    runs: int = USUAL_RUNS,
    *,
    dry_run: bool = False,
    **options: Any,
) -> StudyResult:
    """Solve a study's problem for so many samples of its parameters, and return the statistics.

    It is a sweep into the folder `out`, with the options of `run_sweep`. Runs that are stored there
    are not repeated, also if more are asked for later. Powers of two are spread most evenly. Runs
    that fail or miss their tolerance are counted, and raise an AccuracyWarning.
    """
    privacy.restore_home()
    folder = Folder(out)
    with folder.remembering(), Session(Options.from_keywords(options), dry_run) as session:
        result = sampled(plan_of(study), folder, session, runs)
    for message in () if dry_run else result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def sampled(plan: StudyPlan, folder: Folder, session: Session, count: int) -> StudyResult:
    """Do what `run_study` does, in a folder and a session that are open."""
    count = whole_number("runs", count, 1, MAX_RUNS)
    folder.check_writable(create=not session.dry_run)
    record = StudyRecord(plan.facts(), count)

    def begin(run_ids: list[str]) -> None:
        record.add_runs([*record.earlier(folder).run_ids, *run_ids])
        if not session.dry_run:
            record.save(folder)

    shares = sobol_points(count, len(plan.inputs), plan.seed)
    runs = StudyRuns.at(plan, values_at(plan.inputs, shares), folder, session, begin)
    if session.dry_run:
        return StudyResult(
            plan, runs, dict.fromkeys(runs.values, Surrogate(cause="this is a dry run"))
        )

    result = StudyResult(
        plan, runs, surrogates_of(runs, Folder(folder.address("surrogates")), session)
    )
    record.quantities = list(runs.values)
    record.tables = {"runs": result.runs, "statistics": result.statistics.reset_index()}
    if result._indices:
        record.tables["indices"] = pd.concat(result._indices, names=["quantity"]).reset_index()
    record.warnings = list(result.warnings)
    record.notes = [f"No indices of {name}: {cause}" for name, cause in result._withheld.items()]
    record.save(folder)
    return result
