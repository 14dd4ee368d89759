"""Whether a run fits in memory, before it starts."""

import os
from pathlib import Path

import torch

from oga_ray.dictionaries.blind import BLOCK
from oga_ray.errors import InputError
from oga_ray.forms.rules import measuring_rule, point_count, polish_iterations, rules_for, sizes_up_to
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule, Settings
from oga_ray.solver.search import BLOCKS_PER_BATCH

# That a GPU keeps for each candidate: one for each program that shares its points, and in the residual form one for
# each of 8 programs and 25 vectors.
PARTIAL_SUMS = {"weak": 1024, "residual": 200}


def memory_needed(problem: Definition, settings: Settings, on_gpu: bool = False) -> float:
    """About the peak, in bytes."""
    arrays = (_in_residual_form if settings.form == "residual" else _in_weak_form)(problem, settings)
    batch = min(max(settings.dict_size, settings.reference_size), BLOCK * BLOCKS_PER_BATCH["cuda"])
    return arrays + on_gpu * 8 * max(batch, settings.neurons) * PARTIAL_SUMS[settings.form]


def _in_weak_form(problem: Definition, settings: Settings) -> float:
    dim = problem.box.dim
    channels = dim + 1 if problem.equation else 1
    rule = Rule.parse(settings.quadrature) if settings.quadrature != "auto" else None
    if rule and point_count(problem, rule) > 1e15:
        return 8 * (dim + 3) * point_count(problem, rule)
    training, independent = (point_count(problem, rule) for rule in rules_for(problem, settings, settings.neurons))
    arrays = training * (3 * dim + 4 * channels + 6) + independent * (4 * dim + 3 * channels + 8)
    if problem.elliptic and not problem.elliptic.diffusion.is_scalar:
        arrays += (2 * training + independent) * dim**2
    unknowns = settings.neurons * (dim + 2 if settings.polish else 1)
    factors = 0 if settings.tolerance else (30 if settings.selection == "gain" else 5) * unknowns**2
    return 8 * (arrays + factors)


def _in_residual_form(problem: Definition, settings: Settings) -> float:
    dim, size = problem.box.dim, settings.neurons
    rows = rules_for(problem, settings, size)[0].points
    # The basis is copied when it grows. A polish holds it four times, and its Jacobian twice.
    polished = max(
        (n for n in sizes_up_to(size) if polish_iterations(settings, dim, n, _rows(problem, settings, n))), default=0
    )
    jacobian = _rows(problem, settings, polished) * polished * (3 * dim + 8) + 3 * (polished * (dim + 1)) ** 2
    measured = 0 if problem.samples else measuring_rule(dim, Rule(rows)).count(dim)
    return 8 * (max(4 * size * (rows + size), jacobian) + rows * (8 * dim + 400) + measured * (6 * dim + 12))


def _rows(problem: Definition, settings: Settings, neurons: int) -> int:
    return rules_for(problem, settings, neurons)[0].points


def local_memory() -> float:
    """This machine's memory in bytes, or its container's limit."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limit = Path("/sys/fs/cgroup/memory.max")
    return min(memory, int(text)) if limit.exists() and (text := limit.read_text().strip()).isdigit() else memory


def memory_of(device: torch.device) -> float:
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else local_memory()


def check_memory(problem: Definition, settings: Settings, available: float, on_gpu: bool = False) -> None:
    if (needed := memory_needed(problem, settings, on_gpu)) > available:
        raise InputError(
            f"quadrature {settings.quadrature} in dimension {problem.box.dim} with {settings.neurons} neurons needs "
            f"about {needed / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB: use fewer of either"
        )
