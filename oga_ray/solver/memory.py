"""Whether a run fits in memory, before it starts."""

import os
from pathlib import Path

from oga_ray.errors import InputError
from oga_ray.forms.rules import point_count, rules_for
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule, Settings


def memory_needed(problem: Definition, settings: Settings) -> float:
    """About the peak, in bytes."""
    dim = problem.box.dim
    channels = dim + 1 if problem.equation else 1
    rule = Rule.parse(settings.quadrature) if settings.quadrature != "auto" else None
    if rule and point_count(problem, rule) > 1e15:
        return 8 * (dim + 3) * point_count(problem, rule)
    training, independent = (point_count(problem, rule) for rule in rules_for(problem, settings, settings.neurons))
    arrays = training * (3 * dim + 4 * channels + 6) + independent * (4 * dim + 3 * channels + 8)
    unknowns = settings.neurons * (dim + 2 if settings.polish else 1)
    factors = 0 if settings.tolerance else (30 if settings.selection == "gain" else 5) * unknowns**2
    return 8 * (arrays + factors)


def local_memory() -> float:
    """This machine's memory in bytes, or its container's limit."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limit = Path("/sys/fs/cgroup/memory.max")
    return min(memory, int(text)) if limit.exists() and (text := limit.read_text().strip()).isdigit() else memory


def check_memory(problem: Definition, settings: Settings, available: float) -> None:
    if (needed := memory_needed(problem, settings)) > available:
        raise InputError(
            f"quadrature {settings.quadrature} in dimension {problem.box.dim} with {settings.neurons} neurons needs "
            f"about {needed / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB: use fewer of either"
        )
