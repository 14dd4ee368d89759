"""Whether a network has overfitted the quadrature of its weak form."""

import math

from oga_ray.ridges.galerkin.form import WeakForm
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.discretisation import Comparison, Reading, Validation
from oga_ray.ridges.greedy.intercept import is_intercept

# A larger gap is overfitting. It is low, as the gap grows quickly with n, and a run should notice
# it before its error suffers.
GAP_LIMIT = 0.05
# The smallest network that is compared with its half. Smaller ones can stand still for a doubling.
LEAST_SIZE_TO_COMPARE = 16
# A run has converged when a doubling changes u by this share in the energy norm. The L² error is
# then near the square root of rounding.
CONVERGED = 1e-5


class WeakValidation(Validation[WeakForm]):
    """Compares the two quadratures on δ, the change of the network over its last doubling.

    The generalisation gap is (⟨r, δ⟩ on the independent points - ⟨r, δ⟩ on the training points) /
    ‖δ‖².
    """

    def read(self, training: WeakForm, network: Approximation, against: Comparison) -> Reading:
        reading = Reading()
        half = against.half
        if training.traits.convex:
            fields = training.evaluate(network, "current")
            reading.row["energy"] = training.energy_change(fields, fields, nodes=12)
        if not (
            half
            and len(network) >= LEAST_SIZE_TO_COMPARE
            and (against.tests_gap or not training.is_fit)
        ):
            return reading
        fields, change = self.form.change(network, half)
        if not training.is_fit:
            reading.row["indicator"] = math.sqrt(float(change[0][0].square() @ self.form.weights))
        if not against.tests_gap:
            return reading
        # The residual applied to the change δ should be the same here as on the training points.
        # The difference, over ‖δ‖², is the share of the last doubling's progress that fitted the
        # quadrature.
        size = self.form.norm_squared(change)
        whole = self.form.norm_squared(fields)
        if is_intercept(network.neurons[:1]):
            varying = self.form.variation_squared(fields)
        else:
            varying = whole
        reading.has_converged = size < CONVERGED**2 * varying
        if size > 1e-22 * whole:  # A smaller change is rounding.
            # A stalled fit makes next to no progress, and then its error is the fairer scale.
            scale = max(size, against.l2_error**2) if training.is_fit else size
            if against.nested:
                trained = 0.0
            else:
                trained = float(training.slope(*training.change(network, half)))
            gap = (float(self.form.slope(fields, change)) - trained) / scale
            # Rules that do not resolve an equation's data disagree in either direction.
            reading.row["quadrature_gap"] = gap if training.is_fit else abs(gap)
            reading.overfits = reading.row["quadrature_gap"] > GAP_LIMIT
        return reading

    def is_no_worse(self, network: Approximation, other: Approximation) -> bool:
        return not self.form.traits.convex or self.form.energy_difference(network, other) <= 0
