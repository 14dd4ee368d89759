"""Systems and ODEs with only a tolerance, and what each further unknown costs."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import torch

import oga_ray as oga
from benchmarks.auto import SEEDS, rows_for
from benchmarks.scaling import peak_bytes
from benchmarks.system_cases import LONG, QUICK
from benchmarks.timing import timed


def quick(device: torch.device) -> Iterator[str]:
    return rows_for(QUICK, SEEDS, device)


def long(device: torch.device) -> Iterator[str]:
    return rows_for(LONG, SEEDS, device)


def _species(count: int, device: torch.device) -> tuple[float, float, int]:
    """Return the seconds, the rise of the peak memory in MB, and the neurons, for a ring of species
    that feed each other.
    """
    names = [f"c{index}" for index in range(count)]
    problem = oga.Problem(
        [[0, 1], [0, 1]],
        unknowns=names,
        exact={
            name: f"exp(sin(3*x + {index})*cos(2*y - {index}))" for index, name in enumerate(names)
        },
        residual=[
            f"laplace({name}) - 6*{name} + 5*{names[index - 1]}" for index, name in enumerate(names)
        ],
        boundary={"default": "dirichlet"},
    )
    oga.solve(oga.Problem([[0, 1]], target="x"), device=device)  # Loads the kernels.
    before = peak_bytes("cpu")
    seconds, result = timed(lambda: oga.solve(problem, tolerance=1e-6, device=device))
    return seconds, (peak_bytes("cpu") - before) / 1e6, result.history.n.iloc[-1]


def by_size(device: torch.device) -> Iterator[str]:
    """Solve each size in a process of its own, whose peak memory is then its own."""
    alone = None
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for count in (1, 2, 4, 8):
            seconds, memory, neurons = pool.submit(_species, count, device).result()
            alone = alone or seconds
            yield (
                f"{count} unknown(s): {neurons} neurons, "
                f"{seconds:.1f} s (×{seconds / alone:.1f}), {memory:.0f} MB"
            )
