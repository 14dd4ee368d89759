"""The diffusion A in -div(A ∇u): a scalar or a symmetric matrix, which may depend on u."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative
from oga_ray.problem.formulas.callables import argument_names
from oga_ray.problem.formulas.fields import Field, derivative
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.formulas.tree import columns_in
from oga_ray.problem.statement.operators import Jet

Entry = tuple[int, int] | None  # The place of an entry in the matrix, or None for a scalar.


class Diffusion:
    """The diffusion, as a field for each entry that is not 0."""

    def __init__(self, given: object, label: str, scope: Scope) -> None:
        """Read a scalar, a matrix, or a list with an entry for each axis as the diagonal."""
        self.label = label
        self.space = scope.space
        self._is_axisymmetric = scope.is_axisymmetric
        self._entries = {
            place: perhaps_of_u(data, label, scope)
            for place, data in _entries(given, label, scope.space)
        }
        self.is_scalar = None in self._entries
        self.takes_u = any(field.slots for field in self._entries.values())

    @property
    def fields(self) -> list[tuple[Field, bool]]:
        """The field of each entry, and whether it is on the diagonal."""
        return [
            (field, not place or place[0] == place[1]) for place, field in self._entries.items()
        ]

    def _values(self, x: Tensor, u: Tensor | None) -> Iterator[tuple[Entry, Tensor]]:
        for place, field in self._entries.items():
            yield place, field.unchecked(x, *([] if u is None else [u] * len(field.slots)))

    def matrix(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Return A at each point, with shape (m, space, space)."""
        matrix = x.new_zeros(len(x), self.space, self.space)
        for place, values in self._values(x, u):
            for i, j in [place] if place else zip(range(self.space), range(self.space)):
                matrix[:, i, j] = values
        return matrix

    def __call__(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Return the mean of A's diagonal.

        Raise `InputError` unless A is finite, symmetric and positive definite.
        """
        field, _ = self.fields[0]
        values = next(self._values(x, u))[1] if self.is_scalar else self.matrix(x, u).detach()
        field.require(values.reshape(len(x), -1).isfinite().all(1), x, "is NaN or infinite")
        if self.is_scalar:
            field.require(values > 0, x, "must be positive, and is not")
            return values
        size = values.diagonal(dim1=1, dim2=2).mean(1)
        field.require(
            (values - values.mT).abs().amax((1, 2)) <= 1e-12 * size.abs(),
            x,
            "must be symmetric, and is not",
        )
        field.require(
            torch.linalg.cholesky_ex(values).info == 0, x, "must be positive definite, and is not"
        )
        return size

    def times(self, x: Tensor, vectors: Tensor, u: Tensor | None = None) -> Tensor:
        """Multiply vectors (m, dim), which have no part along time, by A."""
        if self.is_scalar:
            return next(self._values(x, u))[1][:, None] * vectors
        product = (self.matrix(x, u) * vectors[:, None, : self.space]).sum(2)
        return torch.nn.functional.pad(product, (0, vectors.shape[1] - self.space))

    def is_differentiable(self, x: Tensor) -> bool:
        return all(field.slots or field.is_differentiable(x) for field in self._entries.values())

    @property
    def terms(self) -> list[Derivative]:
        """The derivatives of u in -div(A ∇u)."""
        second = (
            Derivative(tuple(sorted(place))) if place else LAPLACIAN for place in self._entries
        )
        return [*(Derivative((axis,)) for axis in range(self.space)), *second]

    def coefficients(self, x: Tensor, jet: Jet | None = None) -> dict[Derivative, Tensor]:
        """Return the coefficient of each derivative in -div(A ∇u).

        If A depends on u, they are differentiable by the `jet`.
        """
        total: dict[Derivative, Tensor] = defaultdict(lambda: x.new_zeros(len(x)))
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            u = None
            if jet and self.takes_u:
                u = jet[VALUE] if jet[VALUE].requires_grad else jet[VALUE].detach().requires_grad_()
            for place, values in self._values(x, u):
                by_x = derivative(values, x, again=u is not None)
                by_u = None if u is None else derivative(values, u, again=True)
                for i, j in [place] if place else zip(range(self.space), range(self.space)):
                    if jet and by_u is not None:
                        slope = by_x[:, i] + by_u * jet[Derivative((i,))]
                    else:
                        slope = by_x[:, i]
                    if self._is_axisymmetric and i == 0:
                        slope = (
                            slope + (values.detach() if u is None else values) / x[:, 0].detach()
                        )
                    total[Derivative((j,))] = total[Derivative((j,))] - slope
                second = Derivative(tuple(sorted(place))) if place else LAPLACIAN
                total[second] = total[second] - (values.detach() if u is None else values)
        return {term: total[term] for term in self.terms}

    def fingerprint(self, x: Tensor, u: Tensor) -> str | dict[str, str]:
        prints = {
            str(place): f.fingerprint(x, *[u] * len(f.slots)) for place, f in self._entries.items()
        }
        return prints["None"] if self.is_scalar else prints


def _entries(given: object, label: str, space: int) -> list[tuple[Entry, object]]:
    if isinstance(given, np.ndarray | Tensor):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        return [(None, given)]
    rows = [len(row) if isinstance(row, list | tuple | np.ndarray) else None for row in given]
    if rows == [None] * space:
        return [((axis, axis), entry) for axis, entry in enumerate(given)]
    if rows != [space] * space:
        kind = CombinationError if set(rows) <= {None, len(rows)} else InputError
        raise kind(
            f"{label}: a matrix needs {space} rows of {space} entries, "
            f"or the {space} of its diagonal"
        )
    places = itertools.product(range(space), repeat=2)
    return [((i, j), given[i][j]) for i, j in places if i == j or given[i][j] != 0]


def perhaps_of_u(data: object, label: str, scope: Scope) -> Field:
    """Read a coefficient, which takes u only if it needs it."""
    if callable(data):
        takes_u = scope.names[0] in argument_names(data)[0]
    else:
        term = Field(data, label, scope.knowing(Unknowns.VALUE)).term
        takes_u = term is not None and scope.dim in columns_in(term)
    return Field(data, label, scope.knowing(Unknowns.VALUE) if takes_u else scope)
