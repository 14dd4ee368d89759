"""`oga sweep`, and the command line of a sweep script."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from oga_ray.analysis import text
from oga_ray.cli import flags
from oga_ray.service.cluster import privacy
from oga_ray.service.cluster.session import sweep_into
from oga_ray.service.options import Options
from oga_ray.service.sweep.grid import Sweep, with_default_size
from oga_ray.store.folder import Folder
from oga_ray.store.status import has_missed_tolerance

# Beyond this, reading every run's steps would hold up the closing table.
MOST_RUNS_WITH_ORDERS = 1000
MOST_ROWS = 200  # The most rows of a sweep's closing table.


def sweep(
    grid: Sweep | Sequence[Sweep] | None,
    arguments: argparse.Namespace,
    axes: dict[str, Any],
    summarise: Callable[[pd.DataFrame], str] | None = None,
) -> int:
    if grid is None:
        sweeps = [with_default_size(Sweep(**axes), flags.DEFAULT_SIZE)]
    else:
        sweeps = [part.replace(**axes) for part in ([grid] if isinstance(grid, Sweep) else grid)]
    privacy.restore_home()
    options = Options(**flags.options(arguments))
    folder = Folder(arguments.out)
    with folder.remembering():
        runs = sweep_into(sweeps, folder, arguments.dry_run, options)
        if arguments.dry_run:
            return 0
        done = runs[runs.status == "done"]
        if len(done):
            with_steps = summarise or len(done) <= MOST_RUNS_WITH_ORDERS
            steps = folder.frame("steps", print, done.run_id) if with_steps else None
            print(f"\n{summarise(steps) if summarise else _closing_table(done, steps)}\n")
    counts = ", ".join(f"{count} {status}" for status, count in runs.status.value_counts().items())
    if missed := sum(map(has_missed_tolerance, done.to_dict("records"))):
        counts += f"; {missed} of those done missed their tolerance"
    print(f"{counts}; results are in {folder.location}")
    return int(len(done) < len(runs))


def _closing_table(runs: pd.DataFrame, steps: pd.DataFrame | None) -> str:
    tables = [text.summary(runs, steps)]
    if runs.quantities.notna().any():
        tables.append(text.quantities(runs))
    return "\n\n".join(map(_first_rows, tables))


def _first_rows(table: pd.DataFrame) -> str:
    if len(table) > MOST_ROWS:
        more = f"\n... and {len(table) - MOST_ROWS} more rows, which `oga report` shows"
    else:
        more = ""
    return text.as_text(table.head(MOST_ROWS)) + more
