"""From a finished run to its stored files, and from those back to a network."""

import datetime
import os
import platform
import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import torch

from oga_ray.api.files import problem_in
from oga_ray.api.problem import definition_of
from oga_ray.errors import InputError
from oga_ray.geometry.box import Box
from oga_ray.geometry.domain import Domain
from oga_ray.kernels.network import Network, named
from oga_ray.loop.run import Run
from oga_ray.store.folder import Folder, Row
from oga_ray.store.schema import encode, facts_of
from oga_ray.sweep.grid import Task
from oga_ray.sweep.networks import network_from, rows_of
from oga_ray.tables.variables import Variables
from oga_ray.version import __version__

_OF_THE_BEST = ("n", "estimated_error", "centred_error", "l2_error", "h1_error", "unknown_errors", "fitted")


@dataclass(frozen=True)
class Record:
    outcome: Row  # The columns of runs/ that the worker knows.
    files: dict[str, bytes]

    @classmethod
    def of_run(cls, task: Task, run: Run) -> "Record":
        found, columns, device = run.outcome(), task.columns(), run.device
        rows, facts = rows_of(named(found.network, task.problem.variables))
        neurons = [{"run_id": task.run_id} | row for row in rows]
        outcome: dict[str, Any] = {
            "status": "done",
            "stop_reason": str(run.stop),
            "warnings": "\n".join(run.warnings) or None,
            **{name: found.row.get(name) for name in _OF_THE_BEST},
            "seconds": run.seconds,
            "quadrature_used": found.quadrature,
            "candidates": found.candidates,
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        }
        box, variables = task.problem.box, task.problem.variables
        facts |= {"domain": list(zip(box.lower, box.upper)), **task.problem.domain.facts()}
        facts |= (variables.facts() if variables else {}) | found.facts
        for origin in task.problem.origins:
            facts |= origin.facts()
        steps = [columns | row for row in found.history]
        network = encode("networks", neurons, facts=facts)
        files = {"steps": encode("steps", steps, facts={"network": zlib.crc32(network)}), "networks": network}
        return cls(outcome | {"versions": _versions()}, files)

    @classmethod
    def of_failure(cls, error: str) -> "Record":
        return cls({"status": "failed", "error": error, "versions": _versions()}, {})

    def save(self, folder: Folder, task: Task, seconds: float, attempts: int = 1) -> Row:
        """`seconds` is all the time that the run has held its worker."""
        in_steps = self.outcome.get("seconds", seconds)
        finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        times = {"seconds": in_steps, "setup_seconds": max(0.0, seconds - in_steps), "finished": finished}
        facts = times | {"attempts": attempts, "problem_text": task.problem.text}
        return folder.save(task.columns() | self.outcome | facts, self.files)


@cache
def _versions() -> str:
    libraries = (f"{library.__name__} {library.__version__}" for library in (torch, np, numba))
    return ", ".join([f"oga-ray {__version__}", f"python {platform.python_version()}", *libraries])


def load_network(out_dir: str | os.PathLike[str], run_id: str) -> Network:
    """The network of a stored run, on the CPU."""
    folder = Folder(out_dir)
    run = folder.verified(run_id)
    if run is None or run["status"] != "done":
        raise InputError(f"{folder.location} holds no finished run {run_id!r}")
    neurons = folder.table("networks", run_id).to_pydict()
    facts = stored_facts(folder, run_id)
    return named(network_from(neurons, facts, run), Variables.from_facts(facts) if "inputs" in facts else None)


def stored_facts(folder: Folder, run_id: str) -> dict[str, Any]:
    """What is stored with a network, and belongs to none of its neurons."""
    return facts_of(folder.read(f"networks/{run_id}.parquet"))


def stored_domain(folder: Folder, run: Row) -> Domain | None:
    """That of a finished run. Format 1 has it only for a problem file."""
    if "domain" in (facts := stored_facts(folder, run["run_id"])):
        return Domain.from_facts(Box(*zip(*facts["domain"])), facts)
    text = run["problem_text"]
    return definition_of(problem_in(text, run["problem"], run["dim"])).domain if text else None
