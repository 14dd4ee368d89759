"""The choice of a quadrature rule: how many Gauss cells or Sobol points a network of a given size
needs.
"""

import math

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.ridges.quadrature.unit_box import SOBOL_FACE_SHARE
from oga_ray.settings import Rule, Settings

# The highest dimension of a Gauss rule. Beyond, an affordable grid has too few points along each
# axis.
MAX_GAUSS_DIM = 3
# The most points of a rule that is chosen automatically. An equation in 10D then takes over 10 GB.
MAX_AUTO_POINTS = 1 << 22
MILD_KINK = 5  # From this degree on, a kink costs a Gauss rule little.


def auto_rule(
    dim: int, neurons: int, degree: int | None, equation: bool = False, refinements: int = 0
) -> Rule:
    """Choose a rule that so many neurons do not overfit on a typical problem.

    Each refinement is finer.

    `degree` is that of the ReLU, or None for a smooth activation.
    """
    if dim > MAX_GAUSS_DIM:
        points = max(1 << 15, 1 << (256 * neurons - 1).bit_length()) << 2 * refinements
        return Rule(min(points, MAX_AUTO_POINTS))
    spacings = neurons ** (1 / dim)  # Neurons per axis, were they a grid.
    # These reward a high order. With ReLU, the kinks limit the order whatever the rule.
    if degree is None:
        points = 8
        cells = spacings / 2
    elif equation and degree >= MILD_KINK and dim == 3:
        points = 4
        cells = 0.1 * neurons**0.75
    elif equation:
        # An equation's residual fields do not shrink with the error, so the quadrature error of a
        # kink along the grid stays while the scores fall. The exponents follow where that was seen
        # to win.
        # Rounding ends most 1D runs before 512.
        in_1d = max(16 * neurons, min(neurons, 512) ** 2 / 8)
        points = 3
        cells = (in_1d, max(6 * spacings, neurons / 3), 0.3 * neurons**0.75)[dim - 1]
    else:
        points = 3
        cells = (8, 4, 2.5)[dim - 1] * spacings
    cells = max(cells, (512, 96, 28)[dim - 1] / points) * (4, 2, 1.5)[dim - 1] ** refinements
    return Rule(points, min(math.ceil(round(cells, 6)), int(MAX_AUTO_POINTS ** (1 / dim) / points)))


def independent_rule(rule: Rule, dim: int, neurons: int, degree: int | None) -> Rule:
    """Return the rule on which results are judged: about as fine as `rule`, and never coarse."""
    least = auto_rule(dim, neurons, degree)
    if not least.cells:
        return Rule(max(least.points, min(1 << rule.count(dim).bit_length() - 1, MAX_AUTO_POINTS)))
    per_axis = rule.count(dim) ** (1 / dim)
    cells = max(least.cells, round(per_axis / least.points))
    # No shared cell edges or nodes.
    while math.gcd(cells, rule.cells or 1) > 1 or cells == rule.cells:
        cells += 1
    if cells % 2 and (rule.cells or 0) % 2:  # Both would have a node at the centre.
        cells = next(c for c in range(cells + 1, 4 * cells, 2) if math.gcd(c, rule.cells or 1) == 1)
    return Rule(least.points, cells)


def sample_rules(samples: Samples) -> tuple[Rule, Rule]:
    """Return the numbers of samples that are fitted and held out, as rules."""
    held_out = int(samples.held_out.sum())
    return Rule(len(samples.values) - held_out), Rule(held_out)


def rules_for(
    problem: Inspected, settings: Settings, neurons: int, refinements: int = 0
) -> tuple[Rule, Rule]:
    """Return the rule that integrates a weak form for a network of this size, and the independent
    rule that goes with it.
    """
    dim = problem.box.dim
    degree = settings.degree
    if problem.samples:
        return sample_rules(problem.samples)
    if settings.quadrature == "auto":
        rule = auto_rule(
            dim, neurons, degree, bool(problem.equation), refinements + bool(settings.polish)
        )
    else:
        rule = Rule.parse(settings.quadrature)
    return rule, independent_rule(rule, dim, neurons, degree)


def point_count(problem: Inspected, rule: Rule) -> float:
    """Estimate the number of a rule's points.

    Those on faces count half, as they hold fewer arrays.
    """
    dim = problem.box.dim
    if problem.equation:
        on_faces = 2 * dim / ((rule.cells or 0) * rule.points or SOBOL_FACE_SHARE)
    else:
        on_faces = 0
    return min(rule.count(dim), 10**300) * (1 + on_faces / 2)
