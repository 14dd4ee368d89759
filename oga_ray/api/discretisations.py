"""The one place where the setting `form` chooses a discretisation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from oga_ray.adaptive.cost import AdaptiveCost
from oga_ray.api.auto import adapts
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
    """That of a run of ridges. Where `auto` takes those, it finds them by OGA."""
    plain = replace(settings, method="oga") if settings.method == "auto" else settings
    return DISCRETISATIONS[settings.form](problem, plain)


def cost_of(problem: Inspected, settings: Settings) -> Cost:
    return (
        AdaptiveCost(problem, settings) if adapts(problem, settings) else discretisation_for(problem, settings).cost()
    )
