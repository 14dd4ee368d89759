"""What a finished run tells its user about the network that it returns."""

from functools import partial

from torch import Tensor

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.table_ranges import tables_left_by
from oga_ray.ridges.estimates.estimate import WARNING_LEVEL, Estimate
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.update import Stop
from oga_ray.settings import Rule, Settings
from oga_ray.solution.assessment.advice import (
    MISJUDGED,
    advice,
    beyond_range,
    or_auto,
    percent,
    prospects,
    trivial_solution,
)
from oga_ray.solution.assessment.checkpoint import Checkpoint

# The narrowest peak that is seen, as a share of the volume: three points of the smallest Sobol
# rule.
LEAST_PEAK = 1e-4
LOST = 0.5  # A centred error from which on the network is no approximation at all.
NO_BETTER_THAN_THE_MEAN = 0.9  # A centred error that leaves R² below 0.2.
FAR_FROM_ORIGIN = (
    "the domain is so far from the origin that the weights lose digits; shift its coordinates"
)


def diagnostics(
    problem: Inspected, settings: Settings, rule: Rule, best: Checkpoint, stop: Stop
) -> list[str]:
    """Return the warnings on the returned network: at most one on its error, one on the tolerance,
    and those on tables.
    """
    size = len(best.network)
    centred = best.row["centred_error"]
    if problem.traits.degenerate and (stop == Stop.NOT_CONVERGED or centred > LOST):
        warning = (
            "the solution was not found: "
            f"at u = {problem.traits.levels[0]:.4g}, where the iteration starts, the "
            "equation is degenerate and loses its highest derivatives; "
            "give a `guess` at which it has them"
        )
    elif stop == Stop.NOT_CONVERGED:
        warning = f"the iteration did not converge beyond n = {size}: {prospects(problem)}"
    elif centred > WARNING_LEVEL and best.rounding_share > 0.5:
        warning = f"the error is {percent(centred)} of the variation: {FAR_FROM_ORIGIN}"
    elif best.estimate:
        warning = _on_choice(problem, best.estimate) or _on_accuracy(
            problem, settings, best.estimate
        )
    else:
        warning = _on_fit(problem, rule, centred)
    found = [
        each for each in (warning, _on_tolerance(problem, settings.tolerance, best, stop)) if each
    ]
    return found + tables_left_by(problem, [partial(_values, problem, best.network)])


def _values(problem: Inspected, network: Approximation, x: Tensor) -> Tensor:
    """Evaluate a network of ridges at points in the user's coordinates."""
    neurons = network.neurons.cpu()
    arguments = problem.box.to_unit(x).T @ neurons[:, :-1].T + neurons[:, -1]
    return network.activation.value(arguments) @ network.coefficients.cpu()


def sample_diagnostics(
    problem: Inspected, tolerance: float | None, best: Checkpoint, stop: Stop, held_out: str
) -> list[str]:
    """Return the warnings on a fit to samples.

    `held_out` names what cross-validation has held out, such as rows.
    """
    centred = best.row["centred_error"]
    which = "samples" if held_out == "rows" else held_out
    found = f"the error on the held-out {which} is {percent(centred)} of their variation"
    if centred > WARNING_LEVEL and best.rounding_share > 0.5:
        warning = f"{found}: {FAR_FROM_ORIGIN}"
    elif centred > NO_BETTER_THAN_THE_MEAN:
        warning = (
            f"{found}, so the fit explains nothing there: "
            "the target is noise, or an input or samples are missing"
        )
    else:
        remedy = "more samples" if stop == Stop.NOISE_LEVEL else "more neurons or more samples"
        if centred > WARNING_LEVEL:
            warning = f"{found}: that is their noise, or else the fit needs {remedy}"
        else:
            warning = ""
    return [each for each in (warning, _on_tolerance(problem, tolerance, best, stop)) if each]


def _on_fit(problem: Inspected, rule: Rule, centred: float) -> str:
    if not rule.cells and (peak := problem.features.narrower_than(LEAST_PEAK)):
        place = problem.box.place(peak.point)
        return (
            "the errors cannot be trusted: "
            f"the target has a peak near {place} that Sobol points can miss"
        )
    remedy = f"try more neurons{or_auto(problem) or ', or the preset'}"
    found = f"the error is {percent(centred)} of the target's variation: {remedy}"
    return found if centred > WARNING_LEVEL else ""


def _on_tolerance(problem: Inspected, tolerance: float | None, best: Checkpoint, stop: Stop) -> str:
    if not tolerance:
        return ""
    missed = f"the tolerance {tolerance:g} was not reached with {len(best.network)} neurons"
    if stop != Stop.TOLERANCE:
        if problem.samples:
            cause = "the samples may be too few or too noisy"
        else:
            cause = "more would take too long"
        found = f": the centred error is {best.row['centred_error']:.1e}, and {cause}"
        if best.is_centred and stop != Stop.INTERRUPTED:
            return missed + found
        return missed
    if best.shortfall(tolerance) > 1:
        return f"{missed}: {FAR_FROM_ORIGIN}"
    error = best.row.get("l2_error", 0.0)
    if error > tolerance * (MISJUDGED * best.variation if best.is_centred else 1):
        return f"{missed}: the estimate met it, but the error against `exact` is {error:.2e}"
    return ""


def _on_accuracy(problem: Inspected, settings: Settings, estimate: Estimate) -> str:
    if estimate.leaves_range and problem.equation:
        return beyond_range(problem)
    return "" if estimate.is_good else advice(problem, settings, estimate)


def _on_choice(problem: Inspected, estimate: Estimate) -> str:
    """Return a warning if a nonlinear equation's solution is u = 0 or unstable, so that the user
    may want another.
    """
    traits = problem.traits
    is_zero = (
        not traits.has_guess
        or estimate.norm <= 1e-6 * max(map(abs, traits.levels)) * problem.box.volume**0.5
    )
    if traits.trivial and is_zero:
        return trivial_solution(traits)
    if estimate.unstable and estimate.is_good and not traits.has_guess:
        return (
            "this solution is unstable, and the equation may have others: "
            "give a `guess` near the one you want"
        )
    return ""
