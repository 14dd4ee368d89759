"""What a run that adapts tells its user: why it has missed its tolerance, and what else is
doubtful.
"""

import math
from functools import cache, partial

import numpy as np
from torch import Tensor

from oga_ray.adaptive.scheme import Scheme, Softness
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.steady.estimate import ILL_CONDITIONED
from oga_ray.adaptive.steady.result import OfStage
from oga_ray.adaptive.steady.softness import SINGULAR
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.failures import Failure
from oga_ray.adaptive.transient.marches import Marches
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.formulas.fields import Function
from oga_ray.problem.inspection.table_ranges import tables_left_by
from oga_ray.problem.inspection.uniqueness import ambiguity_of_solution
from oga_ray.problem.statement.operators import UNBOUNDED
from oga_ray.ridges.greedy.update import Stop
from oga_ray.solution.assessment.advice import MISJUDGED, beyond_range, prospects, trivial_solution
from oga_ray.solution.assessment.inverse import inference_warnings

# The error of a transient over that of its steps, from which on the equation is to blame.
AMPLIFIED = 100
OUT_OF_MEMORY = "the GPU's memory has run out: end other processes on it, or lower --actors-per-gpu"


def shortfall_warnings(scheme: Scheme, true_errors: list[float]) -> list[str]:
    """Return the warnings on the best solution of a scheme that has stopped.

    `true_errors` are those against `exact` in L², if they are known.
    """
    problem = scheme.problem
    best = scheme.best
    if best.end < 1:
        return [_unfinished(scheme)]
    found = []
    if best.centred > scheme.tolerance and scheme.stop != Stop.NOISE_LEVEL:
        worst = problem.names[int((best.error / best.scale).argmax())]
        if len(problem.names) > 1:
            whose = f"the variation of {worst}"
        else:
            whose = "the solution's variation"
        error = f"the estimated error is {best.centred:.1e} of {whose}"
        found.append(
            f"the tolerance {scheme.tolerance:g} was not reached: "
            f"{error}, and {_cause(scheme, best)}"
        )
    if inference := best.inference:
        if scheme.stop not in (Stop.TOLERANCE, Stop.NOISE_LEVEL) and not found:
            found.append(
                f"the tolerance {scheme.tolerance:g} was not reached for the parameters: "
                f"{_cause(scheme, best)}"
            )
        found += inference_warnings(
            problem, inference, best.centred if scheme.stop == Stop.NOISE_LEVEL else 0.0
        )
    if cause := ambiguity_of_solution(problem, _functions_of(best)):
        found.append(f"this is one solution of several, as {cause}")
    found += tables_left_by(problem, _functions_of(best))
    if problem.traits.trivial and not best.error.any():
        found.append(trivial_solution(problem.traits))
    if (_outside(best) > 2 * best.error + 1e-4 * best.variation).any():
        found.append(beyond_range(problem))
    allowed = MISJUDGED * np.max(
        [best.error, scheme.tolerance * best.variation, 1e-12 * best.norm], axis=0
    )
    for name, true, most in zip(
        problem.names, true_errors, allowed * math.sqrt(problem.domain.volume)
    ):
        if true > most:
            cause = (
                "if it solves the stated problem, "
                "the estimate is wrong, or there are several solutions"
            )
            whose = f" of {name}" if len(problem.names) > 1 else ""
            return [
                *found,
                f"the error{whose} against `exact` is {true:.2e}, far above the estimate: {cause}",
            ]
    return found


def _outside(solution: Solution) -> float:
    """Return the root mean square of the part of u that is beyond its range."""
    equation = solution.problem.equation
    if equation is None or equation.range == UNBOUNDED:
        return 0.0
    parts = (
        shares @ np.square(u - u.clip(*equation.range))
        for _, shares, (u,) in solution.sampled([VALUE])
    )
    return math.sqrt(sum(parts))


def _functions_of(solution: Solution) -> list[Function]:
    """Return a function of the solver's coordinates for each unknown.

    The network behind them is made when one is called.
    """
    problem = solution.problem
    network = cache(solution.network)

    def values(unknown: int, x: Tensor) -> Tensor:
        return network()(problem.box.reflected(x)).view(len(x), -1)[:, unknown]

    return [partial(values, unknown) for unknown in range(len(problem.names))]


def _unfinished(scheme: Scheme) -> str:
    """Say why a solution does not cover its whole span."""
    box = scheme.problem.box
    if not isinstance(scheme, Marches):
        if scheme.stop == Stop.MEMORY_LIMIT:
            return OUT_OF_MEMORY
        is_interrupted = scheme.stop == Stop.INTERRUPTED
        if not is_interrupted and (equation := scheme.problem.equation) and equation.parameters:
            return (
                "the equation could not be solved with the guesses of its parameters: give others"
            )
        failure = "the equation is NaN or infinite where the iteration starts: give a `guess`"
        return "there is no network yet" if is_interrupted else failure
    march = scheme.march
    place = f" at {box.place(march.worst)}" if march.worst else ""
    by_stop = {
        Stop.PRECISION_LIMIT: (
            "the equation makes even rounding errors grow, as where u is near an unstable state"
        ),
        Stop.INTERRUPTED: "the run was interrupted",
        Stop.MEMORY_LIMIT: OUT_OF_MEMORY,
        Stop.WORK_LIMIT: "the run has done all the work that it may; try a shorter `time`",
    }
    by_failure = {
        Failure.BLOW_UP: "the solution blows up, as u grows without bound there",
        Failure.JUMP: f"a shock forms{place}, where u has no derivative; add a small diffusion",
        Failure.CHATTER: (
            "no step has a solution there, as u stays at a jump or an end of the equation; "
            "smooth a jump"
        ),
        Failure.NO_STEP: (
            "Newton's method finds no further step, however short; the solution may end there"
        ),
    }
    assert scheme.stop is not None
    cause = by_stop.get(scheme.stop) or by_failure[march.failure or Failure.NO_STEP]
    side = "before" if box.is_backward else "after"
    return (
        f"the network ends at t = {box.time_at(scheme.best.end):.6g}, "
        f"and is NaN {side} that: {cause}"
    )


def _cause(scheme: Scheme, best: Solution) -> str:
    """Say why a scheme has missed its tolerance."""
    if scheme.stop == Stop.INTERRUPTED:
        return "the run was interrupted"
    if scheme.stop == Stop.MEMORY_LIMIT:
        return OUT_OF_MEMORY
    if isinstance(best, Course):
        return _cause_in_time(scheme, best)
    assert isinstance(best, OfStage)
    stage = best.stage
    place = f"the residual is largest at {scheme.problem.box.place(stage.worst)}"
    if scheme.softness and scheme.is_singular:
        singularity = _singularity(scheme.softness)
        if stage.is_settled:
            return singularity
        return f"{_failure(scheme, stage, place)}. Also, {singularity}"
    if scheme.stop == Stop.NEURONS:
        return _too_few_neurons(scheme)
    if scheme.stop == Stop.NOT_CONVERGED or stage.error.is_sensitive:
        return _failure(scheme, stage, place)
    if scheme.stop == Stop.PRECISION_LIMIT:
        return "rounding errors allow no less"
    return f"the run has done all the work that it may; {place}"


def _cause_in_time(scheme: Scheme, best: Course) -> str:
    worst = scheme.march.worst if isinstance(scheme, Marches) else ()
    place = f"; the residual is largest at {scheme.problem.box.place(worst)}" if worst else ""
    if scheme.stop == Stop.NEURONS:
        return _too_few_neurons(scheme)
    if (
        not best.inference
        and (best.error > AMPLIFIED * best.local_error).any()
        and best.centred < 1
    ):
        return "the equation makes small errors grow in time: try a shorter `time`"
    if scheme.stop == Stop.PRECISION_LIMIT:
        return "rounding errors allow no less"
    if scheme.stop == Stop.WORK_LIMIT:
        return f"the run has done all the work that it may{place}"
    if best.inference:
        return "the search for the parameters has not converged: give other guesses"
    return f"more neurons and shorter steps no longer help this solver{place}"


def _too_few_neurons(scheme: Scheme) -> str:
    return f"more than {scheme.most} neurons are needed: raise `neurons`, or leave it out"


def _singularity(softness: Softness) -> str:
    change = (
        f"a change in it leaves a residual of only {1 / softness.amplification:.0e} of its size"
    )
    examples = "as at a resonance, a front that nothing holds, or a missing condition"
    if softness.amplification > SINGULAR:
        return f"the equation does not determine the solution: {change}, {examples}"
    return (
        "the equation hardly determines the solution: "
        f"{change}, or less, {examples}; or in a very soft part"
    )


def _failure(scheme: Scheme, stage: Stage, place: str) -> str:
    """Say what is known of a run that has not converged.

    That the solver has failed says nothing of the problem.
    """
    if not stage.is_settled:
        return f"Newton's method has not converged: {prospects(scheme.problem)}; {place}"
    amplification = scheme.softness.amplification if scheme.softness else stage.error.amplification
    if amplification > ILL_CONDITIONED:
        examples = "as it does near a resonance, in a slender part, or at a high contrast"
        return (
            "the equation amplifies what is left of its "
            f"residual {amplification:.0e} times, {examples}"
        )
    return f"more neurons no longer help this solver; {place}"
