"""Our times beside those in the output of the paper's notebooks.

That is a comparison across machines.
"""

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.releases import LAST_RELEASE, NOW, solve_in_slices
from benchmarks.timing import timed_solve

# problem, dim, activation, n, N, quadrature, dictionary, and their seconds on a GPU
FITS = [
    ("sines", 3, "relu1", 512, 256, "gauss:25x3", "angles", 19.6),
    ("sines", 3, "relu1", 512, 1024, "gauss:25x3", "angles", 26.1),
    ("sines", 4, "relu1", 512, 256, "sobol:524288", "angles", 18.8),
    ("sines", 4, "relu4", 512, 16384, "sobol:524288", "grid", 232),
    ("gaussian", 10, "relu4", 512, 2048, "sobol:1048576", "angles", 99.3),
]
EQUATIONS = [
    ("neumann-gaussian", 4, "relu4", 512, 1024, "sobol:500000", "angles", 169),
    ("poisson-boltzmann", 1, "relu3", 256, 256, "gauss:16384x3", "angles", 35.2),
    ("poisson-boltzmann", 2, "relu3", 512, 512, "gauss:600x2", "angles", 819),
    ("poisson-boltzmann", 3, "relu3", 1024, 512, "gauss:50x2", "angles", 1568),
    ("convection", 3, "relu3", 512, 512, "gauss:50x3", "angles", 3593),
    ("convection", 3, "tanh", 512, 512, "gauss:50x3", "normal", 4421),
]


def _compare(rows: list[Any], device: torch.device) -> Iterator[str]:
    for name, dim, activation, neurons, size, rule, dictionary, theirs in rows:
        settings = {
            "activation": activation,
            "dict_size": size,
            "quadrature": rule,
            "dictionary": dictionary,
        }
        ours, result = timed_solve(name, dim, neurons, device=device, **settings)
        yield (
            f"{dim}D {name} {activation} {dictionary} N = {size} n = {neurons}: ours {ours:.1f} s "
            f"(error {result.history.l2_error.iloc[-1]:.2e}), "
            f"theirs {theirs} s: {theirs / ours:.1f} times"
        )


def _arguments(row: tuple[Any, ...], device: torch.device, neurons: int | None = None) -> str:
    name, dim, activation, own, size, rule, dictionary, _ = row
    settings = {
        "activation": activation,
        "dict_size": size,
        "quadrature": rule,
        "dictionary": dictionary,
    }
    return f"oga.load_problem({name!r}, {dim}), {neurons or own}, device='{device}', **{settings}"


def slowest_rows(device: torch.device) -> Iterator[str]:
    """Time the 10D fit and the 4D Neumann problem beside the last release."""
    for row in (FITS[-1], EQUATIONS[0]):
        now, before = solve_in_slices(
            [NOW, LAST_RELEASE], _arguments(row, device, neurons=4), _arguments(row, device)
        )
        yield (
            f"{row[1]}D {row[0]}: {now.seconds:.0f} s, "
            f"{before.seconds / now.seconds:.2f} times as fast as "
            f"{LAST_RELEASE}, "
            f"with {'the same' if now.neurons == before.neurons else 'other'} neurons"
        )


def fits(device: torch.device) -> Iterator[str]:
    return _compare(FITS, device)


def equations(device: torch.device) -> Iterator[str]:
    return _compare(EQUATIONS, device)
