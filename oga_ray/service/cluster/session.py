"""A sweep from its grid to its stored results."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from oga_ray.service.cluster.pool import Pool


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
    for cause, count in planned.skipped.items():
        say(f"skipping {count} combination(s): {cause}")
    with Session(chosen, dry_run) as session:
        rows = session.rows_of(planned.tasks, folder)
    return pa.Table.from_pylist(rows, SCHEMAS["runs"]).to_pandas()


class Session(contextlib.ExitStack):
    """Computes one batch of runs after another, on the same cluster and the same actors.

    It connects only once a run is missing, and disconnects when its block ends.
    """

    def __init__(self, options: Options, dry_run: bool = False) -> None:
        super().__init__()
        self.options = options
        self.dry_run = dry_run
        self._is_connected = False
        self._pools: dict[str, Pool] = {}  # By their devices.

    def rows_of(self, tasks: list[Task], folder: Folder) -> list[Row]:
        """Compute the runs that a folder lacks, and return the row of each task."""
        if not connection.has_cluster():
            _check_memory(tasks, local_memory())
        folder.check_writable(create=not self.dry_run)

        def report_damage(damage: Damaged) -> None:
            say(f"{damage}: its run will be computed again")
            if not self.dry_run:
                folder.set_aside(damage.name)

        distinct = {task.run_id: task for task in tasks}
        rows = folder.finished(distinct, report_damage)
        missing = [task for run_id, task in distinct.items() if run_id not in rows]
        say(f"{len(distinct)} run(s): {len(rows)} already done, {len(missing)} to compute")
        if self.dry_run:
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
                for row in self._compute(missing, folder, progress, snapshots) if missing else ():
                    rows[row["run_id"]] = row
        return [rows.get(task.run_id) or task.columns() | {"status": "pending"} for task in tasks]

    def room_on_cores(self) -> int:
        """Return how many runs the cluster's cores can make at once."""
        self._connect()
        from oga_ray.service.cluster.placement import Placement, node_resources

        room = sum(map(Placement(self.options.threads or 1).room, node_resources()))
        return min(room, self.options.workers or room)

    def _connect(self) -> None:
        """Join a cluster or start one. Only then may Ray be imported."""
        if not self._is_connected:
            self.enter_context(connection.connected())
            self.callback(self._close_pools)
            self._is_connected = True

    def _close_pools(self) -> None:
        while self._pools:
            self._pools.popitem()[1].close()

    def _compute(
        self, tasks: list[Task], folder: Folder, progress: Progress, snapshots: Snapshots
    ) -> list[Row]:
        """Run the tasks on Ray, store their results, and return their rows of runs/."""
        self._connect()
        from oga_ray.service.cluster.driver import Driver
        from oga_ray.service.cluster.placement import node_resources, placed
        from oga_ray.service.cluster.pool import Pool

        by_placement = placed(tasks, self.options)
        by_device = {placement.device: own for placement, own in by_placement.items()}
        for placement, own in by_placement.items():
            if own and placement.device not in self._pools:
                name = f"{PurePath(folder.location).name}-{progress.driver}"
                if placement.device == "cuda":
                    name += "-gpu"
                pool = Pool(name, placement, self.options, progress.say)
                self._pools[placement.device] = pool
                progress.say(
                    f"each actor gets {placement}, and the cluster has room for {pool.capacity}"
                )

        if on_cores := by_device.get("cpu"):
            if "cuda" in by_device:
                progress.say(
                    f"{len(on_cores)} run(s) take the cores, as a GPU would hardly speed them up"
                )
            # Each actor also checks its own memory, or its GPU's.
            placement = self._pools["cpu"].placement
            if nodes := [node for node in node_resources() if placement.room(node)]:
                sizes = (
                    node.get("memory", 0) + node.get("object_store_memory", 0) for node in nodes
                )
                _check_memory(on_cores, max(sizes))

        by_pool = {
            self._pools[device]: by_device.get(device, [])
            for device in ("cuda", "cpu")
            if device in self._pools
        }
        driver = Driver(by_pool, folder, self.options, progress, snapshots)
        driver.run()
        if driver.has_given_up:
            self._close_pools()  # Their actors may still be at work.
        return driver.rows


def _check_memory(tasks: list[Task], available: float) -> None:
    for task in tasks:
        check_memory(task.problem, task.settings, available)
