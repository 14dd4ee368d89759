"""The time and memory of a run in the weak form.

The constants are fitted to timings on one core.
"""

from dataclasses import replace
from itertools import pairwise

from oga_ray.ridges.greedy.cost import Cost, Doubling, sizes_up_to
from oga_ray.ridges.quadrature.rules import point_count, rules_for
from oga_ray.settings import Rule


class GalerkinCost(Cost):
    """The cost of the weak form. A step is a few passes over the points, and one more for each
    candidate.
    """

    partial_sums = 1024  # One for each program that shares a candidate's points.

    def _rules(self) -> tuple[Rule, Rule]:
        return rules_for(self.problem, self.settings, self.settings.neurons)

    def step(self) -> tuple[float, float]:
        problem = self.problem
        settings = self.settings
        rule = self._rules()[0]
        dim = self.problem.box.dim
        points = point_count(problem, rule)
        work = 1.7 if problem.equation else 1.0
        channels = dim + 1 if problem.equation else 1
        if rule.cells and settings.degree is not None:
            per_neuron = 1.5e-9 * work * points / (rule.cells * rule.points)
        elif settings.degree is None:
            per_neuron = work * (4e-10 * min(points, 48.0**dim) if rule.cells else 1.2e-9 * points)
        else:
            per_neuron = 2.5e-11 * work * points * (dim + 2 + settings.degree / 2)
        if rule.cells and not problem.domain.is_box:  # The cut cells' points are scattered.
            per_neuron += 0.1 * 2.5e-11 * work * points * (dim + 4)
        if settings.method == "random-features":
            candidates = 0
        else:
            candidates = settings.dict_size + settings.reference_size
        passes = 2 if problem.traits.linear and problem.traits.convex else 6
        if settings.selection == "gain":
            passes += 4
        passes += 2 * settings.polish + 10 * settings.newton_steps
        rest = 3e-4 + passes * (4e-9 * points * channels + per_neuron * settings.neurons * 0.75)
        return candidates * (0.6 * per_neuron + 1e-7), rest

    def stages(self) -> list[Doubling]:
        search, rest = replace(self, settings=replace(self.settings, polish=0)).step()
        last = self.settings.neurons
        polish = last * (self.step()[1] - rest)
        return [
            Doubling(
                n,
                (n - m) * search,
                (n - m) * rest * (0.5 + (m + n) / (2 * last)),
                polish * (n == last),
            )
            for m, n in pairwise([0, *sizes_up_to(last)])
        ]

    def overhead(self) -> float:
        is_grid = bool(self._rules()[0].cells)
        settings = self.settings
        # Grids for a smooth activation, cut cells and the sketch each take many small operations.
        kinds = (
            is_grid and settings.degree is None,
            not self.problem.domain.is_box,
            settings.selection == "gain",
        )
        return super().overhead() + 2.5e-3 * sum(kinds) * settings.neurons

    def launches(self) -> tuple[int, int]:
        equation = self.problem.equation
        traits = self.problem.traits
        is_fixed = equation and any(
            part.condition.type == "dirichlet" for part in equation.boundary
        )
        if not traits.linear:
            operations = 140
            waits = 10
        elif traits.convex and not is_fixed:
            operations = 21
            waits = 2
        else:
            operations = 67
            waits = 3
        if not self.problem.domain.is_box:
            operations += operations // 2
        if self.settings.selection == "gain":
            operations += 120
            waits += 6
        return operations, waits

    def has_line_sums(self) -> bool:
        return bool(self._rules()[0].cells) and self.settings.degree is not None

    def arrays(self) -> float:
        problem = self.problem
        settings = self.settings
        dim = self.problem.box.dim
        if (
            settings.quadrature != "auto"
            and (count := point_count(problem, Rule.parse(settings.quadrature))) > 1e15
        ):
            return (dim + 3) * count  # Far beyond any memory, and too large for `independent_rule`.
        training, independent = (point_count(problem, rule) for rule in self._rules())
        channels = dim + 1 if problem.equation else 1
        fields = training * (3 * dim + 4 * channels + 6) + independent * (
            4 * dim + 3 * channels + 8
        )
        if problem.elliptic and not problem.elliptic.diffusion.is_scalar:
            fields += (2 * training + independent) * dim**2
        unknowns = settings.neurons * (dim + 2 if settings.polish else 1)
        return fields + (
            0 if settings.tolerance else (30 if settings.selection == "gain" else 5) * unknowns**2
        )
