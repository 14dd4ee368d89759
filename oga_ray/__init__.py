"""Sweeps of the randomized orthogonal greedy algorithm on Ray.

The names below, `oga_ray.analysis`, `oga_ray.theory` and `oga_ray.sklearn` are public.
Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from oga_ray.errors import AccuracyWarning, InputError
from oga_ray.version import __version__

if TYPE_CHECKING:
    from oga_ray.api.files import load_problem
    from oga_ray.api.problem import Problem
    from oga_ray.api.records import load_network
    from oga_ray.api.result import Result
    from oga_ray.api.solving import solve
    from oga_ray.cli import run_cli
    from oga_ray.kernels.network import Network
    from oga_ray.service.cluster.session import run_sweep
    from oga_ray.service.study.optimisation import Optimum, optimise
    from oga_ray.service.study.study import Study
    from oga_ray.service.study.uncertainty import StudyResult, run_study
    from oga_ray.service.sweep.grid import Sweep

__all__ = [
    "AccuracyWarning",
    "InputError",
    "Network",
    "Optimum",
    "Problem",
    "Result",
    "Study",
    "StudyResult",
    "Sweep",
    "__version__",
    "load_network",
    "load_problem",
    "optimise",
    "run_cli",
    "run_study",
    "run_sweep",
    "solve",
]

# Loaded on first use: torch takes a second to import, and `oga --help` and the analysis need none
# of it.
_HOMES = {
    "Network": "kernels.network",
    "Optimum": "service.study.optimisation",
    "Problem": "api.problem",
    "Result": "api.result",
    "Study": "service.study.study",
    "StudyResult": "service.study.uncertainty",
    "Sweep": "service.sweep.grid",
    "load_network": "api.records",
    "load_problem": "api.files",
    "optimise": "service.study.optimisation",
    "run_cli": "cli",
    "run_study": "service.study.uncertainty",
    "run_sweep": "service.cluster.session",
    "solve": "api.solving",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "analysis", "theory"]
