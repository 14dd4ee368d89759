"""The statistics of one quantity over a study's runs, with their errors.

The sampling's error is from the jackknife, which leaves out one block of consecutive runs at a
time. Each block of Sobol's sequence is spread evenly by itself. The blocks make up for each other's
gaps, so that error is mostly too large.
"""

import math

import numpy as np
from scipy import stats

BLOCKS = 8
QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
NAMES = ("mean", "std", *QUANTILES)


def statistics_of(values: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    """Return each statistic and its error. A value that is NaN is that of a run that has failed.

    Twice an error is about half of a 95% interval.
    """
    is_known = np.isfinite(values)
    known = values[is_known]
    if not len(known):
        keys = (*NAMES, *(f"{name}_error" for name in NAMES), "sampling_error", "solver_error")
        return dict.fromkeys(keys, math.nan)

    found = _estimates(known)
    sampling = _sampling_errors(known)
    # The solver's errors may all have one sign, so they do not average out.
    solver = float(errors[is_known].mean())
    total = np.hypot(sampling, solver) + _effects_of_missing(known, len(values) - len(known))
    entries = dict(zip(NAMES, found.tolist()))
    entries |= {f"{name}_error": error for name, error in zip(NAMES, total.tolist())}
    return entries | {"sampling_error": float(sampling[0]), "solver_error": solver}


def _estimates(values: np.ndarray) -> np.ndarray:
    """Return the statistics in the order of NAMES."""
    deviation = values.std(ddof=1) if len(values) > 1 else math.nan
    quantiles = np.quantile(values, list(QUANTILES.values()), method="hazen")
    return np.array([values.mean(), deviation, *quantiles])


def _sampling_errors(values: np.ndarray) -> np.ndarray:
    count = min(BLOCKS, len(values))
    if count < 3:
        return np.full(len(NAMES), math.inf)
    blocks = np.array_split(np.arange(len(values)), count)
    without = np.array([_estimates(np.delete(values, block)) for block in blocks])
    # With few blocks, the error is itself uncertain.
    widening = stats.t.ppf(0.975, count - 1) / 2
    return widening * math.sqrt(count - 1) * without.std(0)


def _effects_of_missing(known: np.ndarray, missing: int) -> np.ndarray:
    """Return how far the statistics move if all missing runs lie at one end of the known ones."""
    if not missing:
        return np.zeros(len(NAMES))
    filled = [np.append(known, [end] * missing) for end in (known.min(), known.max())]
    return np.max([np.abs(_estimates(each) - _estimates(known)) for each in filled], axis=0)
