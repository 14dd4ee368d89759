"""How long a run takes, roughly. The constants are fitted to timings on one core."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from oga_ray.forms.rules import point_count, polish_iterations, rules_for, sizes_up_to
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings
from oga_ray.solver.selection import batch_size


def step_cost(problem: Definition, settings: Settings) -> tuple[float, float]:
    """Rough seconds per step on one core: for the search, which shards divide, and for all the rest."""
    if settings.form == "residual":
        return _in_residual_form(problem, settings)
    dim, channels = problem.box.dim, problem.box.dim + 1 if problem.equation else 1
    rule = rules_for(problem, settings, settings.neurons)[0]
    points, work = point_count(problem, rule), 1.7 if problem.equation else 1.0
    if rule.cells and settings.degree is not None:
        per_neuron = 1.5e-9 * work * points / (rule.cells * rule.points)
    elif settings.degree is None:
        per_neuron = work * (4e-10 * min(points, 48.0**dim) if rule.cells else 1.2e-9 * points)
    else:
        per_neuron = 2.5e-11 * work * points * (dim + 2 + settings.degree / 2)
    if rule.cells and not problem.domain.is_box:  # The cut cells' points are scattered.
        per_neuron += 0.1 * 2.5e-11 * work * points * (dim + 4)
    candidates = 0 if settings.method == "random-features" else settings.dict_size + settings.reference_size
    passes = (2 if problem.traits.linear and problem.traits.convex else 6) + 4 * (settings.selection == "gain")
    passes += 2 * settings.polish + 10 * settings.newton_steps
    rest = 3e-4 + passes * (4e-9 * points * channels + per_neuron * settings.neurons * 0.75)
    return candidates * (0.6 * per_neuron + 1e-7), rest


def _in_residual_form(problem: Definition, settings: Settings) -> tuple[float, float]:
    _, search, rest, polish = (math.fsum(part) / settings.neurons for part in zip(*_stages(problem, settings)))
    return search, rest + polish


class _Stage(NamedTuple):
    """The seconds that it takes to grow to this size from the one before, and to polish there."""

    size: int
    search: float
    rest: float
    polish: float


@lru_cache(maxsize=4)
def _stages(problem: Definition, settings: Settings) -> list[_Stage]:
    stages, dim, last = [], problem.box.dim, settings.neurons
    if settings.form == "weak":
        search, rest = step_cost(problem, replace(settings, polish=0))
        polish = last * (step_cost(problem, settings)[1] - rest)
    for before, size in pairwise([0, *sizes_up_to(last)]):
        steps = size - before
        if settings.form == "weak":
            growth = 0.5 + (before + size) / (2 * last)
            stages.append(_Stage(size, steps * search, steps * rest * growth, polish * (size == last)))
            continue
        rows, weights = rules_for(problem, settings, size)[0].points, size * (dim + 1)
        draws = steps / batch_size(settings, (before + size) // 2)
        iterations = min(polish_iterations(settings, dim, size, rows), max(24, size)) * (
            size >= 4 * dim or size == last
        )
        iteration = 0.02 + rows * (2e-11 * weights**2 + 6e-10 * size**2)
        searching = draws * settings.dict_size * rows * (5e-9 + 1e-10 * dim)
        stages.append(_Stage(size, searching, steps * (2e-3 + 1e-9 * rows * size), iterations * iteration))
    return stages


def run_cost(problem: Definition, settings: Settings) -> float:
    steps = settings.neurons * (1 + 2 * settings.cycles if settings.method == "fixed-size" else 1)
    return steps * math.fsum(step_cost(problem, settings))


def share_done(problem: Definition, settings: Settings, size: int, polished: float | None) -> float:
    """Of a run's cost, at this size. `polished` is the share that is done of a polish in progress."""
    stages, done, before = _stages(problem, settings), 0.0, 0
    for stage in stages:
        done += (stage.search + stage.rest) * min(1, max(0, (size - before) / (stage.size - before)))
        done += stage.polish * (1 if size > stage.size else (polished or 0) * (size == stage.size))
        before = stage.size
    return done / math.fsum(stage.search + stage.rest + stage.polish for stage in stages)
