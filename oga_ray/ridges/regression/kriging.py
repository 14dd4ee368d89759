"""Kriging, or regression by a Gaussian process (Rasmussen and Williams, 2006, chapters 2, 4 and 5).

The covariance is s² (k(r) + ν / weight), where r is a distance with a length for each axis. The
kernel k, the lengths and the nugget ν maximise the marginal likelihood, and s² follows from them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics.algebra import cholesky, divide

# The rows on which the kernel is tuned. Each gradient of the likelihood takes the cube of this.
TUNING_ROWS = 400
ITERATIONS = 40  # The most evaluations of the likelihood for one kernel.
LOG_LENGTHS = (-6.0, 7.0)  # The range of the logarithms of the lengths.
LOG_NUGGETS = (math.log(1e-12), math.log(1e3))  # The range of the logarithm of the nugget.
# The deviation of a normal prior on the lengths' logarithms, which matters where an input has few
# levels.
LENGTH_SPREAD = 2.0
TILE = 1024  # The points that are predicted at once.
Kernel = Callable[[Tensor], tuple[Tensor, Tensor]]  # A function from r to k(r) and -k'(r) / r.


def matern_3(r: Tensor) -> tuple[Tensor, Tensor]:
    decay = (-math.sqrt(3) * r).exp_()
    return (1 + math.sqrt(3) * r) * decay, 3 * decay


def matern_5(r: Tensor) -> tuple[Tensor, Tensor]:
    decay = (-math.sqrt(5) * r).exp_()
    slope = (1 + math.sqrt(5) * r) * decay
    return slope + 5 / 3 * r.square() * decay, 5 / 3 * slope


def gaussian(r: Tensor) -> tuple[Tensor, Tensor]:
    value = (r.square() / -2).exp_()
    return value, value


def distances(x: Tensor, y: Tensor) -> Tensor:
    """Compute all distances from differences, as the faster matrix product loses the digits of
    close points.
    """
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")


def _factor(correlations: Tensor, nuggets: Tensor) -> Tensor:
    """Return the Cholesky factor, with larger nuggets where rounding calls for them."""
    while (factor := cholesky(correlations, nuggets)) is None:
        nuggets = 10 * nuggets + 1e-13
    return factor


@dataclass(frozen=True)
class Kriging:
    """The process, given the samples. Points are rows in the unit box."""

    kernel: Kernel
    lengths: Tensor
    x: Tensor
    mean: float
    variance: float  # s²
    nuggets: Tensor
    factor: Tensor  # The Cholesky factor of the samples' covariance over s².
    inverse: Tensor  # The inverse of that covariance.
    coefficients: Tensor

    @classmethod
    def fit(cls, x: Tensor, values: Tensor, weights: Tensor) -> "Kriging":
        """Fit the process to samples. The rows of `x` are distinct, and in random order."""
        weights = weights / weights.mean()
        mean = float((weights * values).mean())
        centred = values - mean
        some = slice(TUNING_ROWS)
        kernel, logarithms = _most_likely(x[some], centred[some], weights[some])
        lengths = logarithms[:-1].exp()
        nuggets = logarithms[-1].exp() / weights
        factor = _factor(kernel(distances(x / lengths, x / lengths))[0], nuggets)
        coefficients = torch.cholesky_solve(centred[:, None], factor)[:, 0]
        variance = float(centred @ coefficients) / len(x)
        return cls(
            kernel,
            lengths,
            x,
            mean,
            variance,
            nuggets,
            factor,
            torch.cholesky_inverse(factor),
            coefficients,
        )

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance of the function without its noise."""
        means = []
        variances = []
        for tile in points.split(TILE):
            correlations = self.kernel(distances(self.x / self.lengths, tile / self.lengths))[0]
            means.append(self.mean + self.coefficients @ correlations)
            explained = divide(self.factor, correlations).square().sum(0)
            variances.append(self.variance * (1 - explained).clamp_min(0))
        return torch.cat(means), torch.cat(variances)

    @property
    def held_out_variances(self) -> Tensor:
        """The posterior variance at each sample, given all the others."""
        return self.variance * (1 / self.inverse.diagonal() - self.nuggets).clamp_min(0)

    def held_out_errors(self, labels: np.ndarray) -> Tensor:
        """Return each sample less its prediction from those with other labels.

        That takes no new fit.
        """
        errors = self.coefficients / self.inverse.diagonal()
        for rows in _groups(labels):
            block = self.inverse[rows[:, None], rows]
            errors[rows] = torch.linalg.solve_ex(block, self.coefficients[rows]).result
        return errors


def _groups(labels: np.ndarray) -> Iterator[Tensor]:
    """Yield the rows of each label that has several."""
    for label in np.flatnonzero(np.bincount(labels) > 1):
        yield torch.from_numpy(np.flatnonzero(labels == label))


def _most_likely(x: Tensor, values: Tensor, weights: Tensor) -> tuple[Kernel, Tensor]:
    """Return the kernel, and the logarithms of the lengths and last of the nugget."""
    from scipy.optimize import minimize  # Slow to import.

    def optimum(kernel: Kernel, start: np.ndarray) -> tuple[float, Kernel, np.ndarray]:
        bounds = [LOG_LENGTHS] * x.shape[1] + [LOG_NUGGETS]
        options = {"maxfun": ITERATIONS, "ftol": 1e-4}
        found = minimize(
            _evidence,
            start,
            (kernel, x - 0.5, values, weights),
            jac=True,
            bounds=bounds,
            options=options,
        )
        return found.fun, kernel, found.x

    start = np.r_[np.full(x.shape[1], math.log(0.4 * math.sqrt(x.shape[1]))), math.log(1e-2)]
    if not values.any():
        return matern_5, torch.from_numpy(start)
    values = values / values.abs().max()
    middle = optimum(matern_5, start)
    longer = np.r_[np.ones(x.shape[1]), 0]  # A rougher kernel has longer lengths for the same data.
    rivals = (
        middle,
        optimum(matern_3, middle[2] + longer / 2),
        optimum(gaussian, middle[2] - longer),
    )
    _, kernel, logarithms = min(rivals, key=lambda rival: rival[0])
    return kernel, torch.from_numpy(logarithms)


def _evidence(
    logarithms: np.ndarray, kernel: Kernel, x: Tensor, values: Tensor, weights: Tensor
) -> tuple[float, np.ndarray]:
    """Return minus the logarithm of the marginal likelihood times the prior, with s² at its best,
    and its gradient.
    """
    log_lengths = torch.from_numpy(logarithms[:-1].copy())
    scaled = x / log_lengths.exp()
    nuggets = math.exp(logarithms[-1]) / weights
    correlations, slopes = kernel(distances(scaled, scaled))
    factor = _factor(correlations, nuggets)
    coefficients = torch.cholesky_solve(values[:, None], factor)[:, 0]
    variance = float(values @ coefficients) / len(x)
    value = len(x) / 2 * math.log(variance) + factor.diagonal().log().sum()
    sensitivity = torch.cholesky_inverse(factor).addr_(
        coefficients, coefficients, alpha=-1 / variance
    )
    by_nugget = sensitivity.diagonal() @ nuggets / 2
    sensitivity.mul_(slopes).fill_diagonal_(0)
    by_lengths = sensitivity.sum(1) @ scaled.square() - (scaled * (sensitivity @ scaled)).sum(0)
    prior = log_lengths / LENGTH_SPREAD**2
    return float(value + prior @ log_lengths / 2), np.r_[
        (by_lengths + prior).numpy(), float(by_nugget)
    ]
