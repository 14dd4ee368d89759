"""One run from start to end, without Ray."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from oga_ray.errors import AccuracyWarning, InputError
from oga_ray.kernels.network import Network
from oga_ray.problems.problem import Definition, Problem, definition_of
from oga_ray.settings import HISTORY_COLUMNS, Settings, clean
from oga_ray.solver import planning
from oga_ray.solver.run import Run
from oga_ray.solver.workspace import Workspace


@dataclass(frozen=True)
class Result:
    network: Network  # On the CPU, in the user's coordinates.
    history: pd.DataFrame  # A row per checkpoint.
    stop_reason: str
    warnings: tuple[str, ...]


def network_of(run: Run) -> Network:
    assert run.best is not None
    best = run.best.network.to(torch.device("cpu"))
    weights, biases = run.workspace.problem.box.neurons_from_unit(best.neurons)
    return Network(run.settings.activation, weights, biases, best.coefficients.clone())


def history_of(run: Run) -> pd.DataFrame:
    rows = [checkpoint.row for checkpoint in run.monitor.checkpoints]
    return pd.DataFrame(rows, columns=list(HISTORY_COLUMNS)).astype(HISTORY_COLUMNS)


def checked_device(problem: Definition, settings: Settings, name: str | torch.device | None) -> torch.device:
    """The device of this name, or the default one, if it exists and has the memory for the run."""
    try:
        device = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name is None else name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"unknown device {name!r}: use cpu or cuda")
    on_gpu = device.type == "cuda"
    if on_gpu and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"the device {device} was asked for, but torch {torch.__version__} finds no such CUDA device")
    memory = torch.cuda.get_device_properties(device).total_memory if on_gpu else planning.local_memory()
    planning.check_memory(problem, settings, memory)
    return device


def complete_run(problem: Definition, settings: Settings, device: torch.device) -> Run:
    with torch.cuda.device(device if device.type == "cuda" else -1):  # Triton launches on the current device.
        run = Run(Workspace(problem, device), settings)
        while not run.stop:
            run.step()
    return run


def solve(problem: Problem, neurons: int, *, device: str | torch.device | None = None, **settings: Any) -> Result:
    """Train a shallow network on `problem`, one neuron at a time.

    The keywords are activation, dictionary, dict_size, scale, method, selection, polish, tolerance,
    quadrature, seed, gamma, newton_steps, reference_size, cycles, shrinkage and radius: see
    docs/settings.md. `device` defaults to CUDA where torch finds it. Doubts about the result are
    raised as AccuracyWarning and kept in `Result.warnings`.
    """
    definition = definition_of(problem)
    chosen = Settings(neurons, **{name: clean(name, value) for name, value in settings.items()}).essential()
    planning.check_run(definition, chosen)
    run = complete_run(definition, chosen, checked_device(definition, chosen, device))
    for message in run.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Result(network_of(run), history_of(run), str(run.stop), tuple(run.warnings))
