"""Narrow features of an equation in u, such as the band of a latent heat, which the stages of a
step may all miss.

Samples cannot show what lies between them, but the bounds of interval arithmetic can. So each
coefficient that is a function of one unknown is bounded over the values that this unknown passes in
the step, at each point.
"""

import numpy as np

from oga_ray.adaptive.transient.space.lines import Lines
from oga_ray.problem.formulas.intervals import bounds_of

# A coefficient hides a feature if its range within the step is so many times that at the stages.
UNSEEN = 2.0
# A range below this share of the coefficient's size at the stages is too small to matter.
NEGLIGIBLE = 0.01
# What a hidden feature is taken to do at most, over the change in u during the step.
MOST_EFFECT = 1e4


def hidden_change(lines: Lines, start: np.ndarray, function: np.ndarray) -> np.ndarray:
    """Return how far each unknown may be off because a step has passed over a narrow feature."""
    evolution = lines.equations.evolution
    found = np.zeros(len(evolution.orders))
    for unknown, term, column in evolution.narrow_terms:
        values, weights = lines.values(np.vstack([start[:1], function[0]]), unknown)
        seen, _ = bounds_of(term, [(values[1:], values[1:])] * (column + 1))
        lowest = values.min(0)  # With the start, at which the equation is not imposed.
        highest = values.max(0)
        least, most = bounds_of(term, [(lowest, highest)] * (column + 1))
        size = np.abs(seen).max(0)
        unseen = most - least - UNSEEN * np.ptp(seen, axis=0) - NEGLIGIBLE * size
        effects = np.where(
            unseen > 0, (highest - lowest) * np.fmin(unseen / size, MOST_EFFECT), 0.0
        )
        found[unknown] = max(found[unknown], float(np.sqrt(weights @ np.square(effects))))
    return found
