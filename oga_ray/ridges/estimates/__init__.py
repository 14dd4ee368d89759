"""An equation's error, estimated from its data alone.

The error e of a network solves the linearised equation with the network's residual as its source.
That is solved in a space that owes nothing to the network, so a run that stalls cannot look
converged. All of it is small, and runs on the CPU.
"""

from collections.abc import Callable

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.estimates.box_mesh import BoxMesh
from oga_ray.ridges.estimates.constants import ConstantCheck
from oga_ray.ridges.estimates.cut_mesh import CutMesh
from oga_ray.ridges.estimates.estimate import Estimate
from oga_ray.ridges.estimates.modes import ModeEstimator
from oga_ray.ridges.estimates.pointwise import Network
from oga_ray.ridges.estimates.waves import WaveEstimator
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM

Estimator = Callable[[Network], Estimate]


def estimator_for(problem: Inspected, neurons: int, is_smooth: bool = False) -> Estimator:
    """Make the estimator for networks of up to so many neurons.

    `is_smooth` says that they have a small pointwise residual.
    """
    estimator = _by_kind(problem, neurons, is_smooth)
    checked = ConstantCheck(problem)
    return lambda network: checked(estimator(network))


def _by_kind(problem: Inspected, neurons: int, is_smooth: bool) -> Estimator:
    if not problem.elliptic or problem.box.dim > MAX_GAUSS_DIM:
        return ModeEstimator(problem) if problem.is_plain else WaveEstimator(problem, neurons)
    mesh = BoxMesh if problem.is_plain else CutMesh
    for fineness in (1, 2, 4):
        estimator = mesh(problem, neurons, fineness)
        if not estimator.is_resonant:
            break
    return estimator.of_smooth if is_smooth else estimator
