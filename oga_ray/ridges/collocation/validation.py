"""Whether a network has overfitted the rows of its residual form."""

import math

from oga_ray.ridges.collocation.form import ResidualForm
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.discretisation import Comparison, Reading, Validation

# A larger gap is overfitting: the residual is then over four times as large between the rows as on
# them.
GAP_LIMIT = 0.95


class ResidualValidation(Validation[ResidualForm]):
    """Measures the generalisation gap, 1 - (the training residual / the independent residual)²."""

    def read(self, training: ResidualForm, network: Approximation, against: Comparison) -> Reading:
        if not against.tests_gap:
            return Reading()
        fresh = self.form.misfit(network)
        if 0 < fresh < math.inf:
            gap = 1 - (training.misfit(network) / fresh) ** 2
        else:
            gap = float(fresh > 0)
        return Reading({"quadrature_gap": gap}, gap > GAP_LIMIT)

    def is_no_worse(self, network: Approximation, other: Approximation) -> bool:
        return self.form.misfit(network) <= self.form.misfit(other)
