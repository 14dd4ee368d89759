"""The time and memory of a run in the residual form.

The constants are fitted to timings on one core.
"""

import math
from itertools import pairwise

from oga_ray.ridges.collocation.methods import FIRST_POLISH, PATIENCE, batch_size
from oga_ray.ridges.collocation.rules import collocation_rule, measuring_rule, polish_iterations
from oga_ray.ridges.greedy.cost import Cost, Doubling, sizes_up_to
from oga_ray.settings import Rule


class CollocationCost(Cost):
    """The cost of the residual form, whose rows double with the network.

    Each doubling may be polished.
    """

    partial_sums = 200  # One for each of 8 programs and 25 vectors.

    def _rows(self, neurons: int) -> int:
        return collocation_rule(self.problem, self.settings, neurons).points

    def step(self) -> tuple[float, float]:
        _, search, rest, polish = (
            math.fsum(part) / self.settings.neurons for part in zip(*self.stages())
        )
        return search, rest + polish

    def stages(self) -> list[Doubling]:
        stages = []
        settings = self.settings
        dim = self.problem.box.dim
        last = self.settings.neurons
        for before, size in pairwise([0, *sizes_up_to(last)]):
            steps = size - before
            rows = self._rows(size)
            is_polished = size >= FIRST_POLISH * dim or size == last
            draws = steps / batch_size(settings, (before + size) // 2)
            iterations = 0
            if is_polished:
                iterations = min(
                    polish_iterations(settings, dim, size, rows), max(2 * PATIENCE, size)
                )
            iteration = 0.02 + rows * (2e-11 * (size * (dim + 1)) ** 2 + 6e-10 * size**2)
            searching = draws * settings.dict_size * rows * (5e-9 + 1e-10 * dim)
            stages.append(
                Doubling(
                    size, searching, steps * (2e-3 + 1e-9 * rows * size), iterations * iteration
                )
            )
        return stages

    def overhead(self) -> float:
        if self.problem.samples:  # Kriging, and a second fit.
            return 1.0 + self.seconds()
        # A nonlinear equation takes further factorisations, which about double the time.
        return super().overhead() + (0.0 if self.problem.traits.linear else self.seconds())

    def launches(self) -> tuple[int, int]:
        return 90, 5 if self.settings.dictionary == "adaptive" else 3

    def arrays(self) -> float:
        dim = self.problem.box.dim
        size = self.settings.neurons
        rows = self._rows(self.settings.neurons)
        # The basis is copied when it grows. A polish holds it four times, and its Jacobian twice.
        sizes = (
            n for n in sizes_up_to(size) if polish_iterations(self.settings, dim, n, self._rows(n))
        )
        polished = max(sizes, default=0)
        jacobian = self._rows(polished) * polished * (3 * dim + 8) + 3 * (polished * (dim + 1)) ** 2
        measured = 0 if self.problem.samples else measuring_rule(dim, Rule(rows)).count(dim)
        return (
            max(4 * size * (rows + size), jacobian)
            + rows * (8 * dim + 400)
            + measured * (6 * dim + 12)
        )
