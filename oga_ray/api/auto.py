"""What `preset="auto"` stands for. It adapts where cells can follow the solution, and polishes ridges elsewhere."""

from collections.abc import Mapping
from typing import Any

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.settings import Settings

# For the stored columns. The run chooses its neurons, their number and its points itself.
ADAPTIVE: dict[str, Any] = {"activation": "sigmoid", "dictionary": "adaptive", "selection": "gain", "form": "residual"}


def adapts(problem: Inspected, settings: Settings) -> bool:
    """Whether a run with these settings has cells, local neurons and windows."""
    return settings.method == "auto" and problem.suits_cells


def asks_for_auto(given: Mapping[str, Any]) -> bool:
    """Whether these settings name it: as the preset, or as the method of a stored run."""
    return "auto" in (given.get("preset"), given.get("method"))


def needs_auto(problem: Inspected) -> bool:
    """Whether no ridge network can solve it, as for a system, or a diffusion that jumps where there is no weak form."""
    equation = problem.equation
    return bool(equation and (equation.beyond_ridges or (not problem.elliptic and problem.features.interface)))
