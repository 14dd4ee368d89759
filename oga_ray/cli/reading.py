"""The commands that read a results folder. They import neither torch nor Ray."""

import argparse
import os

from oga_ray.analysis.overview import overview
from oga_ray.errors import InputError
from oga_ray.store.files import reason
from oga_ray.store.folder import Folder
from oga_ray.store.outputs import check_output

MOST_FAILURES = 10  # The most failed runs that `oga status` lists.


def status(arguments: argparse.Namespace) -> int:
    lines, runs = overview(Folder(arguments.folder), print)
    print(*lines, sep="\n")
    for run in runs[runs.status == "failed"].head(MOST_FAILURES).itertuples():
        print(
            f"  failed: {run.run_id} ({run.problem} {run.dim}D {run.activation}): "
            f"{run.error.splitlines()[0]}"
        )
    return 0


def report(arguments: argparse.Namespace) -> int:
    from oga_ray.analysis.report import write_report  # Matplotlib is slow to import.

    folder = Folder(arguments.folder)
    out = Folder(arguments.out or _default_place(folder))
    if out.local_path:
        check_output("--out", out.local_path)
    try:
        print(write_report(folder, out))
    except OSError as error:
        raise InputError(f"cannot write the report to {out.location}: {reason(error)}") from None
    return 0


def _default_place(folder: Folder) -> str:
    path = folder.local_path
    if path and path.is_dir() and not os.access(path, os.W_OK):
        return f"{path.name}-report"
    return folder.address("report")
