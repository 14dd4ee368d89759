"""What can be known about a run before it starts: whether it makes sense, its quadrature and its cost."""

import math
import os
from functools import lru_cache
from pathlib import Path

from oga_ray.errors import CombinationError, InputError
from oga_ray.problems.assembly import check_compatible
from oga_ray.problems.problem import Definition
from oga_ray.problems.quadrature import SOBOL_FACE_SHARE, auto_rule, independent_rule
from oga_ray.settings import Rule, Settings

_check_compatible_once = lru_cache(maxsize=64)(check_compatible)


def check_run(problem: Definition, settings: Settings) -> None:
    """Raise an InputError if this run has no meaning."""
    settings.check_combination()
    moves_neurons = settings.polish or settings.newton_steps
    needs_energy = "polish" if settings.polish else settings.method in ("relaxed", "pure") and settings.method
    conflicts = {
        "relu0 has no gradient, so it can fit functions but not solve equations": (
            problem.equation and settings.degree == 0
        ),
        "on an equation, polish and newton_steps need two derivatives: use relu2 or higher": (
            problem.equation and settings.degree == 1 and moves_neurons
        ),
        f"{needs_energy} needs an energy to minimise, and {problem.name} has none": (
            needs_energy and not problem.traits.convex
        ),
        f"a grid in dimension {problem.box.dim} needs a dict_size of at least {2 ** max(2, problem.box.dim)}": (
            settings.dictionary == "grid" and settings.dict_size < 2 ** max(2, problem.box.dim)
        ),
        "a fit to samples uses the samples and takes no quadrature": problem.samples and settings.quadrature != "auto",
    }
    for message, applies in conflicts.items():
        if applies:
            raise CombinationError(message)
    _check_compatible_once(problem)


def rules(problem: Definition, settings: Settings, neurons: int, refinements: int = 0) -> tuple[Rule, Rule]:
    """The training rule for a network of this size, and the independent rule that goes with it."""
    if problem.samples:
        held_out = int(problem.samples.held_out.sum())
        return Rule(len(problem.samples.values) - held_out), Rule(held_out)
    dim, degree = problem.box.dim, settings.degree
    if settings.quadrature == "auto":
        rule = auto_rule(dim, neurons, degree, bool(problem.equation), refinements + bool(settings.polish))
    else:
        rule = Rule.parse(settings.quadrature)
    return rule, independent_rule(rule, dim, neurons, degree)


def _points(problem: Definition, rule: Rule) -> float:
    dim = problem.box.dim
    on_faces = 2 * dim / ((rule.cells or 0) * rule.points or SOBOL_FACE_SHARE) if problem.equation else 0
    return min(rule.count(dim), 10**300) * (1 + on_faces / 2)


def memory_needed(problem: Definition, settings: Settings) -> float:
    """About the peak, in bytes."""
    dim = problem.box.dim
    channels = dim + 1 if problem.equation else 1
    rule = Rule.parse(settings.quadrature) if settings.quadrature != "auto" else None
    if rule and _points(problem, rule) > 1e15:
        return 8 * (dim + 3) * _points(problem, rule)
    training, independent = (_points(problem, rule) for rule in rules(problem, settings, settings.neurons))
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


def step_cost(problem: Definition, settings: Settings) -> tuple[float, float]:
    """Rough seconds per step on one core: for the search, which shards divide, and for all the rest."""
    dim, channels = problem.box.dim, problem.box.dim + 1 if problem.equation else 1
    rule = rules(problem, settings, settings.neurons)[0]
    points, work = _points(problem, rule), 1.7 if problem.equation else 1.0
    if rule.cells and settings.degree is not None:
        per_neuron = 1.5e-9 * work * points / (rule.cells * rule.points)
    elif settings.degree is None:
        per_neuron = work * (4e-10 * min(points, 48.0**dim) if rule.cells else 1.2e-9 * points)
    else:
        per_neuron = 2.5e-11 * work * points * (dim + 2 + settings.degree / 2)
    candidates = 0 if settings.method == "random-features" else settings.dict_size + settings.reference_size
    passes = (2 if problem.traits.linear and problem.traits.convex else 6) + 4 * (settings.selection == "gain")
    passes += 2 * settings.polish + 10 * settings.newton_steps
    rest = 3e-4 + passes * (4e-9 * points * channels + per_neuron * settings.neurons * 0.75)
    return candidates * (0.6 * per_neuron + 1e-7), rest


def run_cost(problem: Definition, settings: Settings) -> float:
    steps = settings.neurons * (1 + 2 * settings.cycles if settings.method == "fixed-size" else 1)
    return steps * math.fsum(step_cost(problem, settings))
