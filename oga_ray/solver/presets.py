"""From what the user has set, and a preset, to all the settings of a run."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from oga_ray.errors import CombinationError
from oga_ray.features.corners import singular_corners
from oga_ray.features.scales import scales_of, wave_number
from oga_ray.features.survey import survey
from oga_ray.forms.collocation import least_degree
from oga_ray.forms.rules import MAX_GAUSS_DIM
from oga_ray.forms.scatter import THIN, finest_feature
from oga_ray.problems.problem import Definition
from oga_ray.settings import RELU_DICTIONARIES, Settings
from oga_ray.solver.checks import check_run
from oga_ray.solver.trial import is_singular

Choice = dict[str, Any]
POLISH = 200
NARROW = 0.2  # Of a side.
NEURONS_FOR_A_PEAK = 512
WAVY = 10.0  # From this wave number on, narrow zones are the crests of waves, and no layers.


def settings_for(problem: Definition, given: Mapping[str, Any]) -> Settings:
    """The checked settings. `given` holds only what the user has set, and may name a preset."""
    given = dict(given)
    choices = list(_accurate(problem, given)) if given.pop("preset", None) else []
    for choice in choices:
        try:
            return _checked(problem, choice | given)
        except CombinationError:
            continue
    return _checked(problem, given)


def _checked(problem: Definition, chosen: Choice) -> Settings:
    if problem.equation and not problem.elliptic:
        chosen = chosen | {"form": "residual"} if chosen.get("form", "auto") == "auto" else chosen
        chosen = {"activation": f"relu{max(3, least_degree(problem.equation))}"} | chosen
    # The largest inner product makes little sense among neurons of every steepness.
    if chosen.get("form") == "residual" and chosen.get("method", "oga") == "oga" and chosen.get("gamma", 1) == 1:
        chosen = {"selection": "gain"} | chosen
    settings = Settings(**chosen).essential()
    check_run(problem, settings)
    return settings


def _accurate(problem: Definition, given: Choice) -> Iterator[Choice]:
    """The best first. Later ones go with more of what a user may have set."""
    is_rough = _is_rough(problem)
    has_hole = not is_rough and _has_gauss_rules(problem) and is_singular(problem)
    is_too_small = _has_narrow_peak(problem) and given["neurons"] < NEURONS_FOR_A_PEAK
    if given.get("form") == "residual" or not (is_rough or has_hole or is_too_small or _has_several_solutions(problem)):
        degree = max(4, 1 + least_degree(problem.equation)) if problem.equation else 4
        activation = f"relu{degree}" if given.get("dictionary") in RELU_DICTIONARIES else _activation(problem)
        plain = {"form": "residual", "activation": activation}
        yield plain | {"dictionary": "adaptive", "dict_size": _dict_size(problem), "polish": POLISH}
        yield plain
    if problem.equation and survey(problem).interface:
        yield {"activation": "relu1" if problem.box.dim == 1 else "relu2", "dictionary": "aligned", "dict_size": 1024}
    if problem.box.dim > 1:
        adaptive = {"dict_size": 1024, "dictionary": "adaptive"}
        if is_rough or is_too_small:  # On smooth solutions, gain is short-sighted.
            yield adaptive | {
                "selection": "gain",
                "activation": "relu2" if _is_steep_on_the_boundary(problem) else "relu3",
            }
        yield adaptive


def _dict_size(problem: Definition) -> int:
    dim = problem.box.dim
    if dim > 6 and (problem.domain.time or not problem.domain.is_box):  # Few useful directions lie along the axes.
        return 4096
    return 1024 if dim > 20 or (dim > 1 and wave_number(problem) > WAVY * max(1, 4 / dim)) else 256


def _has_gauss_rules(problem: Definition) -> bool:
    """Then the weak form has rules that follow rough data, and it needs one derivative less of the solution."""
    return problem.elliptic is not None and problem.box.dim <= MAX_GAUSS_DIM


def _is_rough(problem: Definition) -> bool:
    if not _has_gauss_rules(problem):
        return False
    is_thin = min(problem.box.sides) < THIN * max(problem.box.sides)
    return is_thin or any(survey(problem).jumps) or (bool(singular_corners(problem)) and is_singular(problem))


def _is_steep_on_the_boundary(problem: Definition) -> bool:
    return any(peak.name.startswith("value on") for peak in survey(problem).peaks)


def _has_narrow_peak(problem: Definition) -> bool:
    """Until a network resolves one, least squares on the residual can be further off than u = 0."""
    if not _has_gauss_rules(problem) or problem.box.dim == 1 or wave_number(problem) > WAVY:
        return False
    narrow = NARROW * (2 if finest_feature(problem) < 1 else 1)  # A background makes a peak look wider.
    return any(max(peak.widths) < narrow for peak in survey(problem).peaks)


def _has_several_solutions(problem: Definition) -> bool:
    """Or may have. The weak form knows the stable ones from the unstable."""
    return _has_gauss_rules(problem) and not (problem.traits.linear or problem.traits.convex)


def _activation(problem: Definition) -> str:
    """Waves converge faster on what is smooth everywhere, but cannot be steep in one place only."""
    has_layers = finest_feature(problem) < 1 and wave_number(problem) < WAVY
    has_layers |= bool(problem.equation) and scales_of(problem).settling < math.inf  # It decays, as no wave does.
    return "tanh" if has_layers or problem.samples or is_singular(problem) else "sin"
