"""The one place where the settings choose a solver: the adaptive one, or a discretisation of
ridges.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from oga_ray.adaptive.cost import AdaptiveCost
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.collocation.discretisation import Collocation
from oga_ray.ridges.galerkin.discretisation import Galerkin
from oga_ray.ridges.greedy.cost import Cost
from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import Form
from oga_ray.settings import Settings

DISCRETISATIONS: dict[str, Callable[[Inspected, Settings], Discretisation[Any]]] = {
    "weak": Galerkin,
    "residual": Collocation,
}


def discretisation_for(problem: Inspected, settings: Settings) -> Discretisation[Form]:
    """Return the discretisation of a run of ridges.

    Where `auto` takes those, it finds them by OGA.
    """
    plain = replace(settings, method="oga") if settings.method == "auto" else settings
    return DISCRETISATIONS[settings.form](problem, plain)


def cost_of(problem: Inspected, settings: Settings) -> Cost:
    if adapts(problem, settings):
        return AdaptiveCost(problem, settings)
    return discretisation_for(problem, settings).cost()


def adapts(problem: Inspected, settings: Settings) -> bool:
    """Return whether a run with these settings has local neurons, and points that follow them."""
    return settings.method == "auto" and (problem.suits_cells or problem.modes is not None)
