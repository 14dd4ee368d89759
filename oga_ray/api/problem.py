"""A problem as users state it."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from oga_ray.api.definition import Definition
from oga_ray.errors import InputError
from oga_ray.problem.formulas.data import read_data
from oga_ray.problem.formulas.definitions import read_definitions
from oga_ray.problem.formulas.fields import Data, Field
from oga_ray.problem.formulas.fitted import Fitted
from oga_ray.problem.formulas.names import fields_by_name, on_domain, read_names
from oga_ray.problem.formulas.parameters import overridden, read_parameters
from oga_ray.problem.formulas.positional import ByRegion, number_of
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import Term
from oga_ray.problem.geometry.cuboid import Cuboid
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.geometry.files.drawing import Mentions
from oga_ray.problem.geometry.reading import ShapeReader
from oga_ray.problem.geometry.stated.domain import stated_domain, with_coordinates
from oga_ray.problem.geometry.stated.regions import with_regions, without_shapes
from oga_ray.problem.statement.equation import TERMS, Equation
from oga_ray.problem.statement.homogeneity import check_homogeneous
from oga_ray.problem.statement.measured.readings import Readings
from oga_ray.problem.statement.measured.samples import HOLDOUT, Samples
from oga_ray.problem.statement.modes import check_quantities, declare_eigenvalue, read_modes
from oga_ray.problem.statement.quantities import read_quantities
from oga_ray.problem.statement.starts import STARTS
from oga_ray.problem.statement.statement import Statement

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Problem:
    """A function to fit on a domain, or an equation with a condition on each part of the boundary:

        -div(diffusion ∇u) + convection·∇u + reaction(x, u) = source,    or    residual = 0.

    The keywords are the keys of a problem file. Each datum is a number, a formula, or a torch
    callable from points (m, dim), or from one tensor (m,) per axis, to values (m,). The reaction
    also takes u (m,), and a residual takes u and its derivatives by name, as in `lambda x, u, u_t,
    laplace_u: ...`. With `time`, t is one more axis, and the first form gains the term u_t. A
    nonlinear iteration starts from `guess`, and `bounds` is the range in which u has a meaning.

    A system names its `unknowns`, and has a list of residuals. Its starts, `exact` and `guess` are
    dicts by name. With `time` and no `domain`, the equations are ordinary. `final` in the place of
    `initial` runs backwards. A parameter that is given as `{"guess": 1}` is found from the
    `observations`: a table's path, or a DataFrame. `data` names tables in the same way. A formula
    calls each as a function of its first columns, as in `air(t)`.

    A `domain` may be any shape, with `regions` in which parameters have other values. With
    `coordinates="axisymmetric"`, the first axis is the distance from an axis of rotation.

    `definitions` gives names to formulas, for use in any other. `quantities` names the numbers that
    are wanted of the solution, as in `{"flow": {"integral": "u_n", "over": "y_min"}}`.

    `modes` asks for eigenvalues and modes in place of one solution, as in
    `{"eigenvalue": "lam", "count": 6}`. The formulas then use that name.
    """

    _statement: dict[str, Any] | None = None

    def __init__(
        self,
        domain: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        dim: int | None = None,
        axes: Sequence[str] | None = None,
        coordinates: str | None = None,
        regions: Mapping[str, Mapping[str, Any]] | None = None,
        unknowns: Sequence[str] | None = None,
        time: Sequence[float | str] | None = None,
        parameters: Mapping[str, float | str | Mapping[str, Any]] | None = None,
        data: Mapping[str, Any] | None = None,
        definitions: Mapping[str, float | str] | None = None,
        target: Data | None = None,
        exact: Data | Mapping[str, Data] | None = None,
        diffusion: Data | Sequence[Data] | Sequence[Sequence[Data]] | None = None,
        convection: Data | Sequence[Data] | None = None,
        reaction: Data | None = None,
        source: Data | None = None,
        capacity: Data | None = None,
        residual: Data | Sequence[Data] | None = None,
        integrals: Sequence[Mapping[str, Data]] | None = None,
        guess: Data | Mapping[str, Data] | None = None,
        bounds: Sequence[float | str] | None = None,
        boundary: Mapping[str, Any] | None = None,
        initial: Data | Mapping[str, Data] | None = None,
        initial_rate: Data | Mapping[str, Data] | None = None,
        final: Data | Mapping[str, Data] | None = None,
        observations: str | os.PathLike[str] | pd.DataFrame | None = None,
        quantities: Mapping[str, Mapping[str, Any]] | None = None,
        modes: Mapping[str, Any] | None = None,
        name: str = "problem",
    ) -> None:
        given = {key: value for key, value in locals().items() if key != "self"}
        body, scope, free = read_domain(given, name)
        if final is not None and (span := body.time):
            body = body.backwards()
            scope = replace(scope, backward=(span.lower[0], span.upper[0]))
        read_definitions(definitions, f"{name}: definitions", scope)

        stated = [
            key
            for key in ("exact", "boundary", "unknowns", "observations", *TERMS, *STARTS)
            if given[key] is not None
        ]
        if target is not None and stated:
            raise InputError(
                f"{name}: target: a fit has no exact, unknowns, equation, boundary or initial"
            )
        if target is None and not stated:
            raise InputError(f"{name}: needs a target to fit, or an equation and a boundary")
        if target is not None and domain is None:
            raise InputError(f"{name}: domain: is missing")
        if stated:
            known = _read_exact(exact, f"{name}: exact", scope.fixed)
        else:
            known = (Field(target, f"{name}: target", scope.fixed),)
        readings = None
        if isinstance(observations, Readings):  # Then this is a further experiment of a problem.
            readings = observations
        elif observations is not None:
            variables = body.variables(scope.names)
            readings = Readings.read(observations, variables, scope, f"{name}: observations")
        equation = Equation(body, name, known, given, readings, scope) if stated else None
        wanted = read_quantities(quantities, body, f"{name}: quantities", scope)
        spectrum = read_modes(modes, f"{name}: modes", scope)
        if spectrum and equation:
            check_homogeneous(equation, spectrum.name)
            check_quantities(spectrum, wanted)
        if not isinstance(observations, Readings):
            _check_used(scope, name)
        goal = None if stated else known[0]
        statement = Statement(name, body, goal, None, equation, quantities=wanted, modes=spectrum)
        others: tuple[Definition, ...] = ()
        if equation and readings and readings is not observations:
            others = _other_experiments(given, equation, readings, scope)
        values = _identifying(parameters or {}, scope)
        self._definition = Definition.of(statement, known, (values, free), scope, others)
        if parameters:
            self._statement = copy.deepcopy(given, {id(each): each for each in _callables(given)})
        else:
            self._statement = None

    @classmethod
    def from_samples(
        cls, x: Any, y: Any, weights: Any = None, *, holdout: float = HOLDOUT, name: str = "samples"
    ) -> "Problem":
        """Return a weighted least-squares fit to values `y` at the rows of `x`.

        If `x` is a DataFrame, `y` and `weights` may name its columns, and the others are the
        coordinates. They may be dates, and the network then takes a DataFrame with the same
        columns. The fraction `holdout` is never fitted: `l2_error` is the root mean square error
        there.
        """
        return fit_to(Samples.read(x, y, weights, holdout), name, cls)

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def dim(self) -> int:
        """The number of the network's inputs, of which time is one."""
        return self._definition.box.dim

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the domain with its regions and the named parts of its boundary.

        It is saved if a `path` is given, and a notebook shows it.
        """
        from oga_ray.problem.drawing.shapes import draw_domain  # Matplotlib is slow to import.

        figure = draw_domain(self._definition.domain, self.name)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def __repr__(self) -> str:
        domain = self._definition.domain
        where = f"{domain.space}D{' and time' * bool(domain.time)}" if domain.space else "time"
        return f"<Problem {self.name} in {where}>"


def read_domain(given: Mapping[str, Any], label: str) -> tuple[Domain, Scope, dict[str, float]]:
    """Read the names, the tables, the parameters, and the domain with its regions.

    Return the domain, the scope of its formulas, and the parameters that are not derived.
    """
    scope = read_names(given.get("unknowns"), given.get("axes"), label)
    read_data(given.get("data"), f"{label}: data", scope)
    declare_eigenvalue(given, label, scope)
    parameters = given.get("parameters")
    free = read_parameters(parameters, f"{label}: parameters", scope)

    regions = given.get("regions")
    time = given.get("time")
    mentions = Mentions(
        _parts_in(given.get("boundary")), without_shapes(regions, f"{label}: regions")
    )
    reader = ShapeReader(scope, mentions)
    domain = stated_domain(given.get("domain"), given.get("dim"), time, label, scope, reader)
    domain = with_coordinates(domain, given.get("coordinates"), f"{label}: coordinates")
    scope = on_domain(scope, domain.space, time is not None, label)
    scope = replace(scope, is_axisymmetric=domain.is_axisymmetric)
    return (
        with_regions(domain, regions, parameters, f"{label}: regions", scope, reader),
        scope,
        free,
    )


def _parts_in(boundary: object) -> frozenset[str]:
    """Return the names that the table `boundary` has. One that is no table is refused later."""
    names = boundary if isinstance(boundary, Mapping) else ()
    return frozenset(str(name).strip().lower() for name in names)


def _identifying(stated: Mapping[str, object], scope: Scope) -> dict[str, Any]:
    """Return what a problem's id holds of the parameters that are not unknown."""

    def of(name: str, term: Term) -> object:
        if isinstance(term, ByRegion):
            return [repr(number_of(each)) for each in term.constants]
        # One that depends on an unknown parameter has no value yet, so its formula stands for it.
        return str(stated[name]) if callable(term) else term

    return {
        name: of(name, term)
        for name, term in scope.parameters.items()
        if not (isinstance(term, Fitted) and (term.name == name or name not in stated))
    }


def _check_used(scope: Scope, label: str) -> None:
    """Refuse a parameter or a table that no formula names, as that is most likely a slip."""
    for key, names in (("parameters", scope.parameters), ("data", scope.tables)):
        for name in names:
            if name not in scope.used:
                raise InputError(f"{label}: {key}.{name}: is not used anywhere")


def _read_exact(exact: object, label: str, scope: Scope) -> tuple[Field, ...]:
    fields = fields_by_name(exact, label, scope)
    if exact is not None and (
        missing := [name for j, name in enumerate(scope.names) if j not in fields]
    ):
        raise InputError(f"{label}.{missing[0]}: is missing: give every unknown, or none")
    return tuple(fields.values())


def _other_experiments(
    given: dict[str, Any], equation: Equation, readings: Readings, scope: Scope
) -> tuple[Definition, ...]:
    """State the problem again for each other value that the readings give to its parameters."""
    settings = readings.other_settings(scope)
    if settings and (equation.unsettled or not equation.parameters):
        raise InputError(
            f"{readings.label}: the values of {' and '.join(settings[0])} make several "
            "experiments, which can share only constants: the problem needs all its equations "
            "and conditions, and a parameter with a `guess`"
        )
    found = []
    for setting in settings:
        words = ", ".join(f"{name} = {value:g}" for name, value in setting.items())
        changes: dict[str, Any] = {
            "parameters": {**given["parameters"], **setting},
            "observations": readings,
            "quantities": None,
            "name": f"{given['name']}, with {words}",
        }
        found.append(definition_of(Problem(**given | changes)))
    return tuple(found)


def _callables(value: object) -> Iterator[object]:
    """Yield the callables within nested tables and lists."""
    if callable(value):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _callables(each)


def restated(problem: Problem, values: Mapping[str, object]) -> Problem:
    """Return the problem with other values for some of its parameters."""
    statement = dict(problem._statement or {})
    original = definition_of(problem)
    statement["parameters"] = overridden(statement.get("parameters"), values, original.label)
    return with_text(Problem(**statement), original.text)


def stated_parameters(problem: Problem) -> Mapping[str, Any]:
    """Return a problem's parameters as they were given: numbers, formulas or guesses."""
    return (problem._statement or {}).get("parameters", {})


def with_text(problem: Problem, text: str | None) -> Problem:
    """Let a problem remember the text of its file, and return it."""
    problem._definition = replace(problem._definition, text=text)
    return problem


def fit_to(samples: Samples, name: str, kind: type[Problem] = Problem) -> Problem:
    """Return the problem of fitting these samples, on their bounding box."""
    problem = kind.__new__(kind)
    problem._definition = Definition.of(
        Statement(name, Domain(Cuboid(samples.bounding_box())), None, samples, None)
    )
    return problem


def definition_of(problem: Problem) -> Definition:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, as load_problem returns, not {problem!r}")
    return problem._definition
