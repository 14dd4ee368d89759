"""One run from start to end, without Ray."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from oga_ray.errors import AccuracyWarning, InputError
from oga_ray.problems.problem import Definition, Problem, definition_of
from oga_ray.settings import Settings, clean, settings_among
from oga_ray.solver.memory import check_memory, local_memory
from oga_ray.solver.presets import settings_for
from oga_ray.solver.result import Result, result_of
from oga_ray.solver.run import Run
from oga_ray.solver.waiting import without_spinning
from oga_ray.solver.workspace import Workspace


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
    memory = torch.cuda.get_device_properties(device).total_memory if on_gpu else local_memory()
    check_memory(problem, settings, memory)
    return device


def complete_run(
    problem: Definition, settings: Settings, device: torch.device, watch: Callable[[Run], None] | None = None
) -> Run:
    """`watch` is called between the steps."""
    # Triton launches on the current device.
    with torch.cuda.device(device if device.type == "cuda" else -1), without_spinning():
        run = Run(Workspace(problem, device), settings)
        while not run.stop:
            run.step()
            if watch and not run.stop:
                watch(run)
    return run


def solve(
    problem: Problem,
    neurons: int,
    *,
    activation: str | None = None,
    dictionary: str | None = None,
    dict_size: int | None = None,
    scale: float | None = None,
    method: str | None = None,
    selection: str | None = None,
    polish: int | None = None,
    tolerance: float | None = None,
    quadrature: str | None = None,
    seed: int | None = None,
    gamma: float | None = None,
    newton_steps: int | None = None,
    reference_size: int | None = None,
    cycles: int | None = None,
    shrinkage: float | None = None,
    radius: float | None = None,
    form: str | None = None,
    preset: str | None = None,
    device: str | torch.device | None = None,
    **misspelt: Any,
) -> Result:
    """Train a shallow network on `problem`, one neuron at a time.

    docs/settings.md explains the keywords. One that is left out has its default, or else the `preset`'s value.
    `device` defaults to CUDA where torch finds it. Doubts about the result are raised as AccuracyWarning and
    kept in `Result.warnings`.
    """
    given = {"neurons": neurons} | settings_among(locals()) | misspelt
    definition = definition_of(problem)
    settings = settings_for(definition, {name: clean(name, value) for name, value in given.items()})
    run = complete_run(definition, settings, checked_device(definition, settings, device))
    for message in run.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result_of(run)
