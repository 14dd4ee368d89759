"""The times at which the tables of a transient have their knots, as far as those matter."""

from collections.abc import Iterator

import numpy as np
import torch

from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import Call, Choice, Term, columns_in, values_of

# The span is cut into so many segments, on each of which an argument is taken to be linear in time.
SEGMENTS = 4096
# A run of more rows that is no straight line is also halved, so that few passes find all corners.
LONG_RUN = 64


def times_of_knots(
    evolution: Evolution, jumps: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which a table jumps, and those at which one bends.

    Arguments may have these `jumps` themselves.
    """
    nudge = 1e-12 * evolution.span
    times = np.unique(
        np.concatenate([np.linspace(0, evolution.span, SEGMENTS + 1), jumps - nudge, jumps + nudge])
    )
    columns = (torch.from_numpy(evolution.origin + times),) * (evolution.space + 1)
    fields = [field for field, _ in evolution.equation.fields()]
    fields += [
        *evolution.equation.exact,
        *(each.value for each in evolution.equation.integrals if each.value),
    ]
    steps = [np.zeros(0)]
    corners = [np.zeros(0)]
    for table, index, argument in (
        each for field in fields for each in _arguments_in_time(field.term, evolution.space)
    ):
        knots, _, most = table.interpolant.profiles[index]
        values = values_of(argument, columns).numpy()
        if table.interpolant.degree and len(table.inputs) > 1:
            corners.append(_crossings(times, values, knots, 3 * nudge))
        elif table.interpolant.degree:
            corners.append(
                _crossings(times, values, knots[corners_of(knots, most, tolerance)], 3 * nudge)
            )
        else:
            changes = (np.diff(most, prepend=np.nan) != 0) | (len(table.inputs) > 1)
            steps.append(_crossings(times, values, knots[changes], 3 * nudge))
    return np.concatenate(steps), np.concatenate(corners)


def corners_of(knots: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the numbers of the knots between which a curve is straight within the tolerance
    (Douglas and Peucker, 1973).

    That is relative to the curve's mean deviation, which a brief burst hardly raises.
    """
    shares = np.gradient(knots) / np.ptp(knots)
    allowed = max(
        tolerance * float(shares @ np.abs(values - np.median(values))),
        1e-14 * float(np.abs(values).max()),
    )
    kept = np.array([0, len(knots) - 1])
    while True:
        deviations = np.abs(values - np.interp(knots, knots[kept], values[kept]))[:-1]
        largest = np.maximum.reduceat(deviations, kept[:-1])
        if not (largest > allowed).any():
            return kept
        run = np.repeat(np.arange(len(largest)), np.diff(kept))
        worst = np.flatnonzero((deviations == largest[run]) & (deviations > allowed))
        worst = worst[np.diff(run[worst], prepend=-1) > 0]
        is_halved = (largest > allowed) & (np.diff(kept) > LONG_RUN)
        kept = np.unique(np.concatenate([kept, worst, ((kept[:-1] + kept[1:]) // 2)[is_halved]]))


def _arguments_in_time(term: Term | None, axis: int) -> Iterator[tuple[Tabulated, int, Term]]:
    """Yield each argument of a table that depends on time alone, with its number."""
    if isinstance(term, Call | Choice):
        for index, part in enumerate(term.terms):
            yield from _arguments_in_time(part, axis)
            if (
                isinstance(term, Call)
                and isinstance(term.function, Tabulated)
                and columns_in(part) == {axis}
            ):
                yield term.function, index, part


def _crossings(
    times: np.ndarray, values: np.ndarray, levels: np.ndarray, shortest: float
) -> np.ndarray:
    """Return when the line through these values passes each of the sorted levels.

    A segment that is too short is a jump.
    """
    first = np.searchsorted(levels, np.minimum(values[:-1], values[1:]))
    last = np.searchsorted(levels, np.maximum(values[:-1], values[1:]), side="right")
    counts = np.where((np.diff(times) > shortest) & (np.abs(np.diff(values)) > 0), last - first, 0)
    segment = np.repeat(np.arange(len(counts)), counts)
    level = levels[first[segment] + np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]]
    return times[segment] + (level - values[segment]) * (
        np.diff(times)[segment] / np.diff(values)[segment]
    )
