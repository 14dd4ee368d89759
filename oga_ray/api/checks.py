"""Whether a run makes sense and fits in memory, before it starts."""

from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import cost_of, discretisation_for
from oga_ray.errors import CombinationError, InputError
from oga_ray.problem.inspection.data.materials import MAX_CELL_SPACE
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.settings import Settings


def check_run(problem: Definition, settings: Settings) -> None:
    """Raise an InputError if these settings have no meaning for this problem, or it has no
    solution.
    """
    settings.check_combination()
    least_grid = 2 ** max(2, problem.box.dim)
    if problem.equation and settings.degree == 0:
        raise CombinationError(
            "relu0 has no gradient, so it can fit functions but not solve equations"
        )
    if settings.dictionary == "grid" and settings.dict_size < least_grid:
        raise CombinationError(
            f"a grid in dimension {problem.box.dim} needs a dict_size of at least {least_grid}"
        )
    if problem.samples and settings.quadrature != "auto":
        raise CombinationError("a fit to samples uses the samples and takes no quadrature")
    if conflict := discretisation_for(problem, settings).conflict():
        raise CombinationError(conflict)
    check_balance(problem)


def check_balance(problem: Definition) -> None:
    """Raise an InputError if pure Neumann data have no solution."""
    if problem.imbalance:
        raise InputError(
            f"{problem.label}: equation.source: "
            "with only Neumann conditions and no reaction, the source and "
            "the boundary flux must integrate to 0 together, "
            f"but the imbalance is {problem.imbalance:.4g}"
        )


def check_modes(problem: Definition) -> None:
    """Raise an InputError if a problem of modes has a diffusion that no neurons can follow."""
    if problem.suits_cells:
        return
    if problem.features.interface or not problem.has_smooth_diffusion:
        raise CombinationError(
            f"{problem.label}: equation.diffusion: for modes, it must be a smooth formula or torch "
            f"function. In up to {MAX_CELL_SPACE}D, materials can be stated as `regions`"
        )
    if any(part.condition.type == "periodic" for part in problem.require_equation().boundary):
        raise CombinationError(
            f"{problem.label}: boundary: modes can be periodic in up to {MAX_CELL_SPACE}D only"
        )


def check_memory(
    problem: Inspected, settings: Settings, available: float, on_gpu: bool = False
) -> None:
    """Raise an InputError if the run needs more than the `available` bytes."""
    needed = cost_of(problem, settings).memory(on_gpu)
    if needed > available:
        raise InputError(
            f"quadrature {settings.quadrature} in dimension "
            f"{problem.box.dim} with {settings.neurons} neurons needs "
            f"about {needed / 1e9:.3g} GB of memory, "
            f"and there are {available / 1e9:.3g} GB: use fewer of either"
        )
