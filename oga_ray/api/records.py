"""From a finished run to its stored files, and from those back to a network."""

import datetime
import os
import platform
import re
import tomllib
import zlib
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import torch

from oga_ray.api.files import problem_in
from oga_ray.api.networks import network_from, rows_of
from oga_ray.api.problem import definition_of
from oga_ray.api.task import Task
from oga_ray.errors import InputError
from oga_ray.kernels.network import Network, confine, in_regions, named
from oga_ray.keys import read_table
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.tables.source import without_folder
from oga_ray.problem.tables.variables import Variables
from oga_ray.solution.derived import facts_on_definitions
from oga_ray.solution.quantities.goals import as_json
from oga_ray.solution.runs.run import Outcome, Run
from oga_ray.store.folder import Folder, Row
from oga_ray.store.schema import encode, facts_of
from oga_ray.version import __version__

_OF_THE_BEST = (
    "n",
    "estimated_error",
    "centred_error",
    "l2_error",
    "h1_error",
    "unknown_errors",
    "fitted",
)


@dataclass(frozen=True)
class Finished:
    """What is kept of a run that has stopped. Unlike the run, it holds no large arrays."""

    task: Task
    outcome: Outcome
    columns: Row  # Those of runs/ that the outcome lacks.
    eigenvalues: list[float]

    @classmethod
    def of(cls, task: Task, run: Run) -> "Finished":
        problem = task.problem
        outcome = run.outcome()
        named(outcome.network, problem.variables)
        if problem.equation:
            confine(outcome.network, problem.domain)
        columns = {
            "stop_reason": str(run.stop),
            "warnings": "\n".join(run.warnings) or None,
            "seconds": run.seconds,
            "quantities": as_json(run.eigenvalues, run.findings, problem),
            "device": torch.cuda.get_device_name(run.device)
            if run.device.type == "cuda"
            else run.device.type,
        }
        return cls(task, outcome, columns, [each["value"] for each in run.eigenvalues.values()])

    def facts(self) -> dict[str, Any]:
        """Return what is stored with the network of its problem and its run, as plain data."""
        problem = self.task.problem
        facts = problem.domain.all_facts() | {"equation": problem.equation is not None}
        if problem.variables:
            facts |= problem.variables.facts()
        for origin in problem.origins:
            facts |= origin.facts()
        if sources := [asdict(each.origin.source) for each in problem.tables if each.origin.source]:
            facts["data_files"] = sources
        if problem.scope.definitions:
            inference = self.outcome.inference
            trials = [inference.values if inference else np.zeros(0)]
            if self.eigenvalues:
                trials = [np.array([each]) for each in self.eigenvalues]
            facts["definitions"] = facts_on_definitions(problem.scope, trials)
        return facts | self.outcome.facts


@dataclass(frozen=True)
class Record:
    """A run as it is stored: its row, and its other files."""

    outcome: Row  # The columns of runs/ that the worker knows.
    files: dict[str, bytes]

    @classmethod
    def of_run(cls, task: Task, run: Run) -> "Record":
        return cls.of(Finished.of(task, run))

    @classmethod
    def of(cls, finished: Finished) -> "Record":
        task = finished.task
        found = finished.outcome
        rows, facts = rows_of(found.network)
        network = encode(
            "networks",
            [{"run_id": task.run_id} | row for row in rows],
            facts=facts | finished.facts(),
        )
        columns = task.columns()
        steps = encode(
            "steps",
            [columns | row for row in found.history],
            facts={"network": zlib.crc32(network)},
        )
        outcome = {
            "status": "done",
            **finished.columns,
            **{name: found.row.get(name) for name in _OF_THE_BEST},
            "quadrature_used": found.quadrature,
            "candidates": found.candidates,
            "versions": _versions(),
        }
        return cls(outcome, {"steps": steps, "networks": network})

    @classmethod
    def of_failure(cls, error: str) -> "Record":
        return cls({"status": "failed", "error": error, "versions": _versions()}, {})

    def save(self, folder: Folder, task: Task, seconds: float, attempts: int = 1) -> Row:
        """Store the run, and return its row.

        `seconds` is all the time that it has held its worker.
        """
        in_steps = self.outcome.get("seconds", seconds)
        finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        times = {
            "seconds": in_steps,
            "setup_seconds": max(0.0, seconds - in_steps),
            "finished": finished,
        }
        facts = times | {"attempts": attempts, "problem_text": task.problem.text}
        if error := self.outcome.get("error"):
            facts["error"] = _without_paths(error, task)
        return folder.save(task.columns() | self.outcome | facts, self.files)


def _without_paths(error: str, task: Task) -> str:
    """Return an error's text without the folders of the problem file and of a traceback's modules,
    which are private.
    """
    error = error.replace(task.problem.label, task.problem.name)
    return re.sub(r'(?<=File ")[^"]*', lambda match: without_folder(match[0]), error)


@cache
def _versions() -> str:
    libraries = (f"{library.__name__} {library.__version__}" for library in (torch, np, numba))
    return ", ".join([f"oga-ray {__version__}", f"python {platform.python_version()}", *libraries])


def load_network(out_dir: str | os.PathLike[str], run_id: str) -> Network:
    """Return the network of a stored run, on the CPU."""
    folder = Folder(out_dir)
    run = folder.verified(run_id)
    if run is None or run["status"] != "done":
        raise InputError(f"{folder.location} holds no finished run {run_id!r}")
    neurons = folder.table("networks", run_id).to_pydict()
    facts = stored_facts(folder, run_id)
    network = named(
        network_from(neurons, facts, run),
        Variables.from_facts(facts) if "inputs" in facts else None,
    )
    if "regions" in facts:
        in_regions(network, Domain.from_facts(facts))
    if _solves_equation(run, facts) and (domain := stored_domain(folder, run)):
        confine(network, domain)
    return network


def _solves_equation(run: Row, facts: dict[str, Any]) -> bool:
    """Return whether a stored run is known to be no fit.

    Formats 1 to 3 do not say so, but it mostly shows.
    """
    if "equation" in facts:
        return facts["equation"]
    if run["problem_text"]:
        return "target" not in read_table(tomllib.loads(run["problem_text"]), None, run["problem"])
    return run["l2_error"] is None  # A fit always knows its error.


def stored_facts(folder: Folder, run_id: str) -> dict[str, Any]:
    """Return what is stored with a network, and belongs to none of its neurons."""
    return facts_of(folder.read(f"networks/{run_id}.parquet"))


def stored_domain(folder: Folder, run: Row) -> Domain | None:
    """Return the domain of a finished run. Format 1 has it only for a problem file."""
    facts = stored_facts(folder, run["run_id"])
    if "domain" in facts:
        return Domain.from_facts(facts)
    text = run["problem_text"]
    return definition_of(problem_in(text, run["problem"], run["dim"])).domain if text else None
