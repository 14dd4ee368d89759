"""Modes on cells by least energy, for a symmetric equation of second order."""

from dataclasses import replace

import numpy as np

from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.energy.penalties import penalised_norms, penalty_shares
from oga_ray.adaptive.energy.rule import WeakRule
from oga_ray.adaptive.energy.stresses import Stresses
from oga_ray.adaptive.modes.aim import Aim
from oga_ray.adaptive.modes.on_cells import CellSpace
from oga_ray.adaptive.modes.pencil import Eigenpairs, Pencil
from oga_ray.adaptive.modes.ritz import RitzForm, rayleigh_ritz, ritz_pencil
from oga_ray.adaptive.rows.blocks import GAUSS_POINTS
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.inspection.problem import Inspected

STRICTER = 10.0  # The penalty of a neuron that the cells miss, over that in a steady problem.


class RitzSpace(CellSpace):
    """Its eigenvalues are real, have about twice the digits of the modes, and see soft ones.

    It raises `NoEnergy` for a problem that has none.
    """

    POWER = 1.5
    POINTS_PER_NEURON = 35

    def __init__(
        self, problem: Inspected, aim: Aim, tolerance: float, random: np.random.Generator
    ) -> None:
        super().__init__(problem, aim, tolerance, random)
        self._stresses = Stresses.with_signs(problem, 0 * self._sizes)
        self._side = self._form(0).side
        assert problem.modes is not None
        if problem.modes.near is None:
            self.aim = replace(aim, side=self._side, centre=aim.centre * abs(self._side))

    def _form(self, more: int) -> RitzForm:
        order = GAUSS_POINTS[self.problem.box.dim - 1] + self._more + more
        rule = WeakRule(self.view, self._stresses.terms, self.cells, order)
        return RitzForm(self._stresses, rule, self.aim.unit)

    def pencil(self, neurons: Neurons, known: np.ndarray) -> Pencil:
        form = self._form(0)
        matrices = form.matrices(neurons)
        shares = penalty_shares(self.view, self.cells, neurons, STRICTER)
        self.points = form.size
        self.work += form.work + 10.0 * len(neurons) ** 3

        def penalties(norms: np.ndarray) -> np.ndarray:
            return shares * penalised_norms(norms, neurons)

        return ritz_pencil(matrices, self._side, self.aim.unit, penalties)

    def _new_survey(self) -> Survey:
        survey = super()._new_survey()
        survey.weigh_as_energy(1.0)
        return survey

    def _on_rule(self, neurons: Neurons, pairs: Eigenpairs, more: int) -> Eigenpairs:
        form = self._form(more)
        found = rayleigh_ritz(form.matrices(neurons, pairs.vectors), self._side)
        self.work += form.work
        return Eigenpairs(found.values, pairs.vectors @ found.vectors)
