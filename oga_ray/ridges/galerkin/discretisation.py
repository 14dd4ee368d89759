"""Galerkin's method as a `Discretisation`. Users know it as the weak form."""

from functools import partial
from typing import Any

import numpy as np

from oga_ray.kernels.activations import activation_named
from oga_ray.ridges.collocation.assembly import collocate
from oga_ray.ridges.galerkin.assembly import assemble
from oga_ray.ridges.galerkin.basis import Span
from oga_ray.ridges.galerkin.cost import GalerkinCost
from oga_ray.ridges.galerkin.expansion import UnprojectedUpdate
from oga_ray.ridges.galerkin.form import WeakForm
from oga_ray.ridges.galerkin.methods import Orthogonal, WeakSelection
from oga_ray.ridges.galerkin.newton import Newton
from oga_ray.ridges.galerkin.projection import GalerkinProjection
from oga_ray.ridges.galerkin.validation import WeakValidation
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.candidates import Candidates, dictionary_for
from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import FormKey, Role
from oga_ray.ridges.greedy.methods import WITHOUT_POLISH, Greedy
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.ridges.quadrature.rules import rules_for
from oga_ray.settings import Rule

# A refinement up to so many points takes seconds, so it is tried without question.
CHEAP_POINTS = 1 << 18
EXPANSIONS = "relaxed", "pure"  # The methods that never project.
# The key of the few rows that show an adaptive dictionary where the residual is large.
INDICATOR = FormKey(collocate, Rule(2048), Role.INDICATOR)


class Galerkin(Discretisation[WeakForm]):
    """Finds u in the neurons' span with ∫ A∇u·∇v + (b·∇u + c(x, u) - f) v + boundary terms = 0 for
    every v in it.

    For a fit, the equations are ∫ (u - f) v = 0. The integrals are those of a fixed quadrature,
    which `assembly` turns into a `WeakForm`. `projection` solves the equations when they are
    linear, and `newton` when they are not.
    """

    keeps_points = True

    def conflict(self) -> str | None:
        problem = self.problem
        settings = self.settings
        equation = self.problem.equation
        if equation and (cause := equation.lacks_weak_form):
            return f"there is no weak form for {cause}: {problem.name} needs the form residual"
        if equation and settings.degree == 1 and (settings.polish or settings.newton_steps):
            return (
                "on an equation, polish and newton_steps need two derivatives: use relu2 or higher"
            )
        minimiser = "polish" if settings.polish else settings.method
        if (settings.polish or settings.method in EXPANSIONS) and not problem.traits.convex:
            return f"{minimiser} needs an energy to minimise, and {problem.name} has none"
        return None

    def keys(
        self, neurons: int, refinements: int, role: Role
    ) -> tuple[FormKey[WeakForm], FormKey[WeakForm]]:
        training, independent = rules_for(self.problem, self.settings, neurons, refinements)
        return FormKey(assemble, training, role), FormKey(assemble, independent, Role.INDEPENDENT)

    def method(self, form: WeakForm, workspace: Workspace) -> Greedy[WeakForm, Any]:
        settings = self.settings
        activation = activation_named(self.settings.activation)
        candidates = Candidates(
            dictionary_for(self.problem, settings, distinct=True), partial(_indicator, workspace)
        )
        if settings.method in EXPANSIONS:
            return Greedy(
                UnprojectedUpdate(form, activation, settings), candidates, WeakSelection(settings)
            )
        update = (GalerkinProjection if self.problem.traits.linear else Newton)(form, activation)
        return WITHOUT_POLISH.get(settings.method, Orthogonal)(
            update, candidates, WeakSelection(settings)
        )

    def validation(self, independent: WeakForm) -> WeakValidation:
        return WeakValidation(independent)

    def cost(self) -> GalerkinCost:
        return GalerkinCost(self.problem, self.settings)

    def warm_up(self, form: WeakForm, probe: Approximation) -> None:
        most = max(self.settings.dict_size, self.settings.neurons)
        form.pair(probe.activation, probe.neurons, probe.residual(form), form.is_fit, most)
        form.evaluate(probe, "current")
        Span(form, probe.activation, probe.neurons[:0]).direction(probe.neurons)

    def is_worth_refining(self, finer: Rule, is_harmed: bool, has_helped: bool) -> bool:
        return finer.count(self.problem.box.dim) <= CHEAP_POINTS or (is_harmed and has_helped)


def _indicator(
    workspace: Workspace, form: WeakForm, network: Approximation
) -> tuple[np.ndarray, np.ndarray]:
    """Return points and squares of the pointwise residual, as a weak residual has no values at
    points.

    It may ignore jumps.
    """
    rows = workspace.form(INDICATOR)
    places, squares = rows.squared_residual(network)
    # Nitsche's form is indefinite for kinks that only just enter the box, so no anchor lies on the
    # boundary.
    inside = squares[: rows.blocks[0].rows.count]
    return places, inside + inside.mean()  # Half of the anchors lie anywhere.
