"""A quantity's value for a run's solution, and its error from the run's earlier approximants."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.problem.statement.quantities import Quantity, Reduction
from oga_ray.solution.quantities.evidence import Evidence, Rival
from oga_ray.solution.quantities.extents import Extent, boundary_of, extents_of
from oga_ray.solution.quantities.extremes import highest_peak
from oga_ray.solution.quantities.functions import Approximant, Piece
from oga_ray.solution.quantities.integrals import Differences, Patch
from oga_ray.solution.quantities.integrand import Integrand

# A difference can cancel in an integral by chance. This share of its size is taken not to.
UNCANCELLED = 0.25
UNCANCELLED_FLUX = 0.01  # That share for the derivatives of a network of least energy.
RULE_SHARE = 0.1  # The share of a quantity's error that its rule may add.
UNKNOWN_ERROR = 1e-8  # The relative error that the rule aims at, if the solution's is not known.
ROUNDING = 1e-14  # The least error, as a share of the size of a quantity's terms.
CUT_ROUNDING = 3e-8  # That share for a rule that is cut to a shape, and leaves out slivers.
# A difference can also vanish at one point, or at one time. So it is taken on neighbours too.
NEIGHBOURS = 32
# How far they lie at most, as a share of each side of the box and of the elapsed time.
REACH = 0.05
SAFETY = 1.5  # The factor of safety on the error that the differences suggest.
NEARBY_TIMES = (-1.0, -0.4, 0.4, 1.0)  # The other times, as shares of that reach.


@dataclass(frozen=True)
class Measurement:
    """The value of a quantity, with what is known of its error."""

    value: float
    solver_error: float  # It is NaN if the run gives no means to estimate it.
    noise_error: float  # What noisy observations leave uncertain: half of a 95% interval.
    terms: float  # The size that the value would have if nothing in it cancelled.
    place: tuple[float, ...]  # In the unit box: that of an extreme, or else where the error is.

    @property
    def error(self) -> float:
        return float(np.hypot(self.solver_error, self.noise_error))


UNDEFINED = Measurement(math.nan, math.nan, 0.0, math.nan, ())


def measure(quantity: Quantity, evidence: Evidence) -> Measurement:
    """Return a quantity's value for the last approximant of a run, and its error."""
    domain = evidence.last.function.problem.domain
    extents = extents_of(quantity, domain.in_space)
    is_extreme = quantity.reduction in (Reduction.MAX, Reduction.MIN)
    if is_extreme and not (
        quantity.over or quantity.regions or quantity.at is not None or domain.is_box
    ):
        # A search from inside would only creep towards a curved boundary.
        extents += boundary_of(domain.in_space)
    integrands = [Integrand(quantity, extent, domain) for extent in extents]

    with np.errstate(all="ignore"):
        if quantity.reduction == Reduction.VALUE:
            (integrand,) = integrands
            points, normal = integrand.extent.at(np.zeros((1, 0)))
            unit = integrand.in_box(points, np.array([quantity.time or 0.0]))
            return _at_point(quantity, integrand, unit[0], normal[0], evidence)

        function = evidence.last.function
        pieces = integrands[0].pieces(function)
        if integrands[0].spans_time and not is_extreme:
            pieces = _with_steps_of(evidence.rivals(quantity.order), pieces)
        patches = [Patch(each, piece, function) for each in integrands for piece in pieces]
        if is_extreme:
            return _extreme(quantity, patches, evidence)
        return _integral(quantity, patches, evidence)


def _with_steps_of(rivals: list[Rival], pieces: list[Piece]) -> list[Piece]:
    """Cut the steps where those of a rival end, or one rule could not integrate a difference."""
    ends = [piece.times for rival in rivals for piece in rival.function.pieces()]
    times = np.unique(np.concatenate([*ends, *(piece.times for piece in pieces)]))
    found = []
    for piece in pieces:
        first, last = np.searchsorted(times, piece.times[[0, -1]])
        found.append(piece._replace(times=times[first : last + 1]))
    return found


def _integral(quantity: Quantity, patches: list[Patch], evidence: Evidence) -> Measurement:
    """Measure an integral or a mean."""
    rivals = evidence.rivals(quantity.order)
    others = [rival.function for rival in rivals]
    comparison = _compared(patches, [*others, *evidence.noise], 0.0)
    share = UNCANCELLED_FLUX if evidence.is_galerkin and quantity.order else UNCANCELLED
    effects = _effects(comparison, len(rivals), share)
    if quantity.time is not None:
        for delay in NEARBY_TIMES:
            nearby = _compared(patches, others, delay * _reach_in_time(quantity.time))
            effects = np.maximum(effects, _effects(nearby, len(rivals), share) / 2)
    noise = float(np.linalg.norm(comparison.signed[len(rivals) :]))

    sizes = [_sizes_in(patch, evidence, share) for patch in _one_to_an_extent(patches)]
    natural, typical = np.sum(sizes, axis=0).tolist()
    duration = _duration(patches[0].integrand, evidence)
    error = _largest(rivals, effects, typical * duration, evidence)
    terms = max(comparison.size, natural * duration)
    allowed = UNKNOWN_ERROR * comparison.size if math.isnan(error) else RULE_SHARE * error
    allowed = max(allowed, ROUNDING * terms) / math.sqrt(len(patches))
    parts = np.array([patch.integral(allowed) for patch in patches])
    value, _, volume = parts.sum(0).tolist()
    least = ROUNDING if evidence.last.function.problem.domain.suits_ridges else CUT_ROUNDING
    error += float(np.linalg.norm(parts[:, 1])) + least * terms

    divisor = volume if quantity.reduction == Reduction.MEAN else 1.0
    if not (math.isfinite(value) and divisor):
        return UNDEFINED
    return Measurement(
        value / divisor, error / divisor, noise / divisor, terms / divisor, comparison.place
    )


def _compared(patches: list[Patch], others: list[Approximant], delay: float) -> Differences:
    """Compare the solution with other approximants on the patches' rules, at times
    that much later.
    """
    found = Differences(0.0, np.zeros(len(others)), np.zeros(len(others)))
    for patch in patches:
        patch.compare(others, (patch.in_time.points[:, 0] + delay).clip(0, 1), found)
    return found


def _effects(comparison: Differences, count: int, uncancelled: float) -> np.ndarray:
    """Return what the differences from the first so many approximants may do to an integral."""
    return np.maximum(np.abs(comparison.signed), uncancelled * comparison.absolute)[:count]


def _largest(rivals: list[Rival], effects: np.ndarray, typical: float, evidence: Evidence) -> float:
    """Return the error that the differences suggest, once each is scaled to the estimated size.

    It is no smaller than the `typical` one.
    """
    relative = evidence.last.relative
    if relative in (0.0, math.inf):
        return relative
    if not rivals:
        return math.nan
    errors = np.array([rival.factor for rival in rivals]) * effects
    errors = errors[np.isfinite(errors)]  # The formula may have no value for a crude approximant.
    return SAFETY * max(float(errors.max()), typical) if len(errors) else math.inf


def _one_to_an_extent(patches: list[Patch]) -> list[Patch]:
    """Return the last patch of each extent."""
    last: dict[Extent, Patch] = {patch.integrand.extent: patch for patch in patches}
    return list(last.values())


def _duration(integrand: Integrand, evidence: Evidence) -> float:
    return evidence.last.function.problem.box.sides[-1] if integrand.spans_time else 1.0


def _sizes_in(patch: Patch, evidence: Evidence, uncancelled: float) -> tuple[float, float]:
    """Return two integrals over space: of the formula if nothing cancelled, and of its error."""
    own = patch.in_space.points
    if not len(own):
        return 0.0, 0.0
    integrand = patch.integrand
    points, normal = integrand.extent.at(own[:: 1 + len(own) // NEIGHBOURS])
    unit = integrand.in_box(points, patch.in_time.points[-1])
    natural, typical = _sizes_at(integrand, unit, normal, evidence)
    if len(own) > 1 or integrand.spans_time:
        typical *= uncancelled
    volume = float(patch.in_space.weights.sum())
    return natural * volume, typical * volume


def _sizes_at(
    integrand: Integrand, unit: np.ndarray, normal: np.ndarray, evidence: Evidence
) -> tuple[float, float]:
    """Return the formula's size at these points if nothing cancelled, and its typical error."""
    last = evidence.last
    natural = integrand.natural_sizes(last.scale)
    errors = evidence.typical_errors(integrand.operator.terms)
    return (
        integrand.response(last.function, unit, normal, natural),
        integrand.response(last.function, unit, normal, errors),
    )


def _extreme(quantity: Quantity, patches: list[Patch], evidence: Evidence) -> Measurement:
    """Measure a maximum or a minimum."""
    sign = 1.0 if quantity.reduction == Reduction.MAX else -1.0
    accuracy = 0.01 * min(np.nan_to_num(evidence.last.relative, nan=UNKNOWN_ERROR), 1e-3)
    peak = highest_peak(patches, evidence.last.function, sign, accuracy)
    if peak is None:
        return UNDEFINED
    return _at_point(quantity, peak.integrand, *peak.place(), evidence)


def _at_point(
    quantity: Quantity,
    integrand: Integrand,
    unit: np.ndarray,
    normal: np.ndarray,
    evidence: Evidence,
) -> Measurement:
    """Measure the formula at one point of the unit box."""
    last = evidence.last
    points = _neighbourhood(last.function, unit)
    normals = np.tile(normal, (len(points), 1))
    values = integrand.at(last.function, points, normals)
    if not math.isfinite(values[0]):
        return UNDEFINED

    rivals = evidence.rivals(quantity.order)
    effects = np.zeros(len(rivals))
    for index, rival in enumerate(rivals):
        differences = np.abs(integrand.at(rival.function, points, normals) - values)
        known = differences[np.isfinite(differences)]
        effects[index] = np.maximum(
            differences[0], np.linalg.norm(known) / math.sqrt(max(1, len(known)))
        )
    changes = [
        integrand.at(each, points[:1], normals[:1])[0] - values[0] for each in evidence.noise
    ]

    value = float(values[0])
    natural, typical = _sizes_at(integrand, points, normals, evidence)
    terms = max(abs(value), natural)
    error = _largest(rivals, effects, typical, evidence) + ROUNDING * terms
    return Measurement(value, error, float(np.linalg.norm(changes)), terms, tuple(unit.tolist()))


def _neighbourhood(function: Approximant, unit: np.ndarray) -> np.ndarray:
    """Return a point of the unit box, and after it some points of the domain around it."""
    domain = function.problem.domain
    reach = np.full(len(unit), REACH)
    pieces = function.pieces()
    piece = pieces[0]
    if domain.time:
        reach[-1] = _reach_in_time(unit[-1])
        piece = next((each for each in pieces if unit[-1] <= each.times[-1]), pieces[-1])
    if piece.cells is not None and domain.space:
        point = unit[: domain.space]
        gaps = np.maximum(piece.cells.lower - point, point - piece.cells.upper).max(1)
        reach[: domain.space] = np.minimum(REACH, piece.cells.widths[gaps.argmin()])

    offsets = np.random.default_rng(0).uniform(-1, 1, (NEIGHBOURS, len(unit)))
    around = (unit + reach * offsets).clip(0, 1)
    return np.vstack([unit, around[domain.contains(torch.from_numpy(around.T)).numpy()]])


def _reach_in_time(time: float) -> float:
    return REACH * time
