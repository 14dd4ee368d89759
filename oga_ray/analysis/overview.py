"""Where a results folder stands."""

from collections.abc import Callable

import pandas as pd

from oga_ray.errors import InputError
from oga_ray.store.folder import Damaged, Folder
from oga_ray.store.status import has_missed_tolerance, read_statuses


def overview(
    folder: Folder, on_damage: Callable[[Damaged], None]
) -> tuple[list[str], pd.DataFrame]:
    """Return lines on the live sweeps, or else on the last one, and on the folder.

    Also return the folder's runs.
    """
    if not folder.has_results():
        raise InputError(f"{folder.location} is not a results folder: it has no runs/")
    statuses = list(read_statuses(folder).values())
    lines = []
    for status in [status for status in statuses if status.is_live] or statuses[-1:]:
        lines.append(f"{'Sweep' if status.is_live else 'Last sweep'}: {status}")
        lines.extend(f"  running: {label}" for label in status.running if status.is_live)
    runs = folder.frame("runs", on_damage)
    lines.append(
        f"In the folder: {(runs.status == 'done').sum()} done, "
        f"{(runs.status == 'failed').sum()} failed"
    )
    done = runs[runs.status == "done"]
    if missed := sum(map(has_missed_tolerance, done.to_dict("records"))):
        lines.append(f"{missed} finished run(s) missed their tolerance")
    if warned := done.warnings.count():
        lines.append(f"{warned} finished run(s) warned")
    if unchecked := done.estimated_error.isna().sum():
        cause = "they were stored before runs had an estimate of their error"
        lines.append(f"{unchecked} finished run(s) are unchecked: {cause}")
    if earlier := done.centred_error.isna().sum() - unchecked:
        cause = "an earlier release stored them, and warned less"
        lines.append(f"{earlier} finished run(s) have no centred error: {cause}")
    return lines, runs
