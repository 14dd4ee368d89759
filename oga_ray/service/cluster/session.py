"""A sweep from its grid to its stored results."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import pandas as pd
import pyarrow as pa

from oga_ray.api.checks import check_memory
from oga_ray.api.task import Task
from oga_ray.numerics.memory import local_memory
from oga_ray.service.cluster import connection, privacy
from oga_ray.service.options import Options
from oga_ray.service.sweep.grid import Sweep, plan
from oga_ray.service.sweep.progress import Progress, forecast, say
from oga_ray.store.folder import Damaged, Folder, Row
from oga_ray.store.migration import prepare
from oga_ray.store.schema import FORMAT_VERSION, SCHEMAS
from oga_ray.store.snapshots import Snapshots
from oga_ray.store.status import duration


def run_sweep(
    sweep: Sweep | Sequence[Sweep],
    out: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Compute the runs that the folder `out` lacks, and return the row of each run in the sweep.

    It uses the Ray cluster that it finds, or starts a private one. The options are workers,
    threads, shards, accelerator, actors_per_gpu, wait, retries and max_failures: see
    docs/sweeps.md. A run that fails does not raise: its `status` is "failed". One that was not
    started, as in a dry run, is "pending".
    """
    privacy.restore_home()
    chosen = Options.from_keywords(options)
    folder = Folder(out)
    with folder.remembering():
        return sweep_into(sweep, folder, dry_run, chosen)


def sweep_into(
    sweep: Sweep | Sequence[Sweep], folder: Folder, dry_run: bool, chosen: Options
) -> pd.DataFrame:
    """Do what `run_sweep` does, for a folder that is open."""
    planned = plan([sweep] if isinstance(sweep, Sweep) else sweep)
    if not connection.has_cluster():
        _check_memory(planned.tasks, local_memory())
    folder.check_writable(create=not dry_run)

    def report_damage(damage: Damaged) -> None:
        say(f"{damage}: its run will be computed again")
        if not dry_run:
            folder.set_aside(damage.name)

    rows = folder.finished((task.run_id for task in planned.tasks), report_damage)
    missing = [task for task in planned.tasks if task.run_id not in rows]
    for cause, count in planned.skipped.items():
        say(f"skipping {count} combination(s): {cause}")
    say(f"{len(planned.tasks)} run(s): {len(rows)} already done, {len(missing)} to compute")
    if dry_run:
        for task in missing:
            say(f"  {task.run_id}  {task.label}  ({duration(task.expected_seconds)})")
        if missing:
            say(forecast(missing))
    else:
        if missing and (migrated := prepare(folder)):
            say(f"brought {migrated} stored run(s) to format {FORMAT_VERSION}")
        with (
            Progress(folder, missing, [*rows.values()]) as progress,
            Snapshots(folder, say) as snapshots,
        ):
            snapshots.discard(rows)
            if missing:
                rows |= {
                    row["run_id"]: row
                    for row in _compute(missing, folder, chosen, progress, snapshots)
                }
    table = [
        rows.get(task.run_id) or task.columns() | {"status": "pending"} for task in planned.tasks
    ]
    return pa.Table.from_pylist(table, SCHEMAS["runs"]).to_pandas()


def _check_memory(tasks: list[Task], available: float) -> None:
    for task in tasks:
        check_memory(task.problem, task.settings, available)


def _compute(
    tasks: list[Task], folder: Folder, options: Options, progress: Progress, snapshots: Snapshots
) -> list[Row]:
    """Run the tasks on Ray, store their results, and return their rows of runs/."""
    with connection.connected():
        from oga_ray.service.cluster.placement import (
            Placement,  # It imports Ray, which had to wait for a cluster's choice.
        )

        on_cores = [task for task in tasks if not task.gains_from_gpu]
        if not on_cores or Placement.choose(options, len(tasks)).device == "cpu":
            return _compute_alike(tasks, folder, options, progress, snapshots)
        rows = []
        if on_gpus := [task for task in tasks if task.gains_from_gpu]:
            rows = _compute_alike(on_gpus, folder, options, progress, snapshots)
        progress.say(
            f"{len(on_cores)} run(s) of auto take the cores, as a GPU would hardly speed them up"
        )
        return rows + _compute_alike(
            on_cores, folder, replace(options, accelerator="none"), progress, snapshots
        )


def _compute_alike(
    tasks: list[Task], folder: Folder, options: Options, progress: Progress, snapshots: Snapshots
) -> list[Row]:
    """Run the tasks on one pool of actors, all of which have the same resources."""
    from oga_ray.service.cluster.driver import Driver
    from oga_ray.service.cluster.placement import Placement, node_resources
    from oga_ray.service.cluster.pool import Pool

    placement = Placement.choose(options, len(tasks))
    nodes = [node for node in node_resources() if placement.room(node)]
    if nodes and placement.device == "cpu":  # Each actor also checks its own memory, or its GPU's.
        _check_memory(
            tasks, max(node.get("memory", 0) + node.get("object_store_memory", 0) for node in nodes)
        )
    name = f"{PurePath(folder.location).name}-{progress.driver}"
    if placement.device == "cuda":
        name += "-gpu"
    pool = Pool(name, placement, options, progress.say)
    progress.say(f"each actor gets {placement}, and the cluster has room for {pool.capacity}")
    driver = Driver(tasks, folder, options, pool, progress, snapshots)
    try:
        driver.run()
    finally:
        pool.close()
    return driver.rows
