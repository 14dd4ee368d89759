"""Whether a run makes sense, before it starts."""

from functools import lru_cache

from oga_ray.errors import CombinationError
from oga_ray.forms.assembly import check_compatible
from oga_ray.forms.collocation import refusal
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings

_check_compatible_once = lru_cache(maxsize=64)(check_compatible)
_refusal_once = lru_cache(maxsize=64)(refusal)


def check_run(problem: Definition, settings: Settings) -> None:
    """Raise an InputError if this run has no meaning."""
    settings.check_combination()
    moves_neurons = settings.form == "weak" and (settings.polish or settings.newton_steps)
    needs_energy = (
        "polish"
        if settings.polish and settings.form == "weak"
        else settings.method in ("relaxed", "pure") and settings.method
    )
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
    if settings.form == "weak" and problem.equation and (cause := problem.equation.lacks_weak_form):
        raise CombinationError(f"there is no weak form for {cause}: {problem.name} needs the form residual")
    for message, applies in conflicts.items():
        if applies:
            raise CombinationError(message)
    if settings.form == "residual" and (reason := _refusal_once(problem, settings.degree)):
        raise CombinationError(reason)
    _check_compatible_once(problem)
