"""What an optimisation is to achieve, as formulas of quantities and parameters.

They go through the parser of problem files, so no text is ever executed.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from oga_ray.api.problem import definition_of, stated_parameters
from oga_ray.errors import InputError
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.functions import RESERVED
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.formulas.tree import Argument, Term, columns_in, values_of
from oga_ray.service.study.plan import StudyPlan

COMPARISON = re.compile("(<=|>=|=<|=>|==|!=|[<>=≤≥])")
BELOW = ("<", "<=", "=<", "≤")
ABOVE = (">", ">=", "=>", "≥")


@dataclass(frozen=True)
class Formula:
    """A function of a table whose columns are the varied parameters, and then the quantities."""

    term: Term

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return values_of(self.term, tuple(torch.from_numpy(np.ascontiguousarray(table.T)))).numpy()


@dataclass(frozen=True)
class Constraint:
    """The demand that one formula is at most another."""

    text: str
    lesser: Formula
    greater: Formula

    def slack(self, table: np.ndarray) -> np.ndarray:
        """Return by how much each row meets it. That is negative for one that does not."""
        return self.greater(table) - self.lesser(table)


@dataclass(frozen=True)
class Goal:
    """An objective, with the constraints on it."""

    text: str
    objective: Formula
    sign: float  # It is 1 if the objective is to be least, and -1 if greatest.
    constraints: tuple[Constraint, ...]

    @classmethod
    def read(
        cls, plan: StudyPlan, maximise: object, minimise: object, subject_to: object
    ) -> "Goal":
        """Parse the user's formulas, or raise `InputError`."""
        if (maximise is None) == (minimise is None):
            raise InputError("give either maximise or minimise, with a quantity or a formula")
        key, text = ("minimise", minimise) if maximise is None else ("maximise", maximise)
        objective = _formula(text, key, plan)
        if not columns_in(objective.term):
            raise InputError(f"{key}: {text!r} has no quantity and no varied parameter")
        texts = [subject_to] if isinstance(subject_to, str) else subject_to
        if not isinstance(texts, list | tuple):
            raise InputError(
                f'subject_to: must be a list such as ["mass <= 0.2"], not {subject_to!r}'
            )
        constraints = tuple(each for own in texts for each in _constraints(own, plan))
        return cls(str(text), objective, 1.0 if maximise is None else -1.0, constraints)

    @property
    def columns(self) -> set[int]:
        """The columns that its formulas take."""
        sides = [side for each in self.constraints for side in (each.lesser, each.greater)]
        return set().union(*(columns_in(each.term) for each in (self.objective, *sides)))

    def cost(self, table: np.ndarray) -> np.ndarray:
        """Return the objective of each row, with the sign for which less is better."""
        return self.sign * self.objective(table)

    def slacks(self, table: np.ndarray) -> np.ndarray:
        """Return each row's slack in each constraint."""
        found = [each.slack(table) for each in self.constraints]
        return np.reshape(found, (len(found), len(table))).T

    def facts(self) -> dict[str, Any]:
        key = "minimise" if self.sign > 0 else "maximise"
        return {key: self.text, "subject_to": [each.text for each in self.constraints]}


def _constraints(text: object, plan: StudyPlan) -> Iterator[Constraint]:
    """Yield the constraint of each comparison in a text, which may have several: 1 <= L <= 2."""
    label = f"subject_to: {text!r}"
    if not isinstance(text, str):
        raise InputError(f'{label}: must be a text, as "mass <= 0.2"')
    sides = [""]
    signs = []
    for index, piece in enumerate(COMPARISON.split(text)):
        is_in_brackets = sides[-1].count("(") > sides[-1].count(")")
        if index % 2 and not is_in_brackets:
            signs.append(piece)
            sides.append("")
        else:
            sides[-1] += piece
    if not signs or not all(side.strip() for side in sides):
        raise InputError(f'{label}: must compare two formulas by <= or >=, as "mass <= 0.2"')
    if re.search(r"\b(and|or)\b|[&|]", text):
        raise InputError(f"{label}: give each comparison as a constraint of its own")

    for sign, (left, right) in zip(signs, itertools.pairwise(sides)):
        if sign not in (*BELOW, *ABOVE):
            raise InputError(f"{label}: no run would meet {sign} exactly: bound it by <= and >=")
        first, second = (_formula(side, label, plan) for side in (left, right))
        if not columns_in(first.term) | columns_in(second.term):
            raise InputError(f"{label}: has no quantity and no varied parameter")
        words = f"{left.strip()} {sign} {right.strip()}"
        yield (
            Constraint(words, first, second) if sign in BELOW else Constraint(words, second, first)
        )


def _formula(text: object, label: str, plan: StudyPlan) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"{label}: must be a quantity or a formula, not {text!r}")
    names = [*(each.name for each in plan.inputs), *plan.quantities]
    columns = {name: Argument(index) for index, name in enumerate(names)}
    if text.strip() in columns:  # A quantity's name need not suit a formula.
        return Formula(columns[text.strip()])

    definition = definition_of(plan.problem)
    stated = stated_parameters(plan.problem)
    fixed: dict[str, Term] = dict(definition.parameters)
    derived = {
        name: own for name, own in stated.items() if isinstance(own, str) and name not in fixed
    }
    formulas = derived | definition.scope.definitions
    for name in set(plan.quantities) & {*RESERVED, "u"}:  # Else d would be the dimension.
        columns[f"quantity_{name}"] = columns.pop(name)
        text = re.sub(rf"(?<![\w.]){name}\b(?!\s*\()", f"quantity_{name}", text)
    scope = Scope(
        space=0,
        parameters=fixed | columns,
        tables=definition.scope.tables,
        definitions={name: own for name, own in formulas.items() if name not in columns},
    )
    term = Field(text, label, scope).term
    assert term is not None
    return Formula(term)
