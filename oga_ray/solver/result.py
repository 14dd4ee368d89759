"""One run from start to end, without Ray."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from oga_ray.errors import AccuracyWarning, InputError
from oga_ray.kernels.network import Network
from oga_ray.problems.problem import Problem, definition_of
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
    rows = [checkpoint.row for checkpoint in run.checkpoints]
    return pd.DataFrame(rows, columns=list(HISTORY_COLUMNS)).astype(HISTORY_COLUMNS)


def device_named(name: str | torch.device | None) -> torch.device:
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"unknown device {name!r}: use cpu or cuda") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"the device {device} was asked for, but torch {torch.__version__} finds no such CUDA device")
    return device


def complete_run(problem: Problem, settings: Settings, device: str | torch.device | None = None) -> Run:
    definition, chosen = definition_of(problem), device_named(device)
    planning.check_run(definition, settings)
    on_gpu = chosen.type == "cuda"
    memory = torch.cuda.get_device_properties(chosen).total_memory if on_gpu else planning.local_memory()
    planning.check_memory(definition, settings, memory)
    with torch.cuda.device(chosen if on_gpu else -1):  # Triton launches on the current device.
        run = Run(Workspace(definition, chosen), settings.essential())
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
    cleaned = {name: clean(name, value) for name, value in settings.items()}
    run = complete_run(problem, Settings(neurons, **cleaned), device)
    for message in run.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Result(network_of(run), history_of(run), str(run.stop), tuple(run.warnings))
