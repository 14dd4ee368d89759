"""The choice of a quadrature rule."""

import math
from dataclasses import dataclass

from oga_ray.features.scales import wave_number
from oga_ray.forms.quadrature import SOBOL_FACE_SHARE
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule, Settings

MAX_GAUSS_DIM = 3  # Beyond this, an affordable tensor grid has too few points per axis.
MAX_AUTO_POINTS = 1 << 22  # An equation in 10D then takes over 10 GB.
MILD_KINK = 5  # From this degree on, a kink costs a Gauss rule little.
ROWS_PER_NEURON = 16  # In the residual form, whose integrand shrinks with the error.
ROWS_PER_WEIGHT = 4  # Where a polish moves the inner weights too.
LEAST_ROWS = 1024  # Or, if that is more, 64 per axis. With fewer, chance outscores the first good neurons.
WAVE_DOUBLINGS = 3  # Of LEAST_ROWS, at most.
POLISHED_WEIGHTS = 512  # A larger network gets fewer iterations in the residual form, for the same price.
LEAST_ITERATIONS = 4  # Fewer are spent on finding the damping.


@dataclass(frozen=True)
class Collocation(Rule):
    """The residual form on this many rows."""


def polish_iterations(settings: Settings, dim: int, neurons: int, rows: int) -> int:
    """In the residual form, for a network of this size."""
    weights = max(1, neurons) * (dim + 1)
    price = rows * weights**2 / (ROWS_PER_WEIGHT * POLISHED_WEIGHTS**3)
    affordable = int(settings.polish / max(1.0, price))
    return affordable if affordable >= min(LEAST_ITERATIONS, settings.polish) else 0


def sizes_up_to(neurons: int) -> list[int]:
    """The powers of two, and the last size: those at which the residual form polishes."""
    return sorted({*(1 << power for power in range(neurons.bit_length())), neurons})


def collocation_rule(problem: Definition, settings: Settings, neurons: int, refinements: int) -> Collocation:
    if settings.quadrature != "auto":
        return Collocation(Rule.parse(settings.quadrature).points)
    dim, size = problem.box.dim, neurons
    # Short waves make a solution of many parts, each too small to stand out from chance on few rows.
    waves = 1 << min(WAVE_DOUBLINGS, int(dim / 2 * math.log2(max(1, wave_number(problem) / math.tau))))
    rows = max(LEAST_ROWS * waves, 64 * dim, ROWS_PER_NEURON * neurons)
    while size and not polish_iterations(settings, dim, size, ROWS_PER_WEIGHT * size * (dim + 2)):
        size //= 2
    return Collocation(max(rows, ROWS_PER_WEIGHT * size * (dim + 2)) << refinements)


def measuring_rule(dim: int, rule: Rule) -> Rule:
    """For the errors of a network that has been fitted on these rows."""
    neurons = rule.points // ROWS_PER_NEURON if dim <= MAX_GAUSS_DIM else 1
    return auto_rule(dim, max(1, neurons), None)


def mean_rule(dim: int, rule: Rule) -> Rule:
    """For the mean of a smooth network, at about the price of the other rows."""
    if dim > MAX_GAUSS_DIM:
        return Rule(1 << max(13, rule.points.bit_length()))
    return Rule(16, math.ceil(rule.points ** (1 / dim) / 16))


def auto_rule(dim: int, neurons: int, degree: int | None, equation: bool = False, refinements: int = 0) -> Rule:
    """A rule that `neurons` neurons do not exploit on a typical problem; each refinement is finer.

    `degree` is that of the ReLU, or None for a smooth activation.
    """
    if dim > MAX_GAUSS_DIM:
        points = max(1 << 15, 1 << (256 * neurons - 1).bit_length()) << 2 * refinements
        return Rule(min(points, MAX_AUTO_POINTS))
    spacings = neurons ** (1 / dim)  # Neurons per axis, were they a grid.
    if degree is None:  # These reward a high order. With ReLU, the kinks limit the order whatever the rule.
        points, cells = 8, spacings / 2
    elif equation and degree >= MILD_KINK and dim == 3:
        points, cells = 4, 0.1 * neurons**0.75
    elif equation:
        # An equation's residual fields do not shrink with the error, so the quadrature error of a kink
        # along the grid stays while the scores fall. The exponents follow where that was seen to win.
        in_1d = max(16 * neurons, min(neurons, 512) ** 2 / 8)  # Rounding ends most 1D runs before 512.
        points, cells = 3, (in_1d, max(6 * spacings, neurons / 3), 0.3 * neurons**0.75)[dim - 1]
    else:
        points, cells = 3, (8, 4, 2.5)[dim - 1] * spacings
    cells = max(cells, (512, 96, 28)[dim - 1] / points) * (4, 2, 1.5)[dim - 1] ** refinements
    return Rule(points, min(math.ceil(round(cells, 6)), int(MAX_AUTO_POINTS ** (1 / dim) / points)))


def independent_rule(rule: Rule, dim: int, neurons: int, degree: int | None) -> Rule:
    """The rule on which results are judged: about as fine as `rule`, and never coarse."""
    least = auto_rule(dim, neurons, degree)
    if not least.cells:
        return Rule(max(least.points, min(1 << rule.count(dim).bit_length() - 1, MAX_AUTO_POINTS)))
    per_axis = rule.count(dim) ** (1 / dim)
    cells = max(least.cells, round(per_axis / least.points))
    while math.gcd(cells, rule.cells or 1) > 1 or cells == rule.cells:  # No shared cell edges or nodes.
        cells += 1
    if cells % 2 and (rule.cells or 0) % 2:  # Both would have a node at the centre.
        cells = next(c for c in range(cells + 1, 4 * cells, 2) if math.gcd(c, rule.cells or 1) == 1)
    return Rule(least.points, cells)


def rules_for(problem: Definition, settings: Settings, neurons: int, refinements: int = 0) -> tuple[Rule, Rule]:
    """The training rule for a network of this size, and the independent rule that goes with it."""
    dim, degree, is_weak = problem.box.dim, settings.degree, settings.form == "weak"
    if problem.samples:
        held_out, kind = int(problem.samples.held_out.sum()), Rule if is_weak else Collocation
        return kind(len(problem.samples.values) - held_out), kind(held_out)
    if not is_weak:
        rows = collocation_rule(problem, settings, neurons, refinements)
        return rows, rows
    if settings.quadrature == "auto":
        rule = auto_rule(dim, neurons, degree, bool(problem.equation), refinements + bool(settings.polish))
    else:
        rule = Rule.parse(settings.quadrature)
    return rule, independent_rule(rule, dim, neurons, degree)


def point_count(problem: Definition, rule: Rule) -> float:
    """A face's points count half, as they hold fewer arrays."""
    dim = problem.box.dim
    on_faces = 2 * dim / ((rule.cells or 0) * rule.points or SOBOL_FACE_SHARE) if problem.equation else 0
    return min(rule.count(dim), 10**300) * (1 + on_faces / 2)
