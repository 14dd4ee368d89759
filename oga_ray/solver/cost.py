"""How long a run takes, roughly. The constants are fitted to timings on one core."""

import math

from oga_ray.forms.rules import ROWS_PER_WEIGHT, point_count, polish_iterations, rules_for, sizes_up_to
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
    candidates = 0 if settings.method == "random-features" else settings.dict_size + settings.reference_size
    passes = (2 if problem.traits.linear and problem.traits.convex else 6) + 4 * (settings.selection == "gain")
    passes += 2 * settings.polish + 10 * settings.newton_steps
    rest = 3e-4 + passes * (4e-9 * points * channels + per_neuron * settings.neurons * 0.75)
    return candidates * (0.6 * per_neuron + 1e-7), rest


def _in_residual_form(problem: Definition, settings: Settings) -> tuple[float, float]:
    dim, size = problem.box.dim, settings.neurons
    rows, batch = rules_for(problem, settings, size)[0].points, batch_size(settings, size * 2 // 3)
    polishes = sum(polish_iterations(settings, dim, n, ROWS_PER_WEIGHT * n * (dim + 2)) > 0 for n in sizes_up_to(size))
    polish = min(settings.polish, 100) * 0.02 * polishes / size
    return settings.dict_size * rows * (5e-9 + 1e-10 * dim) / batch, 2e-3 + 1.2e-9 * rows * size + polish


def run_cost(problem: Definition, settings: Settings) -> float:
    steps = settings.neurons * (1 + 2 * settings.cycles if settings.method == "fixed-size" else 1)
    return steps * math.fsum(step_cost(problem, settings))
