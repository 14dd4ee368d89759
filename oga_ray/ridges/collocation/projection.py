"""The orthogonal step in the residual form: the network in the span whose rows come closest to
their targets.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels import upload
from oga_ray.numerics.algebra import (
    add_product,
    gram,
    lengths,
    product,
    row_lengths,
    solve_triangular,
)
from oga_ray.numerics.least_squares.cholesky_qr import orthonormalise
from oga_ray.numerics.least_squares.pivoting import Pivoting
from oga_ray.ridges.collocation.form import RIDGE, LinearSystem, ResidualForm, complexity_penalty
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.intercept import intercept_for, is_intercept
from oga_ray.ridges.greedy.update import NotConverged, Projection

# The coefficients count as residuals too, with this weight times the relative residual. With less,
# neurons crowd into pairs with large opposite coefficients, among which a polish crawls. With more,
# polynomials, which need such pairs, lose digits.
TIKHONOV_FACTOR = 0.03
# Random vectors outside the span, whose products with a candidate estimate its squared distance
# from it to 30%.
PROBES = 23  # With the residual they fill the kernel's registers evenly.
BATCH_QUALITY = 0.1  # A draw adds no neuron whose gain is below this share of its first neuron's.
FLOOR = 3 * RIDGE  # A residual below this share of the target is rounding.


@dataclass(frozen=True)
class BasisVector:
    """The part of a new neuron that lies outside the span."""

    neuron: Tensor
    norm: Tensor  # The norm of the neuron's rows.
    unit: Tensor  # That part, normalised.
    factor: Tensor  # The normalised neuron's coordinates in the basis, and last along `unit`.


class _Lengths(NamedTuple):
    misfit: float
    rows: float  # The misfit without the penalty.
    penalty: float
    target: float
    centred: float  # The target without its part along the intercept.


class LeastSquares(Projection[ResidualForm, BasisVector]):
    """Solves min ‖Ac - f‖² + ‖Rc‖² by a QR factorisation that grows with the network.

    Column i of A is neuron i on all rows, and the diagonal R is a small Tikhonov term, the ridge.
    QR keeps twice the digits that a Gram matrix would. Each basis vector has an entry for each row,
    and then one for each coefficient.
    """

    is_projection = True
    _measured: _Lengths | None

    def __init__(
        self, form: ResidualForm, neurons: Tensor, near: Approximation, ridge: float = 0.0
    ) -> None:
        """Solve on these `neurons`, with the equation linearised at the network `near`."""
        self.form = form
        self.activation = near.activation
        self.ridge = ridge
        self._factorise(self._system_at(near), neurons)

    def moved_to(self, form: ResidualForm) -> Self:
        network = self.approximation
        return type(self)(
            form, network.neurons, network, self.fitting_ridge if len(network) else 0.0
        )

    def on(self, neurons: Tensor) -> Self:
        """Solve on other neurons, with the equation linearised at this network."""
        return type(self)(self.form, neurons, self.approximation, self.ridge)

    def on_intercept(self) -> Self:
        return self.on(intercept_for(self.approximation.neurons))

    @property
    def basis(self) -> Tensor:
        return self._basis[: len(self.approximation)]

    @property
    def factor(self) -> Tensor:
        """The lower-triangular L for which L `basis` is the normalised neurons."""
        return self._factor[: len(self.approximation), : len(self.approximation)]

    @property
    def spare(self) -> int:
        """The number of neurons for which the arrays have room."""
        return len(self._factor)

    @property
    def _lengths(self) -> _Lengths:
        """The norms of the residual's parts.

        They are measured once for each network, as a GPU has to be waited for.
        """
        if self._measured is None:
            residual = self.residual
            target = self.system.target
            rows = residual[: len(target)]
            ridges = residual[len(target) :]
            self._measured = _Lengths(*lengths(residual, rows, ridges, target, self._centred))
        return self._measured

    @property
    def misfit(self) -> float:
        """The norm of the residual, with the Tikhonov term."""
        return self._lengths.misfit

    @property
    def penalty(self) -> float:
        """The norm of the Tikhonov term."""
        return self._lengths.penalty

    @property
    def variation(self) -> float:
        """The norm of the residual that the intercept alone leaves. It is never 0."""
        return max(self._lengths.centred, FLOOR * self._lengths.target, 1e-300)

    @property
    def relative_misfit(self) -> float:
        """The norm of the rows' residual, as a share of the `variation`."""
        return self._lengths.rows / self.variation

    @property
    def fitting_ridge(self) -> float:
        """The Tikhonov weight that suits the present residual."""
        return TIKHONOV_FACTOR * self.relative_misfit

    @property
    def is_at_floor(self) -> bool:
        """Whether the residual is no more than rounding."""
        return self.misfit <= FLOOR * self._lengths.target

    def _system_at(self, network: Approximation) -> LinearSystem:
        return self.form.linearised(network.activation, network.neurons, network.coefficients)

    def _normalised(self, neurons: Tensor, spare: int) -> tuple[Tensor, Tensor]:
        """Return each neuron's rows as a unit vector with `spare` zeros appended, and their former
        norms.
        """
        vectors = self.system.features(self.activation, neurons, spare)
        norms = row_lengths(vectors).clamp_min(1e-150)
        return vectors.div_(norms[:, None]), norms

    def _ridges(self, neurons: Tensor, norms: Tensor) -> Tensor:
        """Return the diagonal of R for normalised neurons.

        The intercept's entry only covers rounding.
        """
        tikhonov = (self.ridge / norms).clamp_max(1e100).masked_fill(is_intercept(neurons), 0.0)
        return (self.form.least_ridge**2 + tikhonov**2).sqrt()

    def _factorise(self, system: LinearSystem, neurons: Tensor) -> None:
        """Factorise anew, and solve this system on these neurons."""
        self.system = system
        count = len(neurons)
        rows = len(system.target)
        self._basis, self.norms = self._normalised(neurons, count)
        self._basis[:, rows:].diagonal().copy_(self._ridges(neurons, self.norms))
        if not (self.norms.sum() + system.target.sum()).isfinite():
            raise NotConverged
        self._factor = orthonormalise(self._basis)
        self.residual = torch.nn.functional.pad(-system.target, (0, count))
        self._coordinates = neurons.new_zeros(count)
        self._probed = 0
        self._probes: Tensor | None = None
        # Each is orthogonal to those before it.
        self.waiting: deque[tuple[BasisVector, float]] = deque()
        self.approximation = Approximation(self.activation, neurons, self._coordinates)
        for _ in range(2):
            self._project_residual()
        level = self._coordinates[:1] * is_intercept(neurons[:1])
        self._centred = torch.addmv(system.target, self._basis[:1, :rows].T, level, alpha=-1)
        self._solve(neurons)

    def _project_residual(self) -> None:
        """Move the residual's part in the span into the solution's coordinates."""
        basis = self.basis
        inside = product(self.residual, basis.T)
        add_product(self.residual, inside, basis, -1.0)
        self._coordinates = self._coordinates - inside

    def coefficients_at(self, coordinates: Tensor) -> Tensor:
        """Return the neurons' coefficients of the function with these coordinates in the basis."""
        factor = self._factor[: len(coordinates), : len(coordinates)]
        return solve_triangular(factor.T, coordinates, upper=True) / self.norms

    def _solve(self, neurons: Tensor) -> None:
        self.approximation = Approximation(
            self.activation, neurons, self.coefficients_at(self._coordinates)
        )
        self._measured = None

    def _make_room(self, more: int) -> None:
        if len(self.approximation) + more > self.spare:
            extra = max(more, self.spare // 2, 16)
            pad = torch.nn.functional.pad
            self._basis, self._factor = (
                pad(matrix, (0, extra, 0, extra)) for matrix in (self._basis, self._factor)
            )
            self.residual = pad(self.residual, (0, extra))
            self._probes = None

    def searched(self, by_gain: bool = False) -> Approximation:
        """Return the network with its residual, which is more exact than any that could be computed
        from the network.
        """
        # It holds the network back.
        if self.ridge > 2 * self.fitting_ridge and self.penalty > 0.45 * self.misfit:
            self.ridge = self.fitting_ridge
            self._factorise(self.system, self.approximation.neurons)
        # What rounding has left in the span would outscore the best candidates.
        self._project_residual()
        vectors = self.residual[None]
        if by_gain:
            if self._probes is None:
                generator = np.random.default_rng(len(self.approximation))
                drawn = generator.standard_normal((PROBES, len(self.residual)))
                self._probes = upload(drawn, self.form.device)
                self._probed = 0
            new = self.basis[self._probed :]
            self._probed = len(self.approximation)
            vectors = torch.cat(
                [vectors, add_product(self._probes, product(self._probes, new.T), new, -1.0)]
            )
        fields = self.form.fields(self.system, vectors[:, : len(self.system.target)], self.ridge)
        return replace(self.approximation, known_residual=fields)

    def direction(self, neuron: Tensor) -> BasisVector | None:
        prepared = self.prepare(neuron.cpu().numpy(), 1)
        return prepared[0][0] if prepared else None

    def prepare(self, shortlisted: np.ndarray, most: int) -> list[tuple[BasisVector, float]]:
        """Choose up to `most` candidates by their gain, each made orthogonal to those before it.

        Each comes with the size of its score.
        """
        self._make_room(most)
        basis = self.basis
        size = len(self.approximation)
        candidates = upload(shortlisted, self.form.device)
        vectors, norms = self._normalised(candidates, self.spare)
        inside = product(vectors, basis.T)
        ridges = self._ridges(candidates, norms)
        add_product(vectors, inside, basis, -1.0)
        products = gram(vectors) + ridges.square().diag()
        table = (
            torch.cat([products, torch.mv(vectors, self.residual)[None], norms[None]]).cpu().numpy()
        )
        penalties = complexity_penalty(torch.from_numpy(shortlisted)).numpy()
        scores = _by_gain(
            table[:-2], np.where(table[-1] > 1e-150, table[-2], np.nan), penalties, most
        )
        if not scores:
            return []
        chosen = upload(np.array(list(scores)), vectors.device)
        vectors = vectors[chosen]
        inside = inside[chosen]
        start = len(self.system.target) + size
        vectors[:, start : start + len(scores)].diagonal().copy_(ridges[chosen])
        # Twice, as the first pass has left rounding errors that are large beside a short remainder.
        first = orthonormalise(vectors)
        again = product(vectors, basis.T)
        second = orthonormalise(add_product(vectors, again, basis, -1.0), is_nearly=True)
        factors = torch.cat([inside + first @ again, first @ second], dim=1)
        return [
            (
                BasisVector(
                    candidates[i : i + 1], norms[i : i + 1], vectors[j], factors[j, : size + j + 1]
                ),
                score,
            )
            for j, (i, score) in enumerate(scores.items())
        ]

    def is_noise(self, direction: BasisVector, score: float) -> bool:
        return self.is_at_floor or not abs(score) > 0

    def add(self, direction: BasisVector, score: float | None, refine: bool) -> None:
        before = self.approximation
        size = len(before)
        along = (direction.unit * self.residual).sum()
        self._basis[size] = direction.unit
        self._factor[size, : size + 1] = direction.factor
        self.residual = torch.addcmul(self.residual, direction.unit, along, value=-1)
        self._coordinates = torch.cat([self._coordinates, -along[None]])
        self.norms = torch.cat([self.norms, direction.norm])
        self._solve(torch.cat([before.neurons, direction.neuron]))

    def remove_oldest(self) -> None:
        self._factorise(self.system, self.approximation.neurons[1:])


def _by_gain(
    gram: np.ndarray, scores: np.ndarray, penalties: np.ndarray, most: int
) -> dict[int, float]:
    """Choose up to `most` candidates, each the one whose gain over its penalty is largest.

    Return their numbers in order, each with the size of its score along what is left of it. A
    score of NaN rules a candidate out.
    """
    pivoting = Pivoting(gram, gram.diagonal(), scores[:, None], most)
    resolved = 1e-10 * gram.diagonal()  # The Gram matrix knows no shorter remainder.
    chosen: dict[int, float] = {}
    least = 0.0
    while len(chosen) < most:
        gains = np.fmax(pivoting.gains(resolved) / penalties, -1.0)
        best = int(gains.argmax())
        if gains[best] < least:
            break
        chosen[best] = float(abs(pivoting.products[best, 0])) / math.sqrt(pivoting.squares[best])
        least = least or BATCH_QUALITY * gains[best]
        pivoting.take(best)
    return chosen
