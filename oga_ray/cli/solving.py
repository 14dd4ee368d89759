"""`oga solve`: one run in this process, stored like a sweep's."""

import argparse
import os
import sys
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oga_ray.analysis import text
from oga_ray.analysis.tables import convergence_table
from oga_ray.api.records import Record
from oga_ray.api.result import Result, lines_on, result_of, with_error
from oga_ray.api.solving import checked_device, complete_run
from oga_ray.api.task import Task
from oga_ray.cli.continuing import Continuation
from oga_ray.cli.flags import DEFAULT_SIZE, single_values
from oga_ray.cli.watching import ProgressWatch
from oga_ray.errors import InputError
from oga_ray.ridges.greedy.update import Stop
from oga_ray.service.sweep.grid import Sweep, plan, with_default_size
from oga_ray.service.sweep.progress import forecast
from oga_ray.solution.runs.run import Run
from oga_ray.store.folder import Folder
from oga_ray.store.migration import prepare
from oga_ray.store.outputs import check_output, replacing
from oga_ray.store.snapshots import Snapshots


class _Unfinished(Task):
    """What Ctrl-C leaves of a run. No sweep asks for this id."""

    @cached_property
    def run_id(self) -> str:
        return f"{Task(self.problem, self.settings).run_id}-{time.time_ns() // 10**6:x}"


def solve(arguments: argparse.Namespace, axes: dict[str, Any]) -> int:
    """Solve, store, print the convergence table, and return the exit status.

    `axes` has the values of each flag.
    """
    task = _only_task(axes)
    device = checked_device(task, arguments.device)
    folder = Folder(arguments.out)
    plot = None
    if arguments.plot:
        plot = _checked_plot(Path(arguments.plot), folder, task, arguments.problem)
    folder.check_writable(create=not arguments.dry_run)
    _print_inputs(task)
    if arguments.dry_run:
        print(forecast([task]))
        return 0

    prepare(folder)
    with Snapshots(folder, print) as snapshots:
        continuation = Continuation(task, snapshots)
        with ProgressWatch().active() as watch:
            run = complete_run(
                task.problem,
                task.settings,
                device,
                watch,
                continuation.keep,
                begin=continuation.begin,
            )
        is_interrupted = run.stop == Stop.INTERRUPTED
        if is_interrupted:
            task = _Unfinished(task.problem, task.settings)
            folder = Folder(folder.address("interrupted"))
            folder.check_writable()
        record = Record.of_run(task, run)
        row = record.save(folder, task, continuation.seconds, continuation.attempts)
        snapshots.discard([task.run_id])

    result = result_of(task, run, continuation.seconds)
    _print_result(result, task, run)
    place = folder.location
    if is_interrupted:
        place += f", as run {task.run_id}; the run itself is not stored"
    print(f"stop reason: {run.stop}; the network of n = {row['n']} is in {place}")
    if row["centred_error"] is None:
        state = "is unchecked and stays" if row["estimated_error"] is None else "stays"
        print(
            f"that is an earlier release's run, which {state}: give another --out to store this one"
        )

    if plot:
        with replacing(plot) as temporary:
            result.plot(temporary)
        print(f"plot: {plot}")
    return 130 if is_interrupted else 0


def _only_task(axes: dict[str, Any]) -> Task:
    """Return the run that the flags describe, and refuse a flag with several values."""
    sweep = Sweep(**single_values(axes, "oga solve"))
    (task,) = plan([with_default_size(sweep, DEFAULT_SIZE)]).tasks
    return task


def _print_inputs(task: Task) -> None:
    """Print which run this is, and what was read from its tables."""
    print(f"{task.run_id}  {task.label}", flush=True)
    samples = task.problem.samples
    if samples and (names := samples.variables):
        inputs = (
            name + (" (dates)" if per_day else "")
            for name, per_day in zip(names.inputs, names.per_day)
        )
        print(
            f"fitting {names.outputs[0]} to {', '.join(inputs)}, on {len(samples.x)} rows",
            flush=True,
        )
    if seen := task.problem.observations:
        print(f"read {seen.origin.summary}")
        counts = ", ".join(
            f"{len(values)} of {seen.names[channel]}" for channel, values in seen.by_channel.items()
        )
        if task.problem.other_experiments:
            counts += f", in {len(np.unique(seen.experiment))} experiments"
        noise = "estimated" if seen.sigma is None else "given"
        print(f"observations: {counts}; their noise is {noise}")
    for table in task.problem.tables:
        print(f"read {table.origin.summary}")


def _print_result(result: Result, task: Task, run: Run) -> None:
    """Print a run's errors, what it has fitted, its convergence table and its warnings."""
    if result.eigenvalues is not None:
        print(f"estimated error: {result.estimated_error:.2e} of an eigenvalue, at most")
    else:
        print(
            f"estimated error: {result.estimated_error:.2e} of the solution's L2 norm, "
            f"and {result.centred_error:.2e} of its variation"
        )
    if task.problem.samples:
        print(f"that is by cross-validation, which held out {run.outcome().facts['held_out']}")
    if result.unknown_errors is not None:
        print(
            text.as_text(result.unknown_errors.filter(regex="centred|estimated|l2").reset_index())
        )
    if result.fitted is not None:
        for name, value, error in result.fitted.itertuples():
            print(f"fitted: {name} = {with_error(value, error)}")
    if result.correlations is not None and len(result.correlations) > 1:
        print("correlations:")
        print(result.correlations.rename_axis(None).to_string(float_format="{:.3f}".format))
    if result.quantities is not None:
        for line in lines_on(result.quantities):
            print(f"quantity: {line}")
    print(_table(result.history.assign(**task.columns())))
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _checked_plot(path: Path, folder: Folder, task: Task, inputs: list[str]) -> Path:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot: {path} must end in .png, .pdf or .svg")
    origins = [*task.problem.origins, *(table.origin for table in task.problem.tables)]
    check_output("--plot", path, inputs, [origin.source for origin in origins if origin.source])
    parent = path.resolve().parent
    if parent != folder.local_path and not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"--plot: cannot write to the folder {parent}")
    return path


def _table(steps: pd.DataFrame) -> str:
    if (steps.method == "auto").any():  # Its sizes are no powers of two, and it has no order.
        table = steps[["n", "centred_error", "estimated_error", "l2_error", "h1_error", "seconds"]]
        return text.as_text(table[np.isfinite(table.centred_error)].dropna(axis=1, how="all"))
    column = "l2_error" if steps.l2_error.notna().any() else "estimated_error"
    table = convergence_table(steps, column)[["n", "order", "optimal_order"]].merge(steps)
    table = table[
        ["n", "estimated_error", "l2_error", "order", "optimal_order", "h1_error", "seconds"]
    ]
    if len(table):
        return text.as_text(table.dropna(axis=1, how="all"))
    return "too few neurons to show convergence"
