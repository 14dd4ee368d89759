"""Pseudo-transient continuation, which finds a stable solution where Newton's method finds none, or
an unstable one.

Each step solves (J + s K) δ = -F for the defect F and its Jacobian J, with a shift s that makes the
matrix stable. Near a stable solution s vanishes, and the steps are Newton's. See Kelley and Keyes,
SIAM J. Numer. Anal. 35 (1998).

K is the reference operator: the equation's, with a rising linear reaction. The identity would not
do: for neurons with a kink close to a Dirichlet face, Nitsche's form is indefinite without any
instability.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from oga_ray.ridges.greedy.update import NotConverged

# The most steps: enough to triple away from a saddle and then converge. Each costs a Jacobian.
MAX_STEPS = 80
MAX_HALVINGS = 60  # The most halvings of a step, after which it is below rounding.
# The shift, as a multiple of the most negative eigenvalue. Its mode then triples in each step.
SHIFT = 1.5
OVERSHOOT = 0.5  # How far the slope along a step may reverse. Below 1, a quadratic energy falls.
# There is no bottom if the instability grows by this factor, or the network by its square.
RUNAWAY = 1e4


def least_mode(jacobian: Tensor, reference_operator: Tensor) -> tuple[float, Tensor]:
    """Return the leftmost eigenvalue of J v = λ K v, which is negative at an unstable solution, and
    its vector v.
    """
    relative = torch.linalg.solve_ex(reference_operator, jacobian).result
    if not relative.isfinite().all():
        raise NotConverged
    values, vectors = torch.linalg.eig(relative)
    least = values.real.argmin()
    return float(values.real[least]), vectors.real[:, least]


def pseudo_transient(
    defect_at: Callable[[Tensor], Tensor],
    jacobian_at: Callable[[Tensor], Tensor],
    reference_operator: Tensor,
    scale: float,
) -> Tensor:
    """Return the change, in an orthonormal basis, that leads to a stable solution.

    `scale` is the network's size.
    """
    change = reference_operator.new_zeros(len(reference_operator))
    defect = defect_at(change)
    wildest = 0.0
    for _ in range(MAX_STEPS):
        jacobian = jacobian_at(change)
        size = scale + float(change.norm())
        eigenvalue, mode = least_mode(jacobian, reference_operator)
        wildest = wildest or RUNAWAY * min(eigenvalue, -1.0)
        if eigenvalue < wildest:
            break
        shift = 1e-9 + SHIFT * max(0.0, -eigenvalue)
        step = -torch.linalg.solve_ex(jacobian + shift * reference_operator, defect).result
        if step.norm() <= 1e-4 * size:
            if eigenvalue >= 0:
                return change + step
            step = 0.05 * size * mode * math.copysign(1, -float(defect @ mode))  # Off the saddle.
            defect = defect_at(change + step)
            change = change + step
            continue
        for _ in range(MAX_HALVINGS):
            trial = defect_at(change + step)
            if trial @ step <= OVERSHOOT * (defect @ step).abs():
                break
            step = step / 2
        else:
            break
        change = change + step
        defect = trial
        scale = scale or float(step.norm())
        if change.norm() > RUNAWAY**2 * scale:
            break
    raise NotConverged
