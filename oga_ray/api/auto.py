"""What `preset="auto"` stands for. It adapts where cells can follow the solution, and polishes ridges elsewhere."""

from typing import Any

from oga_ray.inspection.materials import MAX_CELL_SPACE
from oga_ray.inspection.problem import Inspected
from oga_ray.settings import Settings

# For the stored columns. The run chooses its neurons, their number and its points itself.
ADAPTIVE: dict[str, Any] = {"activation": "sigmoid", "dictionary": "adaptive", "selection": "gain", "form": "residual"}


def suits_cells(problem: Inspected) -> bool:
    """Whether it has few axes, data at every point, and a diffusion that is smooth but for jumps on planes."""
    if problem.samples or problem.domain.space > MAX_CELL_SPACE:
        return False
    return problem.equation is None or (problem.materials is not None and problem.has_smooth_diffusion)


def adapts(problem: Inspected, settings: Settings) -> bool:
    """Whether a run with these settings has cells, local neurons and windows."""
    return settings.method == "auto" and suits_cells(problem)


def needs_auto(problem: Inspected) -> bool:
    """Whether no ridge network can solve it: its diffusion jumps, and it has no weak form."""
    return bool(problem.equation and not problem.elliptic and problem.features.interface)
