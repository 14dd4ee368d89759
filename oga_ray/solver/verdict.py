"""What a finished run tells its user about the network that it returns."""

from oga_ray.estimates.advice import advice
from oga_ray.estimates.estimate import WARNING_LEVEL
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings
from oga_ray.solver.monitor import Checkpoint
from oga_ray.solver.stops import Stop


def verdict(problem: Definition, settings: Settings, best: Checkpoint, stop: Stop) -> list[str]:
    warnings, size, relative = [], len(best.network), best.row["estimated_error"]
    if stop == Stop.NOT_CONVERGED:
        warnings.append(f"the iteration did not converge beyond n = {size}: {_prospects(problem)}")
    elif best.estimate and best.estimate.leaves_range:
        warnings.append(_outside(problem))
    elif best.estimate and not best.estimate.is_good and not problem.exact:
        warnings.append(advice(problem, settings, best.estimate))
    elif problem.samples and relative > WARNING_LEVEL:
        warnings.append(
            f"the error on the held-out samples is {relative:.0%} of their values: that is their noise, or else the "
            "fit needs more neurons or more samples"
        )
    elif (
        best.estimate
        and best.estimate.unstable
        and not (problem.traits.guided or problem.traits.trivial or problem.exact)
    ):
        warnings.append(
            "this solution is unstable, and the equation may have others: give a `guess` near the one you want"
        )
    if problem.traits.trivial and not (problem.traits.guided and _is_nonzero(problem, best)):
        tail = (
            "the iteration returned to it: try a larger `guess`"
            if problem.traits.guided
            else "give a `guess` to look for another"
        )
        warnings.append(f"u = 0 solves this nonlinear equation, and is the solution returned; {tail}")
    if settings.tolerance and stop != Stop.TOLERANCE:
        warnings.append(f"the tolerance {settings.tolerance:g} was not reached with {size} neurons")
    return warnings


def _prospects(problem: Definition) -> str:
    traits = problem.traits
    if traits.linear:
        return "the equation may have no solution"
    if traits.solvable:
        return "the equation has a solution, but its layers or fronts are hard to find; give a `guess` near it"
    return (
        "Newton's method and descent both failed, so the equation may have no solution; if it has one, give a `guess`"
    )


def _outside(problem: Definition) -> str:
    assert problem.equation is not None
    lowest, highest = problem.equation.range
    return (
        f"the solution leaves the range [{lowest:.4g}, {highest:.4g}] in which u has a meaning, so the equation may "
        "have no solution inside it: check the data, or state the range with `bounds`"
    )


def _is_nonzero(problem: Definition, best: Checkpoint) -> bool:
    assert best.estimate is not None
    return best.estimate.norm > 1e-6 * abs(problem.traits.levels[0]) * problem.box.volume**0.5
