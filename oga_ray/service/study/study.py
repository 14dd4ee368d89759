"""A problem with the parameters to vary."""

import os
from collections.abc import Mapping
from typing import Any

from oga_ray.api.files import load_problem
from oga_ray.api.problem import Problem, definition_of, restated, stated_parameters
from oga_ray.errors import InputError, unknown
from oga_ray.service.study.inputs import Input
from oga_ray.service.study.plan import StudyPlan
from oga_ray.settings import clean, whole_number


class Study:
    """A problem whose parameters vary, for `run_study` and `optimise`.

    `problem` is the path of a file or a `Problem`, with `quantities` or `modes`. `vary` maps names
    of its parameters to a range [lowest, highest], or to a distribution of `scipy.stats`. They are
    independent. `parameters` gives others new values, and `seed` scrambles the samples. Any further
    keyword is one of `solve`, such as `tolerance`.
    """

    def __init__(
        self,
        problem: str | os.PathLike[str] | Problem,
        vary: Mapping[str, Any],
        *,
        parameters: Mapping[str, float | str] | None = None,
        dim: int | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        self._given = {
            "problem": problem,
            "vary": vary,
            "parameters": parameters,
            "dim": dim,
            "seed": seed,
            **settings,
        }
        nominal = _nominal(problem, dim, parameters)
        inputs = _inputs_of(nominal, vary, parameters or {})
        self._plan = StudyPlan(
            problem=nominal,
            inputs=inputs,
            quantities=_quantities_of(nominal, vary),
            settings={
                name: clean(name, value) for name, value in settings.items() if value is not None
            },
            seed=whole_number("seed", seed, 0),
        )
        self._plan.task({})  # Settings that do not suit the problem are refused now.

    def replace(self, **changes: Any) -> "Study":
        """Return this study with other values for some keywords. `vary` and `parameters` are added
        to.
        """
        kept = dict(self._given)
        fixed = changes.pop("parameters", None) or {}
        varied = changes.pop("vary", None) or {}
        kept["vary"] = {
            name: own for name, own in kept["vary"].items() if name not in fixed
        } | varied
        old = kept["parameters"] or {}
        kept["parameters"] = {name: own for name, own in old.items() if name not in varied} | fixed
        return Study(**kept | changes)

    def __repr__(self) -> str:
        varied = ", ".join(f"{each.name} in {each.words}" for each in self._plan.inputs)
        return f"<Study of {self._plan.problem.name}: {varied}>"


def _nominal(
    problem: object, dim: int | None, parameters: Mapping[str, float | str] | None
) -> Problem:
    """Return the problem with the parameters that do not vary."""
    if isinstance(problem, str | os.PathLike):
        return load_problem(problem, dim, parameters=parameters)
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be one file or one Problem, not {problem!r}")
    space = definition_of(problem).domain.space
    if dim not in (None, space):
        raise InputError(f"{problem.name} has dimension {space}, not {dim}")
    return restated(problem, parameters) if parameters else problem


def _inputs_of(problem: Problem, vary: object, fixed: Mapping[str, object]) -> list[Input]:
    """Read the ranges and distributions of the parameters that vary."""
    if not (isinstance(vary, Mapping) and vary):
        raise InputError(
            f'vary: must name parameters with their ranges, as {{"k": [1, 2]}}, not {vary!r}'
        )
    stated = stated_parameters(problem)
    for name in vary:
        if name not in stated:
            cause = (
                unknown("parameter", name, stated) if stated else "the problem has no parameters"
            )
            raise InputError(f"{definition_of(problem).label}: vary: {cause}")
        if name in fixed:
            raise InputError(f"vary.{name}: has a fixed value too, among `parameters`")
    return [Input.read(name, given) for name, given in vary.items()]


def _quantities_of(problem: Problem, vary: Mapping[str, object]) -> list[str]:
    """Return the names of a problem's eigenvalues and quantities."""
    definition = definition_of(problem)
    label = definition.label
    names = list(definition.modes.names) if definition.modes else []
    names += [each.name for each in definition.quantities]
    if not names:
        raise InputError(f"{label}: has no `quantities` or `modes`, so there is nothing to study")
    for name in names:
        if name in vary or f"{name}_error" in vary:
            raise InputError(
                f"{label}: quantities.{name}: a varied parameter has its name: choose another"
            )
    return names


def plan_of(study: object) -> StudyPlan:
    """Return the plan of a study, or raise `InputError` for anything else."""
    if not isinstance(study, Study):
        raise InputError(f"expected a Study, not {study!r}")
    return study._plan
