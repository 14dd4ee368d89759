"""A problem as users state it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from oga_ray.errors import InputError
from oga_ray.problems.box import Box
from oga_ray.problems.equation import Equation
from oga_ray.problems.fields import Data, Field
from oga_ray.problems.samples import HOLDOUT, Samples
from oga_ray.problems.traits import Probes, Traits


class Definition:
    """A problem in the form that the package works with: a target, samples, or an equation."""

    def __init__(
        self,
        label: str,
        box: Box,
        exact: Field | None = None,
        equation: Equation | None = None,
        samples: Samples | None = None,
    ) -> None:
        self.label, self.box, self.exact, self.equation, self.samples = label, box, exact, equation, samples
        self.name = PurePath(label).stem if label.lower().endswith(".toml") else label
        self.text: str | None = None  # The content of its file.
        self.variables = samples.variables if samples else None  # None for plain coordinates.
        probes = Probes.of(box)
        self.has_gradient = exact is not None and self._differentiable(exact, probes)
        self.traits = Traits.of(equation, box, probes) if equation else Traits()
        if self.traits.floating and not self.traits.symmetric:
            raise InputError(
                f"{label}: boundary: with convection, no reaction and only Neumann conditions, the solution "
                "is not unique and may not exist; give one face a Dirichlet or Robin condition"
            )
        content = {
            "domain": [[end + 0.0 for end in ends] for ends in (box.lower, box.upper)],
            "exact": exact and exact.fingerprint(probes.x),
            "equation": equation and equation.fingerprint(probes.x, probes.u, probes.on_faces),
            "samples": samples and samples.fingerprint(),
        }
        self.id = content_hash(content)

    def _differentiable(self, exact: Field, probes: Probes) -> bool:
        if exact.is_differentiable(probes.x):
            return True
        if self.equation:
            raise InputError(f"{exact.label}: must be written in torch operations, to be differentiated")
        return False


def content_hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class Problem:
    """A function to fit on a box, or the equation

        -div(diffusion ∇u) + convection·∇u + reaction(x, u) = source

    with a condition on each face. The keywords are the keys of a problem file. Each datum is a number,
    a formula, or a torch callable from points (m, dim), or from one tensor (m,) per axis, to values (m,);
    the reaction also takes u (m,).
    A nonlinear iteration starts from `guess`, and `bounds` is the range in which u has a meaning.
    """

    def __init__(
        self,
        domain: Sequence[Any],
        *,
        dim: int | None = None,
        target: Data | None = None,
        exact: Data | None = None,
        diffusion: Data | None = None,
        convection: Data | Sequence[Data] | None = None,
        reaction: Data | None = None,
        source: Data | None = None,
        guess: Data | None = None,
        bounds: Sequence[float | str] | None = None,
        boundary: Mapping[str, str | Mapping[str, Data]] | None = None,
        name: str = "problem",
    ) -> None:
        box = Box.read(domain, dim, f"{name}: domain")
        terms: dict[str, Any] = {
            "diffusion": diffusion,
            "convection": convection,
            "reaction": reaction,
            "source": source,
        }
        terms |= {"guess": guess, "bounds": bounds}
        has_equation = any(part is not None for part in (exact, boundary, *terms.values()))
        if target is not None and has_equation:
            raise InputError(f"{name}: target: a fit has no exact, equation or boundary")
        if target is not None:
            self._definition = Definition(name, box, Field(target, f"{name}: target", box.dim))
        elif has_equation:
            solution = None if exact is None else Field(exact, f"{name}: exact", box.dim)
            self._definition = Definition(name, box, solution, Equation(box, name, solution, terms, boundary))
        else:
            raise InputError(f"{name}: needs a target to fit, or an equation and a boundary")

    @classmethod
    def from_samples(
        cls, x: Any, y: Any, weights: Any = None, *, holdout: float = HOLDOUT, name: str = "samples"
    ) -> "Problem":
        """A weighted least-squares fit to values `y` at the rows of `x`.

        If `x` is a DataFrame, `y` and `weights` may name its columns, and the others are the coordinates.
        They may be dates, and the network then takes a DataFrame with the same columns.
        The fraction `holdout` is never fitted: `l2_error` is the root mean square error there.
        """
        return fit_to(Samples.read(x, y, weights, holdout), name, cls)

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def dim(self) -> int:
        return self._definition.box.dim

    def __repr__(self) -> str:
        return f"<Problem {self.name} in {self.dim}D>"


def fit_to(samples: Samples, name: str, kind: type[Problem] = Problem) -> Problem:
    problem = kind.__new__(kind)
    problem._definition = Definition(name, samples.bounding_box(), samples=samples)
    return problem


def definition_of(problem: Problem) -> Definition:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, as load_problem returns, not {problem!r}")
    return problem._definition
