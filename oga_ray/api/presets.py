"""From what the user has set, and a preset, to all the settings of a run.

Only this module knows presets.

`auto` adapts where cells can follow the solution, and elsewhere takes the ridges of `accurate`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from oga_ray.api.checks import check_balance, check_modes, check_run
from oga_ray.api.definition import Definition
from oga_ray.api.discretisations import cost_of
from oga_ray.errors import CombinationError, InputError
from oga_ray.numerics import team
from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.density import THIN
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.collocation.discretisation import least_degree
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM
from oga_ray.settings import AUTO_TOLERANCE, MAX_NEURONS, RELU_DICTIONARIES, Settings

Choice = dict[str, Any]
# The settings that stand in the stored columns of an adaptive run, which chooses its neurons, their
# number and its points itself.
ADAPTIVE: Choice = {
    "activation": "sigmoid",
    "dictionary": "adaptive",
    "selection": "gain",
    "form": "residual",
}

# The most iterations of polish. They are most of the time of a small network, and give most of its
# digits.
POLISH = 200
NARROW = 0.2  # A peak is narrow below this share of a side.
# With fewer neurons than this, the weak form is the more accurate one on a narrow peak.
NEURONS_FOR_A_PEAK = 512
WAVY = 10.0  # From this wave number on, narrow zones are the crests of waves, and no layers.
OF_AUTO = ("tolerance", "neurons", "seed")  # The settings that `auto` takes from the user.
# The caps on the neurons where `auto` takes ridges. It chooses the first that is affordable.
RIDGE_SIZES = (2048, 1024, 512, 256, 128, 64)
RIDGE_SECONDS = 300  # The expected seconds up to which a cap is affordable.


@team.reproducible()
def settings_for(problem: Definition, given: Mapping[str, Any]) -> Settings:
    """Return the checked settings.

    `given` holds only what the user has set, and may name a preset.
    """
    given = dict(given)
    if is_auto(problem, given):
        return _auto(problem, given)
    if kind := _beyond_ridges(problem):
        others = ", ".join(
            f"{name}={value!r}" for name, value in given.items() if name not in OF_AUTO
        )
        raise CombinationError(
            f"only auto solves {kind}, and it takes no {others}: only {', '.join(OF_AUTO)}"
        )
    if "neurons" not in given:
        raise InputError(
            'neurons is missing: only preset="auto" finds the size of the network itself'
        )
    choices = list(_accurate(problem, given)) if given.pop("preset", None) else []
    for choice in choices:
        try:
            return _checked(problem, choice | given)
        except CombinationError:
            continue
    return _checked(problem, given)


def is_auto(problem: Definition, given: Mapping[str, Any]) -> bool:
    """Return whether the user has asked for `auto`, has left the size open, or has a problem that
    nothing else solves.
    """
    if asks_for_auto(given):
        return True
    is_open = not given.get("preset") and given.keys() <= {"preset", *OF_AUTO}
    return is_open and ("neurons" not in given or needs_auto(problem))


def _auto(problem: Definition, given: Choice) -> Settings:
    """Return the settings of `auto`.

    One that it chooses may be given only with that value, as when a stored run is repeated.
    """
    own = {name: given[name] for name in OF_AUTO if given.get(name) is not None}
    own = {"tolerance": AUTO_TOLERANCE} | own
    if problem.modes:
        check_modes(problem)
    elif cause := problem.ambiguity:
        raise CombinationError(f"{problem.label}: has no single solution, as {cause}")
    elif problem.suits_cells:
        check_balance(problem)
    if problem.suits_cells or problem.modes:
        chosen: Choice = {"neurons": MAX_NEURONS, "method": "auto"}
        settings = Settings(**ADAPTIVE | chosen | own)
    else:
        sizes = (
            settings_for(
                problem,
                own | {"preset": "accurate", "neurons": min(size, own.get("neurons", size))},
            )
            for size in RIDGE_SIZES
        )
        for settings in sizes:
            if cost_of(problem, settings).seconds() <= RIDGE_SECONDS:
                break
        settings = replace(settings, method="auto")
    stated = vars(settings) | {"preset": "auto"}
    for name, value in given.items():
        if name not in OF_AUTO and value not in (None, stated[name]):
            raise CombinationError(
                f"auto chooses its own settings, so it takes no {name}={value!r}: "
                f"only {', '.join(OF_AUTO)}"
            )
    return settings


def _checked(problem: Definition, chosen: Choice) -> Settings:
    """Return the settings with these values, and with those defaults that depend on the problem."""
    if problem.equation and not problem.elliptic:
        if chosen.get("form", "auto") == "auto":
            chosen = chosen | {"form": "residual"}
        chosen = {"activation": f"relu{max(3, least_degree(problem.equation))}"} | chosen
    # The largest inner product makes little sense among neurons of every steepness.
    if (
        chosen.get("form") == "residual"
        and chosen.get("method", "oga") == "oga"
        and chosen.get("gamma", 1) == 1
    ):
        chosen = {"selection": "gain"} | chosen
    settings = Settings(**chosen).essential()
    check_run(problem, settings)
    return settings


def _accurate(problem: Definition, given: Choice) -> Iterator[Choice]:
    """Yield the choices of the preset, the best first.

    Later ones go with more of what a user may have set.
    """
    is_rough = _is_rough(problem)
    has_hole = not is_rough and _has_gauss_rules(problem) and problem.is_singular
    is_too_small = _has_narrow_peak(problem) and given["neurons"] < NEURONS_FOR_A_PEAK
    if given.get("form") == "residual" or not (
        is_rough or has_hole or is_too_small or _has_several_solutions(problem)
    ):
        degree = max(4, 1 + least_degree(problem.equation)) if problem.equation else 4
        if given.get("dictionary") in RELU_DICTIONARIES:
            activation = f"relu{degree}"
        else:
            activation = _activation(problem)
        plain = {"form": "residual", "activation": activation}
        yield plain | {"dictionary": "adaptive", "dict_size": _dict_size(problem), "polish": POLISH}
        yield plain
    if problem.equation and problem.features.interface:
        yield {
            "activation": "relu1" if problem.box.dim == 1 else "relu2",
            "dictionary": "aligned",
            "dict_size": 1024,
        }
    if problem.box.dim > 1:
        adaptive = {"dict_size": 1024, "dictionary": "adaptive"}
        if is_rough or is_too_small:  # On smooth solutions, gain is short-sighted.
            activation = "relu2" if _is_steep_on_the_boundary(problem) else "relu3"
            yield adaptive | {"selection": "gain", "activation": activation}
        yield adaptive


def _dict_size(problem: Definition) -> int:
    dim = problem.box.dim
    # Few useful directions lie along the axes.
    if dim > 6 and (problem.domain.time or not problem.domain.is_box):
        return 4096
    return 1024 if dim > 20 or (dim > 1 and problem.wave_number > WAVY * max(1, 4 / dim)) else 256


def _has_gauss_rules(problem: Definition) -> bool:
    """Return whether there is a weak form on Gauss rules, which follow rough data and need one
    derivative less of u.
    """
    return problem.elliptic is not None and problem.box.dim <= MAX_GAUSS_DIM


def _is_rough(problem: Definition) -> bool:
    """Return whether the solution has kinks, thin layers or singular corners, for which the weak
    form is the better one.
    """
    if not _has_gauss_rules(problem):
        return False
    is_thin = min(problem.box.sides) < THIN * max(problem.box.sides)
    return (
        is_thin
        or any(problem.features.jumps)
        or (bool(problem.singular_corners) and problem.is_singular)
    )


def _is_steep_on_the_boundary(problem: Definition) -> bool:
    return any(
        peak.kind == Kind.VALUE and min(peak.widths) < NARROW for peak in problem.features.peaks
    )


def _has_narrow_peak(problem: Definition) -> bool:
    """Return whether the data have a peak on which least squares, until it resolves it, can be
    further off than u = 0.
    """
    if not _has_gauss_rules(problem) or problem.box.dim == 1 or problem.wave_number > WAVY:
        return False
    # A background makes a peak look wider.
    narrow = NARROW * (2 if problem.finest_feature < 1 else 1)
    return any(max(peak.widths) < narrow for peak in problem.features.peaks)


def _has_several_solutions(problem: Definition) -> bool:
    """Return whether the equation may have several solutions.

    If so we take the weak form, which can test their stability.
    """
    return _has_gauss_rules(problem) and not (problem.traits.linear or problem.traits.convex)


def _activation(problem: Definition) -> str:
    """Choose `sin`, which converges faster on smooth solutions, or `tanh` if the solution is steep
    in one place.
    """
    has_layers = problem.finest_feature < 1 and problem.wave_number < WAVY
    # It decays, as no wave does.
    has_layers |= bool(problem.equation) and problem.scales.settling < math.inf
    return "tanh" if has_layers or problem.samples or problem.is_singular else "sin"


def asks_for_auto(given: Mapping[str, Any]) -> bool:
    """Return whether these settings name `auto`: as the preset, or as the method of
    a stored run.
    """
    return "auto" in (given.get("preset"), given.get("method"))


def needs_auto(problem: Inspected) -> bool:
    """Return whether no ridge network can solve a problem, as for a system, or a diffusion that
    jumps where there is no weak form.
    """
    equation = problem.equation
    has_jump = equation and not problem.elliptic and problem.features.interface
    return bool(_beyond_ridges(problem) or has_jump)


def _beyond_ridges(problem: Inspected) -> str | None:
    """Say what keeps ridges from solving an equation or a fit, or return None."""
    if problem.modes:
        return "a problem of modes"
    return problem.equation.beyond_ridges if problem.equation else problem.domain.beyond_ridges
