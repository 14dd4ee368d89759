"""The measurements of a network's error. No other part of a run has the exact solution."""

import torch

from oga_ray.adaptive.solution import Solution
from oga_ray.numerics import clock
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.quantities import Quantity
from oga_ray.ridges.collocation.rules import measuring_rule
from oga_ray.ridges.estimates import Estimator, estimator_for
from oga_ray.ridges.estimates.estimate import Estimate
from oga_ray.ridges.galerkin.assembly import assemble
from oga_ray.ridges.galerkin.form import WeakForm
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Form, FormKey, Role
from oga_ray.ridges.quadrature.measures import held_samples
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM
from oga_ray.settings import Rule
from oga_ray.solution.assessment.consistency import pointwise_inconsistency, weak_inconsistency
from oga_ray.solution.assessment.reference import ReferenceSolution, cell_errors, exact_fields

# The largest defect of a true `exact`. It is above the quadrature error where the data jump.
INCONSISTENCY_LIMIT = 0.02
# The points on which `exact` is checked beyond 3D: enough for an inconsistency of a percent.
CHECKED_POINTS = 1 << 12


class Assessor:
    """Compares with `exact` and estimates errors for one problem.

    It keeps its large arrays from run to run.
    """

    def __init__(
        self,
        problem: Inspected,
        exact: tuple[Field, ...] = (),
        has_gradient: bool = False,
        quantities: tuple[Quantity, ...] = (),
    ) -> None:
        """Keep the problem, and the `exact` function of each unknown if they are known."""
        self.quantities = quantities
        self._problem = problem
        self._exacts = exact
        self._has_gradient = has_gradient
        self._exact = exact[0] if exact else None  # Ridges have one unknown.
        self._reference: tuple[FormKey[Form], ReferenceSolution] | None = None
        self._estimator: tuple[tuple[int, bool], Estimator] | None = None

    def errors(self, network: Approximation, independent: Form) -> dict[str, float]:
        """Return the history's columns that compare with `exact` or the held-out samples, if there
        is either.
        """
        reference = self._reference_on(independent)
        return reference.errors(network) if reference else {}

    def errors_of(self, solution: Solution) -> list[dict[str, float]]:
        """Return the errors against `exact` for each unknown of an adaptive run.

        They are measured on points in its cells that have taken part in no choice.
        """
        known = enumerate(self._exacts if solution.end == 1 else ())
        return [
            cell_errors(self._problem, exact, self._has_gradient, solution, j) for j, exact in known
        ]

    def estimate(self, network: Approximation, independent: Form, neurons: int) -> Estimate:
        """Return an equation's error, from its data alone.

        The estimator is made for networks of up to so many `neurons`.
        """
        key = neurons if self._problem.box.dim <= MAX_GAUSS_DIM else 0, independent.is_pointwise
        # Beyond 3D, one serves every size.
        if self._estimator is None or self._estimator[0] != key:
            with clock.setting_up():
                self._estimator = key, estimator_for(self._problem, *key)
        network = network.to(torch.device("cpu"))
        return self._estimator[1]((network.activation, network.neurons, network.coefficients))

    def check_exact(self, independent: Form) -> list[str]:
        """Return a warning if `exact` does not solve the stated equation."""
        if self._exact and self._problem.equation:
            defect = self._defect(self._exact, independent)
        else:
            defect = 0.0
        if defect > INCONSISTENCY_LIMIT:
            return [
                f"`exact` does not solve the stated problem (relative defect {defect:.2g}), "
                "so the errors do not "
                "measure the solver: "
                "check the source, the outward normals and the flux across jumps"
            ]
        return []

    def _defect(self, exact: Field, form: Form) -> float:
        """Measure how far `exact` is from solving the problem.

        That is in the weak sense where it can be had, as that alone sees a kink in `exact`.
        """
        problem = self._problem
        dim = form.dim
        # Beyond 3D, the rules of a domain that is no box are too rough to tell.
        if not (problem.is_plain or (problem.elliptic and dim <= MAX_GAUSS_DIM)):
            return pointwise_inconsistency(problem, exact)
        if isinstance(form, WeakForm) and (reference := self._reference_on(form)):
            return weak_inconsistency(problem, exact, form, reference.fields)
        rule = Rule(CHECKED_POINTS) if dim > MAX_GAUSS_DIM else measuring_rule(dim, form.key.rule)
        weak = assemble(problem, rule, form.device, Role.INDEPENDENT)
        fields = exact_fields(problem, exact, True, *weak.measuring_points(problem))
        return weak_inconsistency(problem, exact, weak, fields)

    def _reference_on(self, form: Form) -> ReferenceSolution | None:
        problem = self._problem
        exact = self._exact
        if (exact or problem.samples) and (
            self._reference is None or self._reference[0] != form.measuring_key
        ):
            self._reference = None  # Free the old arrays first.
            if exact:
                points, weights = form.measuring_points(problem)
                fields = exact_fields(problem, exact, self._has_gradient, points, weights)
            else:
                points, weights, values = held_samples(problem, form.device, independent=True)
                fields = values[None]
            self._reference = (
                form.measuring_key,
                ReferenceSolution(problem, points, weights, fields),
            )
        return self._reference[1] if self._reference else None
