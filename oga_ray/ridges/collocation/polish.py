"""The residual form's sum of squares, as the objective of the polish.

Its valleys are narrow and curved. So a step that falls short of its promise is bent back into the
valley: what the linear model missed is solved for with the same matrix. That is the geodesic
acceleration of Transtrum and Sethna (arXiv:1201.5885), with the whole step as its finite
difference.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from oga_ray.numerics.algebra import (
    add_product,
    cholesky_solve,
    divide,
    length,
    lower_gram,
    product,
    row_lengths,
)
from oga_ray.numerics.least_squares.damping import DampedStep
from oga_ray.ridges.collocation.form import ResidualForm
from oga_ray.ridges.collocation.projection import LeastSquares
from oga_ray.ridges.greedy.intercept import is_intercept
from oga_ray.ridges.greedy.polish import Model, Objective, normalised
from oga_ray.ridges.greedy.update import NotConverged

# The most corrections of one step. Each costs a factorisation, which is a small part of a new
# matrix.
CORRECTIONS = 2
KEPT_PROMISE = 0.8  # A step that gains this share of what the model promised needs no correction.
# A neuron within this angle of an axis is put on it, and less so as the residual falls.
OFF_AXIS = 0.03
# With this share of the neurons on the axes, the solution is taken to lie along them.
MOSTLY_ON_AXES = 0.7
# Neurons are not held on the axes while they are few, and leave more than this share of the
# residual.
FITS_ON_AXES = 0.05
FEW_PER_AXIS = 3  # Fewer neurons than this for each axis count as few.
# The rounding error of the sums in single precision. That precision serves while the damping
# exceeds its errors.
SINGLE_SUMS = 1e-6
# The rounding error of the projection in single precision, for each unit of what cancels in it.
SINGLE_PROJECTION = 1e-13
# With fewer inner weights it saves little, and its errors would let a change of units lead to
# another network.
SINGLE_WEIGHTS = 256


@dataclass(frozen=True)
class Patience:
    """A polish ends when so many `iterations` leave more than this `share` of a residual that is
    now `below` that.
    """

    iterations: int
    share: float
    below: float = math.inf

    def has_run_out(self, residuals: list[float]) -> bool:
        """Return whether the polish should end, from the least residual after each iteration."""
        earlier = residuals[-1 - self.iterations] if len(residuals) > self.iterations else math.inf
        return self.share * earlier < residuals[-1] < self.below


@dataclass(frozen=True)
class _Linearisation(Model[LeastSquares]):
    """The model of one iteration, with the Jacobian that a correction of its step needs."""

    jacobian: Tensor  # Without its part in the span. A vector per free weight, in units of `unit`.
    unit: float
    free: Tensor  # Their places among all inner weights.
    prior: Tensor  # What the square of each weight adds to the sum of squares.

    def change(self, step: Tensor) -> Tensor:
        """Return the change in the residual that the model predicts for a step."""
        return self.unit * product(step.to(self.jacobian.dtype), self.jacobian).double()

    def moved(self, step: Tensor) -> Tensor:
        """Return the neurons after a step of the free weights."""
        network = self.update.approximation
        change = torch.zeros_like(network.neurons)
        change.view(-1)[self.free] = step
        return normalised(network.activation, _about_centre(network.neurons, change))

    def penalty(self, neurons: Tensor) -> float:
        return length((self.prior.sqrt() * neurons).flatten()) ** 2

    def squares(self, update: LeastSquares) -> float:
        """Return the objective at an iterate: its squared misfit, with the prior's penalty."""
        network = update.approximation
        form = update.form
        if form.is_linear:
            misfit = update.misfit
        else:
            misfit = math.hypot(form.misfit(network), update.penalty)
        return min(misfit, 1e150) ** 2 + self.penalty(network.neurons)


class Misfit(Objective[LeastSquares]):
    """The polish's objective in the residual form.

    Iterates are judged by their residual on the `independent` form.
    """

    trials = 14  # The damping can be far smaller here than in the weak form.

    def __init__(
        self,
        start: LeastSquares,
        independent: ResidualForm,
        patience: list[Patience],
        goal: float,
        is_scarce: bool,
    ) -> None:
        """Prepare a polish that ends at a residual of `goal`.

        `is_scarce` says that the rows are samples, so that no more can be drawn.
        """
        self.independent = independent
        self.patience = patience
        self.goal = goal
        self.is_scarce = is_scarce
        # The least residual after each iteration.
        self._least = [independent.misfit(start.approximation)]
        # In the last Jacobian's projection: the largest square, over its damping's scale.
        self._cancelled = 0.0

    def model(self, update: LeastSquares, draw: int, damping: float) -> Model[LeastSquares]:
        update = _prepared(update)
        is_large = update.approximation.neurons.numel() >= SINGLE_WEIGHTS
        if update.residual.is_cpu and is_large and self._allows_single(damping):
            model = self._linearised(update, torch.float32)
            if self._allows_single(damping):  # Now by what has cancelled in this one.
                return model
        return self._linearised(update, torch.float64)

    def _allows_single(self, damping: float) -> bool:
        return damping > SINGLE_SUMS + SINGLE_PROJECTION * self._cancelled

    def _linearised(self, update: LeastSquares, dtype: torch.dtype) -> _Linearisation:
        network = update.approximation
        basis = update.basis.to(dtype)
        unit = update.variation
        # Into the range of single precision.
        scaled = replace(network, coefficients=network.coefficients / unit)
        jacobian = update.system.jacobian(scaled, update.spare, dtype)
        is_tentative = (
            update.relative_misfit > FITS_ON_AXES and len(network) < FEW_PER_AXIS * update.form.dim
        )
        is_free = (_free_weights(network.neurons) | is_tentative) & ~is_intercept(network.neurons)[
            :, None
        ]
        free = is_free.flatten().nonzero()[:, 0]
        fixed = len(jacobian) - len(free)
        jacobian = jacobian[free] if is_free.flatten()[:fixed].any() else jacobian[fixed:]
        inside = product(jacobian, basis.T)
        matrix = lower_gram(add_product(jacobian, inside, basis, -1.0)).double().mul_(unit**2)
        # Each neuron is damped by its own curvature and a little of the mean one: the flattest
        # would otherwise leap.
        own = torch.zeros_like(network.neurons).masked_scatter(is_free, matrix.diagonal()).sum(1)
        own /= is_free.sum(1).clamp_min(1)
        scale = (10 * own + own.mean())[free // is_free.shape[1]]
        if scale.is_cpu and len(scale):
            self._cancelled = float(((unit * row_lengths(inside.double())).square() / scale).max())
        prior = _prior(update) if self.is_scarce else torch.zeros_like(network.neurons)
        matrix.diagonal().add_(prior.flatten()[free])
        gradient = (
            _products(jacobian, unit, update.residual) + (prior * network.neurons).flatten()[free]
        )
        return _Linearisation(update, matrix, gradient[:, None], scale, jacobian, unit, free, prior)

    def trial(self, model: Model[LeastSquares], factor: Tensor) -> DampedStep[LeastSquares]:
        assert isinstance(model, _Linearisation)
        total = step = cholesky_solve(factor, -model.gradient[:, 0])
        expected = model.update.residual + model.change(step)
        before = model.squares(model.update)
        reach = length(step * model.scale.sqrt())
        best = None
        least = math.inf
        promised = before - length(expected) ** 2 - model.penalty(model.moved(step))
        for _ in range(1 + CORRECTIONS):
            trial = self.solved(model.update, model.moved(total))
            if trial is None or not (squares := model.squares(trial)) < least:
                break
            best = trial
            least = squares
            if before - least > KEPT_PROMISE * promised:
                break
            correction = cholesky_solve(
                factor, _products(model.jacobian, model.unit, trial.residual - expected)
            )
            if length(correction * model.scale.sqrt()) > reach:
                break
            total = total - correction
        if not least < before:
            return DampedStep()
        quality = (before - least) / max(promised, before - least)
        return DampedStep(best, max(1 / 4, 1 - (2 * quality - 1) ** 3))  # Nielsen's rule.

    def solved(self, update: LeastSquares, neurons: Tensor) -> LeastSquares | None:
        try:
            return update.on(neurons)
        except NotConverged:
            return None

    def worth(self, update: LeastSquares) -> Tensor:
        identity = torch.eye(len(update.factor), dtype=torch.float64, device=update.form.device)
        inverse = divide(update.factor, identity)
        return (update.approximation.coefficients * update.norms).square() / inverse.square().sum(0)

    def is_best(self, update: LeastSquares, best: LeastSquares) -> bool:
        self._least.append(min(self.independent.misfit(update.approximation), self._least[-1]))
        if update.is_at_floor:
            self.goal = math.inf
        return self._least[-1] < self._least[-2]

    def is_stuck(self) -> bool:
        return self._least[-1] < self.goal or any(
            each.has_run_out(self._least) for each in self.patience
        )

    def damping_after_swap(self, before: float) -> float:
        return 3 * before


def _products(jacobian: Tensor, unit: float, residual: Tensor) -> Tensor:
    """Multiply a residual with each vector of a Jacobian that is given in this `unit`."""
    return unit**2 * product((residual / unit).to(jacobian.dtype), jacobian.T).double()


def _prior(update: LeastSquares) -> Tensor:
    """Return the precision of a Gaussian prior on each weight, if the residual is noise and the
    weights keep their spread.

    So an input that matters little stops being used to fit the gaps between the samples.
    """
    neurons = update.approximation.neurons
    spread = neurons[:, :-1].square().mean(0)
    noise = update.misfit**2 / len(update.system.target)
    return torch.nn.functional.pad(noise / (spread + 1e-6 * spread.mean()), (0, 1)).expand_as(
        neurons
    )


def _about_centre(neurons: Tensor, change: Tensor) -> Tensor:
    """Return the neurons after a `change` whose last column is that of w·centre + b, and not that
    of b.
    """
    moved = neurons + change
    moved[:, -1] -= change[:, :-1].sum(1) / 2
    return moved


def _free_weights(neurons: Tensor) -> Tensor:
    """Return which weights may move.

    If most neurons lie on an axis they stay on it: off it, they would trade errors.
    """
    is_free = (neurons != 0) | ((neurons[:, :-1] != 0).sum(1, keepdim=True) > 1)
    is_free[:, -1] = True
    return is_free | (is_free.all(1).double().mean() > 1 - MOSTLY_ON_AXES)


def _prepared(update: LeastSquares) -> LeastSquares:
    """Return the iterate with a ridge that fits its residual.

    If it has just grown, neurons near an axis are put on it.
    """
    ridge = update.fitting_ridge
    network = update.approximation
    neurons = network.neurons
    has_grown = update.spare > len(network)
    if has_grown:
        sizes = neurons[:, :-1].abs()
        is_small = sizes < min(OFF_AXIS, 3 * update.relative_misfit**0.5) * sizes.amax(
            1, keepdim=True
        )
        is_small &= (~is_small).sum(1, keepdim=True) == 1
        neurons = _about_centre(
            neurons, torch.nn.functional.pad(-neurons[:, :-1] * is_small, (0, 1))
        )
    elif ridge / 2 <= update.ridge <= 2 * ridge:
        return update
    return type(update)(update.form, neurons, network, ridge)
