"""The parameters that a study varies, and Sobol's sequence through their distributions."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from oga_ray.errors import InputError

DIGITS = 12  # Those of a drawn value. The last ones could differ between machines, and so the ids.
FARTHEST = 2.0**-40  # The least share of a distribution that lies beyond a drawn value.


@dataclass(frozen=True)
class Input:
    """A varied parameter."""

    name: str
    quantiles: Callable[[np.ndarray], np.ndarray]  # The inverse of its distribution function.
    words: str  # What it was given as.
    ends: tuple[float, float]  # They may be infinite.

    @classmethod
    def read(cls, name: str, given: Any) -> "Input":
        """Read a range or a distribution of scipy.stats, or raise `InputError`."""
        label = f"vary.{name}"
        if isinstance(given, list | tuple | np.ndarray):
            lowest, highest = _range(given, label)
            uniform = stats.uniform(lowest, highest - lowest)
            return cls(name, uniform.ppf, f"[{lowest!r}, {highest!r}]", (lowest, highest))
        quantiles = getattr(given, "ppf", None) or getattr(given, "icdf", None)
        if quantiles is None or isinstance(given, stats.rv_continuous | stats.rv_discrete):
            raise InputError(
                f"{label}: must be [lowest, highest], or a distribution with its numbers, "
                f"as scipy.stats.norm(25, 3), not {given!r}"
            )
        quartiles = np.asarray(quantiles(np.array([[0.001], [0.999]])))
        if quartiles.size != 2 or not np.isfinite(quartiles).all() or not np.ptp(quartiles) > 0:
            raise InputError(
                f"{label}: this distribution has no spread of single numbers: check its own"
            )
        lowest, highest = map(float, given.support())
        return cls(name, quantiles, _words_for(given), (lowest, highest))

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.ends[1] - self.ends[0])

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Return the values below which these shares of the distribution lie."""
        values = self.quantiles(shares.clip(FARTHEST, 1 - FARTHEST))
        if self.is_bounded:
            values = np.where(
                shares == 1, self.ends[1], np.where(shares == 0, self.ends[0], values)
            )
        # A narrow range far from 0 keeps as many digits of its width.
        spread = float(np.ptp(self.quantiles(np.array([0.001, 0.999]))))
        sizes = np.maximum(np.abs(values) / spread, 1.0)
        digits = (DIGITS + np.log10(sizes).astype(int)).tolist()
        return np.array([float(f"{value:.{own}g}") for value, own in zip(values, digits)])


def _range(given: Any, label: str) -> tuple[float, float]:
    is_number = [isinstance(end, numbers.Real) and not isinstance(end, bool) for end in given]
    if len(given) != 2 or not all(is_number) or not all(map(math.isfinite, given)):
        raise InputError(
            f"{label}: a range is two finite numbers, [lowest, highest], not {given!r}"
        )
    lowest, highest = map(float, given)
    if not lowest < highest:
        raise InputError(f"{label}: the range [{lowest:g}, {highest:g}] is empty")
    return lowest, highest


def _words_for(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(distribution)
    keywords = (f"{key}={value}" for key, value in distribution.kwds.items())
    return f"{distribution.dist.name}({', '.join([*map(str, distribution.args), *keywords])})"


def sobol_points(count: int, dim: int, seed: int) -> np.ndarray:
    """Return the first points (count, dim) of a scrambled sequence. More points extend it."""
    return stats.qmc.Sobol(dim, rng=seed).random_base2(max(count - 1, 0).bit_length())[:count]


def values_at(inputs: Sequence[Input], shares: np.ndarray) -> pd.DataFrame:
    """Return the parameters' values at points (m, inputs) of the unit cube."""
    return pd.DataFrame({each.name: each.at(own) for each, own in zip(inputs, shares.T)})
