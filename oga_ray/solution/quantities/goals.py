"""Whether quantities meet a tolerance, or never will, and what to tell the user of them."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.quantities import Quantity, Reduction
from oga_ray.solution.quantities.evidence import Evidence
from oga_ray.solution.quantities.measurement import UNDEFINED, Measurement, measure

# A value that is below this share of its terms has the tolerance of that share.
CANCELLED = 0.1
NEGLIGIBLE = 0.25  # A solver's error of this share of the error from noise adds 3% to that.
# A quantity does not settle if its error falls by less than SETTLING, while the solution's falls by
# AT_AN_EDGE. Elsewhere a thin layer may yet be resolved, so that must fall by ELSEWHERE, from
# within the tolerance.
SETTLING = 3.0
AT_AN_EDGE = 30.0
ELSEWHERE = 100.0
EDGE_REACH = 0.01  # A place is at an edge within this share of the box's sides.
# The factor by which the solution's error is to fall before the quantities are measured again.
LEAST_TIGHTENING = 1.5
MOST_TIGHTENING = 30.0


@dataclass(frozen=True)
class Finding:
    """A quantity's measurement, and how it stands to the tolerance."""

    quantity: Quantity
    measurement: Measurement
    shortfall: float  # Its error over the allowed one. It is NaN if the error is not known.
    has_limit: bool = True

    @property
    def error(self) -> float:
        return self.measurement.error if self.has_limit else math.inf

    @property
    def is_wanting(self) -> bool:
        """Whether it misses the tolerance, and a better solution may mend that."""
        return self.has_limit and self.shortfall > 1

    def entry(self, problem: Inspected) -> dict[str, object]:
        """Return the value, the error and an extreme's place, as plain data in the user's units."""
        found: dict[str, object] = {"value": self.measurement.value, "error": self.error}
        place = self.measurement.place
        if self.quantity.reduction in (Reduction.MAX, Reduction.MIN) and place:
            x = problem.box.from_unit(
                torch.tensor(place, dtype=torch.float64, device="cpu")[:, None]
            )
            found["place"] = problem.box.reflected(x)[0].tolist()
        return found


def find(quantity: Quantity, evidence: Evidence | None, tolerance: float) -> Finding:
    """Measure a quantity, and judge it. Without `evidence`, the run has no complete solution."""
    if evidence is None or not evidence.last.function.has_derivatives(quantity.order):
        return Finding(quantity, UNDEFINED, math.nan)
    measurement = measure(quantity, evidence)
    shortfall = _shortfall(measurement, tolerance)
    has_limit = not (
        1 < shortfall < math.inf and _is_unsettled(quantity, measurement, evidence, tolerance)
    )
    return Finding(quantity, measurement, shortfall, has_limit)


def _shortfall(measurement: Measurement, tolerance: float) -> float:
    """Return the solver's error in a quantity over the error that it may have."""
    size = max(abs(measurement.value), CANCELLED * measurement.terms)
    if abs(measurement.value) <= measurement.error:  # It is 0, for all that is known.
        size = measurement.terms
    allowed = max(tolerance * size, NEGLIGIBLE * measurement.noise_error)
    return measurement.solver_error / max(allowed, 1e-300)


def _is_unsettled(
    quantity: Quantity, latest: Measurement, evidence: Evidence, tolerance: float
) -> bool:
    """Return whether a quantity's error has stayed while that of the solution has fallen far."""
    if quantity.order == 0 and quantity.reduction in (Reduction.INTEGRAL, Reduction.MEAN):
        return False  # The error of the solution bounds its error.
    history = evidence.history
    is_at_edge = _is_at_edge(evidence.last.function.problem, latest.place)
    least = (AT_AN_EDGE if is_at_edge else ELSEWHERE) * evidence.last.relative
    most = 1.0 if is_at_edge else tolerance
    for count in reversed(range(2, len(history))):
        if least <= history[count - 1].relative < most:
            earlier = measure(quantity, replace(evidence, history=history[:count], noise=()))
            return latest.solver_error > earlier.solver_error / SETTLING
    return False


def _is_at_edge(problem: Inspected, place: tuple[float, ...]) -> bool:
    """Return whether two conditions or materials meet near a point of the unit box."""
    if problem.equation is None or not place:
        return False
    point = np.array(place)
    around = point + EDGE_REACH * np.random.default_rng(0).uniform(-1, 1, (64, len(point)))
    count = 0
    for part in problem.equation.boundary:
        unit, normal = part.surface.project(around.clip(0, 1))
        is_near = np.abs(unit - point).max(1) <= EDGE_REACH
        if part.holds_at(
            torch.from_numpy(unit[is_near].T), torch.from_numpy(normal[is_near])
        ).any():
            count += 1
    for position, jumps in zip(point, problem.features.jumps):
        if any(abs(jump - position) <= EDGE_REACH for jump in jumps):
            count += 1
    return count > 1


def tightening_for(findings: Sequence[Finding]) -> float:
    """Return the factor by which the solution's error should fall, or 1 if no
    quantity wants that.
    """
    shortfall = max((each.shortfall for each in findings if each.is_wanting), default=None)
    if shortfall is None:
        return 1.0
    return min(max(shortfall, LEAST_TIGHTENING), MOST_TIGHTENING)


def as_json(
    eigenvalues: dict[str, dict[str, float]], findings: Sequence[Finding], problem: Inspected
) -> str | None:
    """Return the column `quantities` of a run."""
    entries = {**eigenvalues, **{each.quantity.name: each.entry(problem) for each in findings}}
    return json.dumps(entries) if entries else None


def warnings_on(
    findings: Sequence[Finding], problem: Inspected, tolerance: float | None
) -> list[str]:
    """Return a warning for each quantity that has no value or no limit, or misses
    the `tolerance`.
    """
    found = []
    for finding in findings:
        if doubt := _doubt_about(finding, problem):
            found.append(doubt)
        elif tolerance is not None and not finding.shortfall <= 1:
            found.append(_miss_of(finding, tolerance))
    return found


def _doubt_about(finding: Finding, problem: Inspected) -> str | None:
    name = finding.quantity.name
    measurement = finding.measurement
    if math.isnan(measurement.value):
        return (
            f"{name} has no value: its formula is NaN or infinite somewhere, "
            "or the network lacks the derivatives or the times that it needs"
        )
    if finding.has_limit:
        return None
    return (
        f"{name} has no limit, as far as can be told: it keeps changing at "
        f"{problem.box.place(measurement.place)} as the solution gets better. "
        "That happens at a sharp corner or a jump in the data: "
        "round it, or take a mean or a point further away"
    )


def _miss_of(finding: Finding, tolerance: float) -> str:
    measurement = finding.measurement
    missed = f"the tolerance {tolerance:g} was not reached for {finding.quantity.name}"
    if math.isnan(finding.error):
        return f"{missed}: the run gives no means to estimate its error"
    return f"{missed}: it is {measurement.value:.6g} with an estimated error of {finding.error:.1e}"
