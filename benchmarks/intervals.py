"""How often the 95% interval of a decay rate holds the truth, when the readings are few, uneven or
correlated.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from scipy.optimize import curve_fit

import oga_ray as oga

DRAWS = 200
NOISE = 0.05
END = 3.0


def noise(random: np.random.Generator, count: int, correlation: float = 0.0) -> np.ndarray:
    """Return stationary autoregressive noise."""
    values = random.standard_normal(count)
    for index in range(1, count):
        values[index] = (
            correlation * values[index - 1] + np.sqrt(1 - correlation**2) * values[index]
        )
    return NOISE * values


def readings(random: np.random.Generator, count: int, correlation: float = 0.0) -> pd.DataFrame:
    """Return noisy readings of a = exp(-t)."""
    t = np.linspace(END / count, END, count)
    return pd.DataFrame({"t": t, "a": np.exp(-t) + noise(random, count, correlation)})


def with_one_of_the_product(random: np.random.Generator) -> pd.DataFrame:
    """Return thirty readings of a, and one of b = 1 - a."""
    seen = readings(random, 30).assign(b=np.nan)
    seen.loc[9, "b"] = 1 - np.exp(-seen.t[9]) + noise(random, 1)[0]
    return seen


def decay(seen: pd.DataFrame) -> oga.Problem:
    """State a' = -k a, and b' = k a if b has been read. The true k is 1."""
    count = 2 if "b" in seen else 1
    return oga.Problem(
        time=[0, END],
        unknowns=["a", "b"][:count],
        initial=dict([("a", 1), ("b", 0)][:count]),
        residual=["a_t + k*a", "b_t - k*a"][:count],
        parameters={"k": {"guess": 2}},
        observations=seen,
    )


def textbook_error(seen: pd.DataFrame) -> float:
    """Return the standard error of least squares on the readings of a, for independent noise of a
    known size.
    """
    return float(np.sqrt(curve_fit(lambda t, k: np.exp(-k * t), seen.t, seen.a, [1.0])[1][0, 0]))


KINDS: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
    "30 independent readings": lambda random: readings(random, 30),
    "5 readings": lambda random: readings(random, 5),
    "30 readings, and one of a second unknown": with_one_of_the_product,
    "30 readings with a correlation of 0.8": lambda random: readings(random, 30, 0.8),
}


def coverage(device: torch.device) -> Iterator[str]:
    for kind, draw in KINDS.items():
        rows = []
        for seed in range(DRAWS):
            seen = draw(np.random.default_rng(seed))
            with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
                result = oga.solve(decay(seen), device=device)
            assert result.fitted is not None and result.intervals is not None
            lower, upper = result.intervals.loc["k"]
            width = result.fitted.standard_error["k"] / textbook_error(seen)
            rows.append((lower <= 1 <= upper, bool(result.warnings), width))
        holds, warns, widths = map(np.array, zip(*rows))
        counts = (
            f"{holds.sum()} of {DRAWS} hold the truth, "
            f"{warns.sum()} warn, {(~holds & ~warns).sum()} miss silently"
        )
        ratios = f"{np.median(widths):.2f} in the median, {widths.mean():.2f} in the mean"
        yield f"{kind}: {counts}; the width over the textbook's is {ratios}"
