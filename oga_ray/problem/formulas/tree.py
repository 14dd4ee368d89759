"""A parsed formula, as a tree that can be evaluated and inspected."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from oga_ray.problem.formulas.fitted import Derived, Fitted
from oga_ray.problem.formulas.positional import ByRegion, NormalComponent

Columns = tuple[Tensor, ...]  # The coordinates, then u and its derivatives where they are allowed.


@dataclass(frozen=True)
class Argument:
    """A leaf that stands for one column: a coordinate, or u or one of its derivatives."""

    index: int

    def __call__(self, columns: Columns) -> Tensor:
        return columns[self.index]


@dataclass(frozen=True)
class Call:
    """An operation on terms."""

    function: Callable[..., Any]
    terms: "tuple[Term, ...]"

    def __call__(self, columns: Columns) -> Tensor:
        if self.function.__module__ == "_operator":  # It takes numbers as they are.
            result = self.function(
                *[term(columns) if callable(term) else term for term in self.terms]
            )
        else:
            result = self.function(*[values_of(term, columns) for term in self.terms])
        return result if result.dtype is torch.float64 else result.to(torch.float64)


@dataclass(frozen=True)
class Choice:
    """The function where(condition, a, b)."""

    terms: "tuple[Term, ...]"  # The condition, and the two branches.

    def __call__(self, columns: Columns) -> Tensor:
        # Each branch sees only its own points, so a NaN outside them cannot reach a derivative.
        chosen = values_of(self.terms[0], columns) != 0
        result = torch.zeros_like(columns[0])
        for mask, branch in zip((chosen, ~chosen), self.terms[1:]):
            result = result.masked_scatter(mask, values_of(branch, tuple(c[mask] for c in columns)))
        return result


Term = float | Fitted | Derived | ByRegion | NormalComponent | Argument | Call | Choice


def values_of(term: Term, columns: Columns) -> Tensor:
    """Evaluate a term at all points."""
    return term(columns) if callable(term) else torch.full_like(columns[0], term)


def columns_in(term: Term) -> set[int]:
    """Return the columns that a term depends on."""
    if isinstance(term, Call | Choice):
        return set().union(*map(columns_in, term.terms))
    return {term.index} if isinstance(term, Argument) else set()


def leaves_of(term: Term) -> Iterator[Term]:
    """Yield the numbers, parameters and columns that a term is made of."""
    if isinstance(term, Call | Choice):
        for part in term.terms:
            yield from leaves_of(part)
    else:
        yield term
