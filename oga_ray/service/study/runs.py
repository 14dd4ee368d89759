"""The runs of a study, as one table."""

import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd

from oga_ray.api.problem import definition_of
from oga_ray.api.task import Task
from oga_ray.errors import InputError
from oga_ray.service.cluster.session import Session
from oga_ray.service.study.plan import StudyPlan
from oga_ray.service.sweep.progress import say
from oga_ray.store.folder import Folder, Row
from oga_ray.store.status import has_missed_tolerance

QUIET_SECONDS = 10  # The longest silence while the problems are stated.


@dataclass(frozen=True)
class StudyRuns:
    """Tables with a row for each run. A run that has not finished has NaN as its values."""

    parameters: pd.DataFrame
    values: pd.DataFrame  # It has a column for each quantity, as `errors` has.
    errors: pd.DataFrame
    states: pd.DataFrame  # Its columns are run_id, status, missed_tolerance, seconds and note.

    @classmethod
    def at(
        cls,
        plan: StudyPlan,
        parameters: pd.DataFrame,
        folder: Folder,
        session: Session,
        begin: Callable[[list[str]], None],
    ) -> "StudyRuns":
        """Get the run for each row of parameters, and compute those that the folder lacks.

        `begin` is told their ids first. Values with which the problem cannot be stated count as a
        run that has failed.
        """
        stated = list(_stated(plan, parameters))
        tasks = [each for each in stated if isinstance(each, Task)]
        begin([task.run_id for task in tasks])
        computed = iter(session.rows_of(tasks, folder) if tasks else ())
        rows = [next(computed) if isinstance(each, Task) else each for each in stated]

        entries = [json.loads(row.get("quantities") or "{}") for row in rows]
        values, errors = (
            pd.DataFrame(
                {
                    name: [own[name][key] if own else math.nan for own in entries]
                    for name in plan.quantities
                }
            )
            for key in ("value", "error")
        )
        states = pd.DataFrame(
            {
                "run_id": [row.get("run_id") for row in rows],
                "status": [row["status"] for row in rows],
                "missed_tolerance": [has_missed_tolerance(row) for row in rows],
                "seconds": [row.get("seconds", math.nan) for row in rows],
                "note": [row.get("error") or row.get("warnings") for row in rows],
            }
        )
        return cls(parameters.reset_index(drop=True), values, errors, states)

    def followed_by(self, other: "StudyRuns") -> "StudyRuns":
        pairs = zip(vars(self).values(), vars(other).values())
        return StudyRuns(*(pd.concat(pair, ignore_index=True) for pair in pairs))

    def __len__(self) -> int:
        return len(self.states)

    def table(self) -> pd.DataFrame:
        """Return all in one table. A column of the states gives way to a user's of its name."""
        columns = dict(self.parameters.items())
        for name in self.values:
            columns[name] = self.values[name]
            columns[f"{name}_error"] = self.errors[name]
        for name, column in self.states.items():
            while name in columns:
                name = f"{name}_"
            columns[name] = column
        return pd.DataFrame(columns).rename_axis("run")

    def doubts(self) -> list[str]:
        """Say how many runs have failed, missed their tolerance, warned, or not started."""
        states = self.states
        is_done = states.status == "done"
        kinds = {
            "failed": states.status == "failed",
            "were not started": states.status == "pending",
            "missed their tolerance": states.missed_tolerance,
            "warned": is_done & ~states.missed_tolerance & states.note.notna(),
        }
        found = []
        for words, is_so in kinds.items():
            if is_so.any():
                first = int(is_so.to_numpy().argmax())
                note = states.note[first]
                cause = (
                    f", the first with {self.words_for(first)}: {note.splitlines()[0]}"
                    if isinstance(note, str)
                    else ""
                )
                found.append(f"{is_so.sum()} of {len(self)} runs {words}{cause}")
        return found

    def words_for(self, index: int) -> str:
        return ", ".join(
            f"{name} = {value:.6g}" for name, value in self.parameters.iloc[index].items()
        )


def _stated(plan: StudyPlan, parameters: pd.DataFrame) -> Iterator[Task | Row]:
    """Yield the task for each row of parameters, or else a row that says why there is none."""
    said = time.monotonic()
    for index, values in enumerate(parameters.to_dict("records")):
        if time.monotonic() - said > QUIET_SECONDS:
            say(f"stated {index} of {len(parameters)} problems")
            said = time.monotonic()
        try:
            yield plan.task(values)
        except InputError as error:
            # The file's folder is private, and this text is stored.
            label = definition_of(plan.problem).label
            yield {"status": "failed", "error": str(error).replace(label, plan.problem.name)}
