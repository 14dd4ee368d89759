"""Least-squares collocation as a `Discretisation`. Users know it as the residual form."""

import itertools

from oga_ray.kernels.activations import activation_named
from oga_ray.problem.statement.equation import Equation
from oga_ray.ridges.collocation.assembly import collocate
from oga_ray.ridges.collocation.cost import CollocationCost
from oga_ray.ridges.collocation.form import ResidualForm
from oga_ray.ridges.collocation.gauss_newton import GaussNewton
from oga_ray.ridges.collocation.methods import BatchSelection, Collocated
from oga_ray.ridges.collocation.projection import LeastSquares
from oga_ray.ridges.collocation.rules import collocation_rule
from oga_ray.ridges.collocation.validation import ResidualValidation
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.candidates import Candidates, dictionary_for
from oga_ray.ridges.greedy.discretisation import Discretisation
from oga_ray.ridges.greedy.form import FormKey, Role
from oga_ray.ridges.greedy.methods import WITHOUT_POLISH, Greedy
from oga_ray.ridges.greedy.selection import Selection
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.ridges.quadrature.rules import sample_rules

# The neurons for which the first rows are drawn: a basis costs rows × neurons² to build.
FIRST_ROWS = 16


class Collocation(Discretisation[ResidualForm]):
    """Finds the u in the neurons' span that minimises Σ ωⱼ² (Lⱼ u(xⱼ) - fⱼ)².

    Each term is a row: the equation or one of its conditions at a scattered point. `assembly`
    chooses the points and the weights ω. `projection` solves a linear problem by QR, and
    `gauss_newton` a nonlinear one.
    """

    keeps_points = False

    def conflict(self) -> str | None:
        problem = self.problem
        degree = self.settings.degree
        if problem.equation is None:
            return None
        if degree is not None and degree < (least := least_degree(problem.equation)):
            order = {2: "first", 3: "second", 4: "third", 5: "fourth"}.get(least, "higher")
            lack = f"continuous {order} derivatives, which relu{degree} lacks"
            return f"the residual form needs {lack}: use relu{least} or tanh"
        if interface := problem.features.interface:
            place = problem.box.place(interface.point)
            return (
                f"the diffusion of {problem.name} jumps at {place}, "
                'which only the weak form and preset="auto" can see'
            )
        if not problem.has_smooth_diffusion:
            return (
                "the residual form needs the diffusion's gradient: "
                f"write that of {problem.name} in torch operations"
            )
        return None

    def keys(
        self, neurons: int, refinements: int, role: Role
    ) -> tuple[FormKey[ResidualForm], FormKey[ResidualForm]]:
        rule = collocation_rule(self.problem, self.settings, neurons, refinements)
        independent = sample_rules(self.problem.samples)[1] if self.problem.samples else rule
        return FormKey(collocate, rule, role), FormKey(collocate, independent, Role.INDEPENDENT)

    def method(
        self, form: ResidualForm, workspace: Workspace
    ) -> Greedy[ResidualForm, LeastSquares]:
        settings = self.settings
        zero = Approximation.zero(form, activation_named(self.settings.activation))
        update = (LeastSquares if self.problem.traits.linear else GaussNewton)(
            form, zero.neurons, zero
        )
        candidates = Candidates(
            dictionary_for(self.problem, settings, distinct=False), ResidualForm.squared_residual
        )
        selection = Selection[LeastSquares](settings)
        if settings.selection == "gain":
            selection = BatchSelection(settings)
        return WITHOUT_POLISH.get(settings.method, Collocated)(update, candidates, selection)

    def validation(self, independent: ResidualForm) -> ResidualValidation:
        return ResidualValidation(independent)

    def cost(self) -> CollocationCost:
        return CollocationCost(self.problem, self.settings)

    def warm_up(self, form: ResidualForm, probe: Approximation) -> None:
        probe.residual(form)

    def first_size(self) -> int:
        if self.settings.method == "oga":
            return min(self.settings.neurons, FIRST_ROWS)
        return super().first_size()

    def starts_linear(self) -> bool:
        traits = self.problem.traits
        # Least squares has local minima. Steps in time get round them, if there is a stable
        # solution to go to.
        marches = traits.has_barriers and not traits.convex
        # Without a weak form, the start is the equation linearised at its data.
        return traits.has_guess or marches or not (self.problem.elliptic or traits.linear)


def least_degree(equation: Equation) -> int:
    """Return the least degree of a ReLU for which all derivatives in the equation and its
    conditions are continuous.
    """
    operators = itertools.chain([equation.operator], *equation.operators.values())
    return 1 + max(1, *(operator.terms[-1].order for operator in operators))
