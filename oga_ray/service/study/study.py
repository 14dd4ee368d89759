"""A problem with the parameters to vary."""

import os
from collections.abc import Mapping
from typing import Any

from oga_ray.api.files import load_problem
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import Problem, definition_of, restated, stated_parameters
from oga_ray.api.task import Task
from oga_ray.errors import InputError, unknown
from oga_ray.service.study.inputs import Input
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
        self._problem = _nominal(problem, dim, parameters)
        self._seed = whole_number("seed", seed, 0)
        self._settings = {
            name: clean(name, value) for name, value in settings.items() if value is not None
        }
        definition = definition_of(self._problem)
        label = definition.label

        if not (isinstance(vary, Mapping) and vary):
            raise InputError(
                f'vary: must name parameters with their ranges, as {{"k": [1, 2]}}, not {vary!r}'
            )
        stated = stated_parameters(self._problem)
        for name in vary:
            if name not in stated:
                cause = (
                    unknown("parameter", name, stated)
                    if stated
                    else "the problem has no parameters"
                )
                raise InputError(f"{label}: vary: {cause}")
            if name in (parameters or {}):
                raise InputError(f"vary.{name}: has a fixed value too, among `parameters`")
        self._inputs = [Input.read(name, given) for name, given in vary.items()]

        self._quantities = [
            *(definition.modes.names if definition.modes else ()),
            *(each.name for each in definition.quantities),
        ]
        if not self._quantities:
            raise InputError(
                f"{label}: has no `quantities` or `modes`, so there is nothing to study"
            )
        for name in self._quantities:
            if name in vary or f"{name}_error" in vary:
                raise InputError(
                    f"{label}: quantities.{name}: a varied parameter has its name: choose another"
                )
        self._nominal_id = self._task({}).run_id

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

    def _task(self, values: Mapping[str, float]) -> Task:
        """Return the run that has these values of the parameters, or raise `InputError`."""
        definition = definition_of(restated(self._problem, values) if values else self._problem)
        return Task(definition, settings_for(definition, self._settings))

    def _facts(self) -> dict[str, Any]:
        """Describe the study as plain data, which identify it too."""
        return {
            "problem": self._problem.name,
            "nominal_run": self._nominal_id,
            "vary": {each.name: each.words for each in self._inputs},
            "seed": self._seed,
        }

    def __repr__(self) -> str:
        varied = ", ".join(f"{each.name} in {each.words}" for each in self._inputs)
        return f"<Study of {self._problem.name}: {varied}>"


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


def checked_study(study: object) -> Study:
    if not isinstance(study, Study):
        raise InputError(f"expected a Study, not {study!r}")
    return study
