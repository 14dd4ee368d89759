"""One run from start to end, without Ray."""

import time
import warnings
from collections.abc import Callable

import torch

from oga_ray.api.checks import check_memory
from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import cost_of
from oga_ray.api.gpu_model import START_UP, GpuModel, seconds_on_the_host
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import Problem, definition_of
from oga_ray.api.result import Result, result_of
from oga_ray.api.solver import Solver
from oga_ray.api.task import Task
from oga_ray.errors import AccuracyWarning, InputError
from oga_ray.kernels.readiness import gpu_fault, has_gpu_hardware
from oga_ray.numerics import team
from oga_ray.numerics.memory import memory_of
from oga_ray.numerics.threads import sharing_cores
from oga_ray.settings import Settings, clean, settings_among
from oga_ray.solution.runs.run import Run


def device_named(name: str | torch.device) -> torch.device:
    """Return the CPU or the GPU that a user has named."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"unknown device {name!r}: use cpu or cuda") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"unknown device {name!r}: use cpu or cuda")
    return device


def checked_device(task: Task, name: str | torch.device | None) -> torch.device:
    """Return the device of this name, or else the faster one, if it works and has the memory for
    the run.
    """
    device = _faster_device(task) if name is None else device_named(name)
    if device.type == "cuda" and (fault := gpu_fault(device)):
        raise InputError(f"the device {device} was asked for, but {fault}")
    check_memory(task.problem, task.settings, memory_of(device), device.type == "cuda")
    return device


def _faster_device(task: Task) -> torch.device:
    gpu = torch.device("cuda")
    cpu = torch.device("cpu")
    if not has_gpu_hardware():
        return cpu
    cost = cost_of(task.problem, task.settings)
    if torch.cuda.is_available() and seconds_on_the_host(cost) <= START_UP:
        return cpu  # No card could win, so CUDA is not even started.
    if fault := gpu_fault(gpu):
        warnings.warn(
            f"there is a GPU, but this run takes the CPU: {fault}", RuntimeWarning, stacklevel=4
        )
        return cpu
    is_faster = GpuModel.load(torch.cuda.get_device_name(gpu)).beats_the_host(cost)
    return gpu if is_faster and cost.memory(on_gpu=True) <= memory_of(gpu) else cpu


def complete_run(
    problem: Definition,
    settings: Settings,
    device: torch.device,
    *watchers: Callable[[Run], None],
    begin: Callable[[Solver, Settings], Run] = Solver.start,
) -> Run:
    """Take a run to its end. The `watchers` are called between the steps."""
    # Triton launches on the current device.
    with (
        torch.cuda.device(device if device.type == "cuda" else -1),
        team.reproducible(),
        sharing_cores() as adapt,
    ):
        run = begin(Solver(problem, device), settings)
        while not run.stop:
            adapt()
            run.step()
            for watch in watchers:
                if not run.stop:
                    watch(run)
    return run


def solve(
    problem: Problem,
    neurons: int | None = None,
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
    **misspelt: object,
) -> Result:
    """Train a shallow network on `problem`, greedily.

    Without `neurons` it takes `preset="auto"`, which needs no setting: it adapts to the solution
    until the centred error is within `tolerance`, 1e-4 by default. With `neurons` it takes the
    paper's algorithm.

    docs/settings.md explains the keywords. One that is left out has its default, or else the
    `preset`'s value. `device` defaults to CUDA where that works and is expected to be faster.
    Doubts about the result are raised as AccuracyWarning, and kept in `Result.warnings`.
    """
    given = settings_among(locals()) | misspelt
    definition = definition_of(problem)
    settings = settings_for(definition, {name: clean(name, value) for name, value in given.items()})
    task = Task(definition, settings)
    chosen = checked_device(task, device)
    start = time.perf_counter()
    run = complete_run(definition, settings, chosen)
    seconds = time.perf_counter() - start
    for message in run.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result_of(task, run, seconds)
