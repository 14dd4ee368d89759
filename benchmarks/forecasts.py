"""The time that `--dry-run` expects, beside the time that a run takes on one core."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch

import oga_ray as oga
from benchmarks.timing import on_threads
from oga_ray.service.sweep.grid import plan

ACCURATE = {"preset": "accurate"}
AUTO = {"tolerance": 1e-3}
AUTO_EXAMPLES = (
    "burgers",
    "cavity",
    "clamped_plate",
    "l_shape",
    "plate_with_hole",
    "quench",
    "radiating_disc",
    "string",
)
RUNS: list[
    tuple[str, int | None, int | None, dict[str, Any]]
] = [  # The models were fitted on others.
    ("sines", 2, 256, {"activation": "relu2", "dict_size": 4096}),
    ("cosines", 5, 128, {}),
    ("gaussian", 3, 64, {"activation": "sigmoid"}),
    ("neumann-cosines", 2, 256, {}),
    ("neumann-gaussian", 6, 96, {"activation": "relu4"}),
    ("poisson-boltzmann", 3, 64, {}),
    ("examples/buried_pipe.toml", None, 96, {}),
    ("examples/two_materials.toml", None, 96, {"selection": "gain"}),
    ("gabor", None, 32, {"polish": 10}),
    ("convection", 3, 256, {"form": "residual"}),
    ("neumann-gaussian", 6, 48, ACCURATE),
    ("gaussian", 2, 32, ACCURATE),
    ("examples/radiating_disc.toml", None, 32, ACCURATE),
    ("examples/clamped_plate.toml", None, 48, ACCURATE),
    *((f"examples/{name}.toml", None, None, AUTO) for name in AUTO_EXAMPLES),
]


def against_the_clock(device: torch.device) -> Iterator[str]:
    for name, dim, neurons, settings in RUNS:
        problem = oga.load_problem(name, dim)
        (task,) = plan([oga.Sweep(problem, neurons, **settings)]).tasks
        with on_threads(1), warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
            seconds = oga.solve(problem, neurons, device="cpu", **settings).history.seconds.iloc[-1]
        yield (
            f"{task.label}: "
            f"{seconds:.1f} s, {seconds / task.expected_seconds:.2f} times the forecast"
        )
