"""What the error of a step is measured against.

The tolerance is relative to an unknown's variation over the whole span. But an unknown that has
become far smaller than that may grow again, and its error with it. So it is measured against its
present size, unless the equations are linear with fixed coefficients: then what decays never
returns.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from oga_ray.adaptive.transient.steps import radau

# The share of an unknown's variation, below which its present size is no longer followed.
SMALLEST = 1e-60


@dataclass(frozen=True)
class Moments:
    """The mean and the variance of each unknown, over space and a stretch of time
    of this `length`.
    """

    length: float
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of_step(cls, length: float, means: np.ndarray, squares: np.ndarray) -> "Moments":
        """Combine the means in space at a step's stages, and the mean squares about those."""
        mean = means[-1] + radau.WEIGHTS @ (means - means[-1])
        return cls(length, mean, radau.WEIGHTS @ (squares + np.square(means - mean)))

    def __add__(self, other: "Moments") -> "Moments":
        share = other.length / (self.length + other.length)
        change = other.mean - self.mean
        variance = (1 - share) * (self.variance + share * change * change) + share * other.variance
        return Moments(self.length + other.length, self.mean + share * change, variance)

    @property
    def size(self) -> np.ndarray:
        """The root mean square."""
        return np.sqrt(self.variance + self.mean * self.mean)


@dataclass(frozen=True)
class Yardstick:
    """What a march has seen of the size of each unknown."""

    expected: np.ndarray  # No variation is taken to be smaller.
    # Given if an earlier march has found the `expected` variation over the whole span.
    span: float | None
    # For an unknown that has started from 0, its largest size. Infinite for the others.
    peak: np.ndarray
    so_far: Moments
    # That within the last step. Near a blow-up it is far the larger.
    last_variance: np.ndarray | float = 0.0

    @classmethod
    def first(cls, start: np.ndarray, expected: np.ndarray | None, span: float) -> "Yardstick":
        """Return the yardstick for unknowns with these sizes at the start."""
        zeros = np.zeros(len(start))
        peak = np.where(start > 0, math.inf, 0.0)
        if expected is None:
            return cls(zeros, None, peak, Moments(0.0, zeros, zeros))
        return cls(expected, span, peak, Moments(0.0, zeros, zeros))

    def after(self, step: Moments) -> "Yardstick":
        """Return the yardstick that includes one more step."""
        return Yardstick(
            self.expected,
            self.span,
            np.maximum(self.peak, step.size),
            self.so_far + step,
            step.variance,
        )

    def after_trial(self, step: Moments) -> "Yardstick":
        """Return the yardstick after a step that was too long.

        It has shown how much is to come, after a start from rest.
        """
        if self.span:
            return self
        return replace(self, expected=np.maximum(self.expected, np.sqrt(step.variance) / 2))

    @property
    def overall(self) -> np.ndarray:
        """The variation over the span, as far as it is known."""
        if self.span:
            return np.maximum(
                self.expected, np.sqrt(self.so_far.length / self.span * self.so_far.variance)
            )
        return np.maximum(
            self.expected, np.sqrt(np.maximum(self.so_far.variance, self.last_variance))
        )

    def present(self, size: np.ndarray) -> np.ndarray:
        """Return the overall variation, or the present size where that is smaller.

        A rise from 0 counts as the whole.
        """
        overall = self.overall
        reference = np.minimum(self.peak, overall)
        shares = np.divide(size, reference, out=np.ones(len(size)), where=reference > 0)
        return overall * shares.clip(SMALLEST, 1.0)
