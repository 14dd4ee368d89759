"""How many rows the residual form gets, and how many iterations of polish it can afford on them."""

import math

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM, auto_rule, sample_rules
from oga_ray.settings import Rule, Settings

# The rows for each neuron. Few suffice, as the residual form's integrand shrinks with the error.
ROWS_PER_NEURON = 16
ROWS_PER_WEIGHT = 4  # The rows for each inner weight, where a polish moves those too.
# The fewest rows, or 64 for each axis if that is more. With fewer, chance outscores the first good
# neurons.
LEAST_ROWS = 1024
WAVE_DOUBLINGS = 3  # How often short waves may double the fewest rows.
# A network with more inner weights gets fewer iterations of polish, for the same work.
POLISHED_WEIGHTS = 512
# The fewest iterations of a polish. Fewer would be spent on finding the damping.
LEAST_ITERATIONS = 4


def polish_iterations(settings: Settings, dim: int, neurons: int, rows: int) -> int:
    """Return the iterations of a polish: those of the settings, or fewer so that their work is
    bounded.
    """
    weights = max(1, neurons) * (dim + 1)
    work = rows * weights**2 / (ROWS_PER_WEIGHT * POLISHED_WEIGHTS**3)
    affordable = int(settings.polish / max(1.0, work))
    return affordable if affordable >= min(LEAST_ITERATIONS, settings.polish) else 0


def collocation_rule(
    problem: Inspected, settings: Settings, neurons: int, refinements: int = 0
) -> Rule:
    """Return the number of rows for a network of this size, doubled for each refinement."""
    if problem.samples:
        return sample_rules(problem.samples)[0]
    if settings.quadrature != "auto":
        return Rule(Rule.parse(settings.quadrature).points)
    dim = problem.box.dim
    size = neurons
    # Short waves make a solution of many parts, each too small to stand out from chance on few
    # rows.
    waves = 1 << min(
        WAVE_DOUBLINGS, int(dim / 2 * math.log2(max(1, problem.wave_number / math.tau)))
    )
    rows = max(LEAST_ROWS * waves, 64 * dim, ROWS_PER_NEURON * neurons)
    while size and not polish_iterations(settings, dim, size, ROWS_PER_WEIGHT * size * (dim + 2)):
        size //= 2
    return Rule(max(rows, ROWS_PER_WEIGHT * size * (dim + 2)) << refinements)


def measuring_rule(dim: int, rule: Rule) -> Rule:
    """Return the rule that integrates the error of a network which has been fitted on `rule`'s
    rows.
    """
    neurons = rule.points // ROWS_PER_NEURON if dim <= MAX_GAUSS_DIM else 1
    return auto_rule(dim, max(1, neurons), None)


def mean_rule(dim: int, rule: Rule) -> Rule:
    """Return the rule that integrates the mean of a smooth network, at about the cost of `rule`'s
    rows.
    """
    if dim > MAX_GAUSS_DIM:
        return Rule(1 << max(13, rule.points.bit_length()))
    return Rule(16, math.ceil(rule.points ** (1 / dim) / 16))
