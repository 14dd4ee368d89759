"""The search for the best design, in batches of runs."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from oga_ray.api.result import with_error
from oga_ray.errors import AccuracyWarning, InputError
from oga_ray.numerics import team
from oga_ray.service.cluster import privacy
from oga_ray.service.cluster.session import Session
from oga_ray.service.options import Options
from oga_ray.service.study.goal import Goal
from oga_ray.service.study.inputs import FARTHEST, sobol_points, values_at
from oga_ray.service.study.plan import StudyPlan
from oga_ray.service.study.proposals import DISTANCES, Proposer
from oga_ray.service.study.runs import StudyRuns
from oga_ray.service.study.study import Study, plan_of
from oga_ray.service.sweep.progress import say
from oga_ray.settings import whole_number
from oga_ray.store.folder import Folder
from oga_ray.store.studies import StudyRecord

USUAL_RUNS = 40
MOST_RUNS = 2000  # The interpolants cost the cube of the number of runs.
FEWEST_BATCHES = 5  # However large the cluster, the search can learn from so many batches.


@dataclass(frozen=True)
class Optimum:
    """What `optimise` returns: the best run that meets the constraints.

    Attributes:
        parameters: Its values of the varied parameters.
        quantities: The values that the solver has found for it.
        errors: Their estimated errors.
        objective: The value of what was maximised or minimised.
        run_id: Its id in the results folder, for `load_network`.
        runs: A row for each run that was made, with its `objective` and whether it is `feasible`.
        warnings: What is doubtful about the search.
    """

    parameters: dict[str, float]
    quantities: dict[str, float]
    errors: dict[str, float]
    objective: float
    run_id: str
    runs: pd.DataFrame
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"the best of {len(self.runs)} runs is {self.run_id}"]
        lines += [f"parameter: {name} = {value:.8g}" for name, value in self.parameters.items()]
        for name, value in self.quantities.items():
            lines.append(f"quantity: {name} = {with_error(value, self.errors[name])}")
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])


def optimise(
    study: Study,
    out: str | os.PathLike[str],
    *,
    maximise: str | None = None,
    minimise: str | None = None,
    subject_to: Sequence[str] | str = (),
    runs: int = USUAL_RUNS,
    **options: Any,
) -> Optimum:
    """Search a study's ranges for the best design, with so many runs.

    The objective is a quantity, or a formula of quantities and parameters. A constraint compares
    two such formulas, as "mass <= 0.2" does. A parameter whose distribution has no ends stays at
    its median. The runs are a sweep into the folder `out`, with the options of `run_sweep`, and the
    same call resumes it. It raises `InputError` if no run meets the constraints.
    """
    privacy.restore_home()
    plan = plan_of(study)
    goal = Goal.read(plan, maximise, minimise, subject_to)
    folder = Folder(out)
    with folder.remembering(), Session(Options.from_keywords(options)) as session:
        best = Optimisation(plan, goal, folder, session, runs).finish()
    for message in best.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return best


class Optimisation:
    """Makes batches of runs. Each follows from those before, so stored runs are simply
    read again.
    """

    def __init__(
        self, plan: StudyPlan, goal: Goal, folder: Folder, session: Session, count: int
    ) -> None:
        self._plan = plan
        self._goal = goal
        self._folder = folder
        self._session = session
        self._count = whole_number("runs", count, 1, MOST_RUNS)
        self._is_free = np.array([each.is_bounded for each in plan.inputs])
        if not self._is_free.any():
            raise InputError(
                "vary: an optimisation needs a parameter with a range, [lowest, highest]"
            )
        folder.check_writable(create=not session.dry_run)
        self._record = StudyRecord(
            plan.facts() | goal.facts(), self._count, quantities=plan.quantities
        )
        self._held = []  # Says which parameters stay at their medians.
        for each in plan.inputs:
            if not each.is_bounded:
                median = each.at(np.array([0.5]))[0]
                self._held.append(
                    f"{each.name} stays at its median, {median:.6g}, as it has no range"
                )
                say(self._held[-1])
        earlier = self._record.earlier(folder)
        self._record.add_runs(earlier.run_ids)
        # Another size would lead to other runs than the stored ones.
        self._batch = earlier.batch or self._batch_size()
        self._record.batch = self._batch

    def _batch_size(self) -> int:
        """Return a size that keeps this cluster's workers busy."""
        room = 1 if self._session.dry_run else self._session.room_on_cores()
        rounds = math.ceil(len(DISTANCES) / max(room, 1))
        return max(min(rounds * room, self._count // FEWEST_BATCHES), len(DISTANCES))

    def _shares(self, points: np.ndarray) -> np.ndarray:
        shares = np.full((len(points), len(self._is_free)), 0.5)
        shares[:, self._is_free] = points
        return shares

    def _parameters(self, points: np.ndarray) -> np.ndarray:
        """Return the parameters' values at points of the free ones' unit cube."""
        shares = self._shares(points).clip(FARTHEST, 1 - FARTHEST)
        return np.transpose([each.quantiles(own) for each, own in zip(self._plan.inputs, shares.T)])

    def _runs_at(self, points: np.ndarray) -> StudyRuns:
        def begin(run_ids: list[str]) -> None:
            self._record.add_runs(run_ids)
            if not self._session.dry_run:
                self._record.save(self._folder)

        parameters = values_at(self._plan.inputs, self._shares(points))
        return StudyRuns.at(self._plan, parameters, self._folder, self._session, begin)

    def first_batch(self) -> tuple[np.ndarray, StudyRuns]:
        """Run points that are spread evenly, and return them with their runs."""
        dim = int(self._is_free.sum())
        count = self._batch * math.ceil((2 * dim + 2) / self._batch)
        points = sobol_points(min(count, self._count), dim, self._plan.seed)
        return points, self._runs_at(points)

    def finish(self) -> Optimum:
        """Make all runs and return the best, or raise `InputError` if none is feasible."""
        points, runs = self.first_batch()
        while len(runs) < self._count and not self._has_given_up(runs):
            self._note(runs)
            with team.reproducible(), np.errstate(all="ignore"):
                proposer = Proposer(
                    self._goal, points, _numbers(runs), self._parameters, self._plan.seed
                )
                batch = proposer.batch(min(self._batch, self._count - len(runs)))
            points = np.vstack([points, batch])
            runs = runs.followed_by(self._runs_at(batch))
        best = self._note(runs)
        self._record.save(self._folder)
        if best is None:
            raise InputError(self._why_none(runs))
        return Optimum(
            parameters=runs.parameters.iloc[best].to_dict(),
            quantities=runs.values.iloc[best].to_dict(),
            errors=runs.errors.iloc[best].to_dict(),
            objective=float(self._goal.objective(_numbers(runs))[best]),
            run_id=runs.states.run_id[best],
            runs=self._table(runs),
            warnings=tuple(self._record.warnings),
        )

    def _has_given_up(self, runs: StudyRuns) -> bool:
        """Return whether as many runs have failed as the options allow."""
        return (runs.states.status == "failed").sum() >= (
            self._session.options.max_failures or math.inf
        )

    def _is_feasible(self, runs: StudyRuns) -> np.ndarray:
        numbers = _numbers(runs)
        is_solved = (runs.states.status == "done").to_numpy() & np.isfinite(
            self._goal.cost(numbers)
        )
        return is_solved & (self._goal.slacks(numbers) >= 0).all(1)

    def _progress(self, runs: StudyRuns) -> pd.DataFrame:
        objective = self._goal.objective(_numbers(runs))
        return pd.DataFrame({"objective": objective, "feasible": self._is_feasible(runs)})

    def _table(self, runs: StudyRuns) -> pd.DataFrame:
        return replace(runs, states=pd.concat([self._progress(runs), runs.states], axis=1)).table()

    def _note(self, runs: StudyRuns) -> int | None:
        """Put the runs so far into the record, and return the best one's number if one
        is feasible.
        """
        record = self._record
        record.tables = {"runs": self._table(runs), "progress": self._progress(runs)}
        record.warnings = runs.doubts()
        is_feasible = self._is_feasible(runs)
        if not is_feasible.any():
            record.notes = [*self._held, self._why_none(runs)]
            return None

        first = len(runs.parameters.columns)
        used = [column - first for column in sorted(self._goal.columns) if column >= first]
        is_doubtful = runs.states.missed_tolerance | np.isinf(runs.errors.iloc[:, used]).any(axis=1)
        costs = self._goal.cost(_numbers(runs))
        best = int(np.lexsort((costs, is_doubtful, ~is_feasible))[0])
        if is_doubtful[best]:
            record.warnings.append("no feasible run has met its tolerance, so the best one has not")
        words = (
            f"{self._goal.text} = {self._goal.sign * costs[best]:.6g}, with {runs.words_for(best)}"
        )
        record.notes = [*self._held, f"The best of {len(runs)} runs has {words}"]
        say(record.notes[-1])
        return best

    def _why_none(self, runs: StudyRuns) -> str:
        none = f"none of the {len(runs)} runs is feasible"
        slacks = self._goal.slacks(_numbers(runs))
        is_known = np.isfinite(slacks).all(1) & np.isfinite(self._goal.cost(_numbers(runs)))
        is_known &= runs.states.status == "done"
        if not is_known.any():
            return "; ".join([f"{none}, as none has a value", *runs.doubts()])
        sizes = np.abs(slacks[is_known]).max(0).clip(1e-300)
        nearest = int(np.where(is_known, (slacks / sizes).clip(max=0).sum(1), -np.inf).argmax())
        missed = (
            f"{each.text} by {-slack:.3g}"
            for each, slack in zip(self._goal.constraints, slacks[nearest])
            if slack < 0
        )
        return f"{none}: the nearest, with {runs.words_for(nearest)}, misses {' and '.join(missed)}"


def _numbers(runs: StudyRuns) -> np.ndarray:
    """Return the table that a goal's formulas take."""
    return np.c_[runs.parameters, runs.values]
