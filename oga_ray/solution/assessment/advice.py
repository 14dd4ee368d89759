"""The warning for a large or doubtful estimate: the likely cause, its place, and what to try."""

import json
import math

from oga_ray.problem.inspection.posedness import BACKWARDS, BACKWARDS_REMEDY
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.traits import Traits
from oga_ray.ridges.estimates.estimate import Doubt, Estimate
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM
from oga_ray.settings import Settings

# A feature is thin below this share of a side. Random kinks are slow to find anything narrower.
THIN = 1 / 30
MANY_WAVES = 2  # The number of waves across the box from which a network is likely to be too small.
# An error against `exact` of so many times the tolerance and the estimate is explained by neither.
MISJUDGED = 10
Changes = dict[str, str | int]


def advice(problem: Inspected, settings: Settings, estimate: Estimate) -> str:
    """Return the text of the warning for an equation whose estimate is large, or
    cannot be trusted.
    """
    place = problem.box.place(estimate.worst)
    figure = percent(estimate.centred)
    if estimate.doubt:
        cause, remedy = _doubt(estimate, place)
        return f"the estimated error of {figure} cannot be trusted: {cause}; {remedy}"
    cause, tries = _cause(problem, settings, estimate.worst)
    if settings.form == "residual":  # Its steep neurons need no help to find a layer.
        if settings.method == "oga":
            tries = {"dictionary": "adaptive", "neurons": 4 * settings.neurons}
        else:
            tries = {}
        if settings.dictionary != "adaptive" and not problem.elliptic:
            tries = {"preset": "accurate"}
    elif problem.box.dim > MAX_GAUSS_DIM and not problem.features.interface:
        tries = {"preset": "accurate"}
    new = {name: value for name, value in tries.items() if getattr(settings, name, None) != value}
    new = new or {"neurons": 4 * settings.neurons}
    words = ", ".join(f"{name}={json.dumps(value)}" for name, value in new.items())
    found = f"the estimated error is {figure} of the solution's variation, and largest at {place}"
    return f"{found}. Likely cause: {cause}. Try {words}{or_auto(problem)}"


def or_auto(problem: Inspected) -> str:
    """Return the end of a piece of advice, if `auto` would adapt to this problem."""
    if problem.suits_cells:
        return '; or the preset "auto", which adapts to the solution'
    return ""


def prospects(problem: Inspected) -> str:
    """Return what is known of the existence of a solution, after an iteration that has not
    converged.
    """
    traits = problem.traits
    if traits.linear:
        return "the equations for the coefficients are nearly singular"
    if traits.solvable:
        return "the equation has a solution, but it is hard to find; give a `guess` near it"
    if problem.elliptic and traits.may_be_unstable:
        cause = "the reaction can drive u on without bound"
        return f"{cause}, so the equation may have no solution; if it has one, give a `guess`"
    return (
        "that does not show whether there is a solution; "
        "give a `guess` near the one that you expect"
    )


def beyond_range(problem: Inspected) -> str:
    lowest, highest = problem.require_equation().range
    return (
        f"the solution leaves the range [{lowest:.4g}, "
        f"{highest:.4g}] in which u has a meaning, so the equation "
        "may have no solution inside it: check the data, or state the range with `bounds`"
    )


def trivial_solution(traits: Traits) -> str:
    remedy = "try a larger `guess`" if traits.has_guess else "give a `guess`"
    return (
        "u = 0 solves this nonlinear equation, and is the solution returned: "
        f"to look for another, {remedy}"
    )


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100% or more"


def _doubt(estimate: Estimate, place: str) -> tuple[str, str]:
    """Return why an estimate cannot be trusted, and the remedy."""
    return {
        Doubt.ROUGH_DATA: (
            (
                f"the {estimate.culprit} has detail near {place} "
                "that is finer than the points that check it"
            ),
            "try a smoothed or averaged version, or a smaller box around it",
        ),
        Doubt.SHORT_WAVES: (
            "the solution has more waves than the check resolves",
            "try a smaller box",
        ),
        Doubt.INTERFACE: (
            (
                f"the diffusion jumps at {place}, "
                "and beyond three dimensions the check does not follow a jump"
            ),
            "try a smooth transition",
        ),
        Doubt.CROSS_POINT: (
            (
                f"two regions of high diffusion meet at a corner near {place}, "
                "which is too singular to check"
            ),
            "try a contact of finite width, or a gap",
        ),
        Doubt.IMBALANCE: (
            (
                "no term or condition has u itself, "
                "so the source and the fluxes must balance, and they do not"
            ),
            "there is then no solution: check the data",
        ),
        Doubt.INFLOW: (
            f"the flow enters near {place}, where the boundary is `free`",
            "give a value there",
        ),
        Doubt.GROWTH: (
            f"the equation makes small errors grow in time, most near {place}",
            "try a shorter `time`",
        ),
        Doubt.ILL_POSED: (f"on this solution {BACKWARDS}", BACKWARDS_REMEDY),
        Doubt.NONLINEAR: (
            (
                "the equation was solved as a linear one, "
                f"but on this solution it is not, near {place}"
            ),
            "state it as a formula, or in plain torch operations",
        ),
        Doubt.SENSITIVE: (
            (
                f"the equation hardly determines the solution near {place}, "
                "as at a resonance, a fold or a sliding front"
            ),
            (
                "try more neurons, and see whether slightly different data, "
                "or another `guess`, change the result"
            ),
        ),
    }[estimate.doubt or Doubt.SENSITIVE]


def _cause(problem: Inspected, settings: Settings, worst: tuple[float, ...]) -> tuple[str, Changes]:
    """Return the likeliest cause of a large error near the point `worst`, and the settings that
    help in the weak form.
    """
    features = problem.features
    scales = problem.scales
    box = problem.box
    sides = box.sides[: problem.domain.space]
    gain: Changes = (
        {"selection": "gain"} if settings.method == "oga" and settings.gamma == 1 else {}
    )
    larger = {"neurons": 4 * settings.neurons, **gain, "dict_size": max(settings.dict_size, 1024)}
    # A new activation may need another dictionary too.
    kinked: Changes = {
        "activation": "relu1",
        **({"dictionary": "angles"} if settings.degree is None else {}),
    }
    if features.interface:
        cause = (
            f"the diffusion jumps at {box.place(features.interface.point)}, "
            "where the solution has a kink"
        )
        return cause, kinked | ({"dictionary": "aligned"} if any(features.jumps) else larger)
    if min(width / side for width, side in zip(scales.outflow, box.sides)) < THIN:
        cause = (
            f"convection leaves a boundary layer of width {min(scales.outflow):.2g}, "
            "which the network misses"
        )
        return cause, {**kinked, **gain, "dict_size": max(settings.dict_size, 4096)}
    waves = max(box.sides) / (math.tau * scales.wave)
    if waves > MANY_WAVES and problem.traits.linear:
        return (
            f"the solution has about {waves:.0f} waves across the box, too many for this network",
            larger,
        )
    if narrow := [peak for peak in features.peaks if min(peak.widths) < THIN * 3]:
        peak = min(narrow, key=lambda peak: math.dist(peak.point, worst))
        width = min(width * side for width, side in zip(peak.widths, box.sides) if width < THIN * 3)
        return (
            f"the {peak.name} has a feature only {width:.2g} wide at {box.place(peak.point)}",
            larger,
        )
    if scales.decay < THIN * max(sides):
        return (
            f"the reaction leaves layers of width {scales.decay:.2g}, which the network misses",
            larger,
        )
    if min(sides) < THIN * max(sides):
        return (
            f"the box is thin, so the solution changes within {min(sides):.2g} of its ends",
            larger,
        )
    if not problem.is_plain and problem.singular_corners:
        return (
            "the solution is singular at a re-entrant corner, or where two conditions meet",
            larger,
        )
    return "the network is too small for this solution", larger
