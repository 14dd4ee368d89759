"""Measured data to fit, split into a training part and a held-out part."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from oga_ray.errors import InputError, unknown
from oga_ray.problems.box import Box


def _array(data: Any, name: str) -> np.ndarray:
    try:
        array = np.array(data.detach().cpu().numpy() if hasattr(data, "detach") else data, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"samples: {name} must hold numbers only ({error})") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"samples: {name} must have a row per sample, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"samples: {name} is NaN or infinite in row {np.argwhere(~np.isfinite(array))[0, 0]}")
    return array.reshape(len(array), -1)


@dataclass(frozen=True)
class Samples:
    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    held_out: np.ndarray

    @classmethod
    def read(cls, x: Any, y: Any, weights: Any, holdout: float) -> "Samples":
        named = [column for column in (y, weights) if isinstance(column, str)]
        if named:
            if not hasattr(x, "columns"):
                raise InputError(f"samples: the column name {named[0]!r} needs a DataFrame")
            for column in named:
                if column not in x.columns:
                    raise InputError(f"samples: {unknown('column', column, map(str, x.columns))}")
            y, weights = (x[column] if isinstance(column, str) else column for column in (y, weights))
            x = x.drop(columns=named)
        points, values = _array(x, "x"), _array(y, "y")
        weights = np.ones_like(values) if weights is None else _array(weights, "weights")
        for name, array in (("y", values), ("weights", weights)):
            if array.shape != (len(points), 1):
                raise InputError(f"samples: {name} must have one value for each of the {len(points)} rows of x")
        if (weights < 0).any():
            raise InputError(f"samples: the weight in row {np.argmax(weights < 0)} is negative")
        used = weights[:, 0] > 0
        count = int(used.sum())
        if not 0 < holdout < 1 or not 0 < round(holdout * count) < count:
            raise InputError(f"samples: a holdout of {holdout} leaves one part of the {count} samples empty")
        held_out = np.random.RandomState(0).permutation(count) < round(holdout * count)
        return cls(points[used], values[used, 0], weights[used, 0], held_out)

    @property
    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.x, self.values, self.weights

    def bounding_box(self) -> Box:
        lower, upper = self.x.min(0), self.x.max(0)
        if (lower == upper).any():
            raise InputError(f"samples: column {np.argmax(lower == upper)} of x is constant; leave it out")
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    def fingerprint(self) -> str:
        parts = (*self.columns, self.held_out)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
