"""What a finished run tells its user about the network that it returns."""

from oga_ray.estimates.advice import advice
from oga_ray.estimates.estimate import WARNING_LEVEL, Estimate
from oga_ray.features.survey import survey
from oga_ray.problems.problem import Definition
from oga_ray.problems.traits import Traits
from oga_ray.settings import Rule, Settings
from oga_ray.solver.monitor import Checkpoint
from oga_ray.solver.stops import Stop

LEAST_PEAK = 1e-4  # As a share of the volume: three points of the smallest automatic Sobol rule.


def verdict(problem: Definition, settings: Settings, rule: Rule, best: Checkpoint, stop: Stop) -> list[str]:
    size, warnings = len(best.network), []
    if stop == Stop.NOT_CONVERGED:
        warnings.append(f"the iteration did not converge beyond n = {size}: {_prospects(problem.traits)}")
    elif best.estimate:
        warnings.append(_on_choice(problem, best.estimate) or _on_accuracy(problem, settings, best.estimate))
    elif problem.samples and (relative := best.row["estimated_error"]) > WARNING_LEVEL:
        cause = "that is their noise, or else the fit needs more neurons or more samples"
        warnings.append(f"the error on the held-out samples is {relative:.0%} of their values: {cause}")
    elif not rule.cells and (peak := survey(problem).narrower_than(LEAST_PEAK)):
        place = problem.box.place(peak.point)
        warnings.append(f"the errors cannot be trusted: the target has a peak near {place} that Sobol points can miss")
    if settings.tolerance and stop != Stop.TOLERANCE:
        warnings.append(f"the tolerance {settings.tolerance:g} was not reached with {size} neurons")
    return [warning for warning in warnings if warning]


def _prospects(traits: Traits) -> str:
    if traits.linear:
        return "the equation may have no solution"
    if traits.solvable:
        return "the equation has a solution, but it is hard to find; give a `guess` near it"
    return "Newton's method and descent failed, so the equation may have no solution; if it has one, give a `guess`"


def _on_accuracy(problem: Definition, settings: Settings, estimate: Estimate) -> str:
    if estimate.leaves_range and problem.equation:
        lowest, highest = problem.equation.range
        return (
            f"the solution leaves the range [{lowest:.4g}, {highest:.4g}] in which u has a meaning, so the equation "
            "may have no solution inside it: check the data, or state the range with `bounds`"
        )
    return "" if estimate.is_good or problem.exact else advice(problem, settings, estimate)


def _on_choice(problem: Definition, estimate: Estimate) -> str:
    """Among the solutions of a nonlinear equation."""
    traits = problem.traits
    is_zero = not traits.guided or estimate.norm <= 1e-6 * max(map(abs, traits.levels)) * problem.box.volume**0.5
    if traits.trivial and is_zero:
        remedy = "try a larger `guess`" if traits.guided else "give a `guess`"
        return f"u = 0 solves this nonlinear equation, and is the solution returned: to look for another, {remedy}"
    if estimate.unstable and estimate.is_good and not (traits.guided or problem.exact):
        return "this solution is unstable, and the equation may have others: give a `guess` near the one you want"
    return ""
