"""What a problem's statement reveals about its solution. It guides the settings, and how cautious an estimate is."""

from functools import lru_cache

import torch

from oga_ray.errors import InputError
from oga_ray.problems.domain import fixed_numbers, hull_of
from oga_ray.problems.fields import Field
from oga_ray.problems.laws import derivatives_of
from oga_ray.problems.problem import Definition
from oga_ray.problems.walls import WALL_PROBES

STEEPER = 10  # Within a cut-out than in the domain.


@lru_cache(maxsize=16)
def known_solution(problem: Definition) -> Field | None:
    """`exact`, or else a boundary value that solves the whole problem, as that of a manufactured one does."""
    if problem.exact or not problem.equation or problem.is_plain:
        return problem.exact
    values = (wall.condition.value for wall in problem.equation.walls if wall.condition.type == "dirichlet")
    return next((value for value in dict.fromkeys(values) if value and _solves(problem, value)), None)


def _solves(problem: Definition, guess: Field) -> bool:
    equation, inside = problem.equation, problem.domain.probes()[:WALL_PROBES]
    assert equation is not None
    walls = (wall for wall in equation.walls if wall.condition.type != "periodic")
    placed = [(law, *wall.probes()) for wall in walls for law in equation.laws[wall]]
    try:
        for law, x, normal in [(equation.law, inside, inside), *placed]:
            jet = derivatives_of(guess, x, law.terms, law.space)
            (values, slopes), right = law.tangent(x, normal, jet), law.right(x, normal)
            size = (slopes * jet).abs().max() + 1e-3 * slopes.abs().max() * guess(inside).abs().max()
            if not (values - right).abs().max() <= 1e-6 * size:
                return False
    except InputError:  # It need have no meaning away from its wall.
        return False
    return True


@lru_cache(maxsize=16)
def is_singular_in_a_hole(problem: Definition) -> bool:
    """As solutions are, unless they were made up. A network has to span the hole too, and finds that hard."""
    domain = problem.domain
    if not (domain.holes and problem.equation) or (solution := known_solution(problem)) is None:
        return bool(domain.holes and problem.equation)
    steepest = solution.with_gradient(domain.probes())[1:].abs().max()
    for _, shape in domain.holes:
        unit = fixed_numbers(domain.box.dim)
        x = (
            hull_of(shape)
            .times(domain.time)
            .from_unit(0.5 + (unit - 0.5) * torch.logspace(0, -3, unit.shape[1], dtype=torch.float64, device="cpu"))
        )
        try:
            if not solution.with_gradient(x)[1:].abs().max() <= STEEPER * steepest:
                return True
        except InputError:
            return True
    return False
