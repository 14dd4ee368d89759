"""A grid of settings, and its expansion into checked runs."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from oga_ray.api.definition import Definition
from oga_ray.api.files import load_problem
from oga_ray.api.presets import is_auto, settings_for
from oga_ray.api.problem import Problem, definition_of, restated
from oga_ray.api.task import Task
from oga_ray.errors import CombinationError, InputError
from oga_ray.problem.geometry.box import MAX_DIM
from oga_ray.settings import MAX_RUNS, clean, settings_among, whole_number

# A run is brief if it takes fewer seconds than this, which is less than its kernels take to
# compile.
BRIEF_SECONDS = 3.0
T = TypeVar("T")
Values: TypeAlias = T | Iterable[T]


class Sweep:
    """Every combination of the given values.

    The keywords are `problem`, `dim` and those of `solve`; `seeds` may stand for `seed`. Each takes
    one value or a list, and one that is left out has its default. A problem is a built-in name, the
    path of a file, or a `Problem`. `parameters` maps the names of the problem's own constants to
    their values, and each is an axis.
    """

    _size: int | None = None  # A command's default for `neurons`, which `auto` does not take.

    def __init__(
        self,
        problem: Values[str | os.PathLike[str] | Problem],
        neurons: Values[int] | None = None,
        *,
        dim: Values[int | None] = None,
        parameters: Mapping[str, Values[float | str]] | None = None,
        activation: Values[str] | None = None,
        dictionary: Values[str] | None = None,
        dict_size: Values[int] | None = None,
        scale: Values[float] | None = None,
        method: Values[str] | None = None,
        selection: Values[str] | None = None,
        polish: Values[int] | None = None,
        tolerance: Values[float | None] = None,
        quadrature: Values[str] | None = None,
        seed: Values[int] | None = None,
        seeds: Values[int] | None = None,
        gamma: Values[float] | None = None,
        newton_steps: Values[int] | None = None,
        reference_size: Values[int] | None = None,
        cycles: Values[int] | None = None,
        shrinkage: Values[float] | None = None,
        radius: Values[float | None] = None,
        form: Values[str] | None = None,
        preset: Values[str | None] = None,
        **misspelt: object,
    ) -> None:
        if seeds is not None and seed is not None:
            raise InputError("give seed or seeds, not both")
        if seeds is not None:
            seed = seeds
        given = settings_among(locals())
        self._problems = _axis("problem", problem)
        self._dims = [
            d if d is None else whole_number("dim", d, 1, MAX_DIM) for d in _axis("dim", dim)
        ]
        if not isinstance(parameters, Mapping | None):
            raise InputError(f"parameters must map each name to its values, not {parameters!r}")
        self._parameters = {
            name: _axis(f"parameter {name}", values) for name, values in (parameters or {}).items()
        }
        self._axes = {
            name: [clean(name, value) for value in _axis(name, values)]
            for name, values in (given | misspelt).items()
        }

    def replace(self, **axes: Any) -> "Sweep":
        """Return this sweep with other values on some axes."""
        kept = {"problem": self._problems, "dim": self._dims, **self._axes}
        if "seeds" in axes:
            kept.pop("seed", None)
        parameters = axes.pop("parameters", None) or {}
        if isinstance(parameters, Mapping):
            parameters = {**self._parameters, **parameters}
        return Sweep(**kept | axes, parameters=parameters)

    def __repr__(self) -> str:
        axes: dict[str, Any] = {"problem": self._problems, "dim": self._dims, **self._axes}
        if self._parameters:
            axes |= {"parameters": self._parameters}
        return f"Sweep({', '.join(f'{name}={values}' for name, values in axes.items())})"


def with_default_size(sweep: Sweep, neurons: int) -> Sweep:
    """Return the sweep, in which a run that has a setting of ridges but no size now
    has this one.
    """
    sweep._size = neurons
    return sweep


def _axis(name: str, values: Any) -> list[Any]:
    is_axis = isinstance(values, Iterable) and not isinstance(values, str)
    axis = list(itertools.islice(values, MAX_RUNS + 1)) if is_axis else [values]
    if len(axis) > MAX_RUNS:
        raise InputError(f"{name} has more values than the {MAX_RUNS:,} runs that a sweep may have")
    if not axis:
        raise InputError(f"{name} has no values")
    return axis


@dataclass(frozen=True)
class SweepPlan:
    """The runs of some sweeps, and the combinations that were skipped."""

    tasks: list[Task]  # The longest first.
    skipped: Counter[str]  # Combinations, by the reason.


def _definition(problem: Any, dim: int | None, parameters: dict[str, Any]) -> Definition:
    if isinstance(problem, str | os.PathLike):
        return definition_of(load_problem(problem, dim, parameters=parameters))
    definition = definition_of(problem)
    if dim not in (None, definition.domain.space):
        raise CombinationError(
            f"{definition.name} has dimension {definition.domain.space}, not {dim}"
        )
    return definition_of(restated(problem, parameters)) if parameters else definition


def plan(sweeps: Sequence[Sweep]) -> SweepPlan:
    """Expand sweeps into runs, and check them.

    Bad input raises an error. Meaningless combinations are skipped, unless all are.
    """
    size = sum(
        math.prod(map(len, (s._problems, s._dims, *s._parameters.values(), *s._axes.values())))
        for s in sweeps
    )
    if size > MAX_RUNS:
        remedy = "use fewer values, or split it"
        raise InputError(f"the grid has {size:,} runs, and a sweep may have {MAX_RUNS:,}: {remedy}")
    tasks: dict[str, Task] = {}
    skipped: Counter[str] = Counter()
    for sweep in sweeps:
        grid = [
            dict(zip(sweep._axes, values)) for values in itertools.product(*sweep._axes.values())
        ]
        for problem, dim, *values in itertools.product(
            sweep._problems, sweep._dims, *sweep._parameters.values()
        ):
            try:
                parameters = dict(zip(sweep._parameters, values))
                definition = _definition(problem, dim, parameters)
            except CombinationError as error:
                skipped[str(error)] += len(grid)
                continue
            except InputError as error:
                if not parameters:
                    raise
                raise InputError(
                    f"with {', '.join(f'{n}={v}' for n, v in parameters.items())}: {error}"
                ) from None
            for given in grid:
                try:
                    is_sized = sweep._size and not is_auto(definition, given)
                    settings = settings_for(
                        definition, {"neurons": sweep._size} | given if is_sized else given
                    )
                except CombinationError as error:
                    skipped[str(error)] += 1
                    continue
                task = Task(definition, settings)
                if tasks.setdefault(task.run_id, task) is not task:
                    skipped[
                        "the same result as another run (a grid, for one, ignores the seed)"
                    ] += 1
    if not tasks:
        raise InputError(next(iter(skipped), "there is no sweep to run"))
    return SweepPlan(sorted(tasks.values(), key=lambda task: -task.cost), skipped)


def starting_order(longest_first: list[Task]) -> list[Task]:
    """Return a plan's tasks, with the shortest run of each kind moved to the front if it is brief.

    Actors that began with runs of one kind would all wait for the same kernels to compile.
    """
    shortest = {
        (task.problem.box.dim, task.settings.form, task.settings.activation): task
        for task in longest_first
    }
    # Neighbours differ in points.
    by_activation = sorted(shortest.values(), key=lambda task: task.settings.activation)
    early = {task.run_id: task for task in by_activation if task.cost < BRIEF_SECONDS}
    return [*early.values(), *(task for task in longest_first if task.run_id not in early)]
