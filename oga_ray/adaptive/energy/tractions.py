"""The traction that the conditions on a part of the boundary prescribe.

A condition on derivatives is a combination of tractions, however the user has written or scaled it.
One on values is met by Nitsche's method: the present traction, and a stiff spring that pulls
towards the value.
"""

from typing import NamedTuple

import numpy as np

from oga_ray.adaptive.energy.stresses import ROUNDING, NoEnergy, Sloped


class Prescribed(NamedTuple):
    """A traction (points, unknowns), and the matrices by which it falls as the unknowns rise."""

    traction: np.ndarray
    stiffness: np.ndarray
    is_held: np.ndarray  # For each unknown, whether a condition on values has it.


def prescribed(
    conditions: Sloped,
    traction: Sloped,
    jet: np.ndarray,
    normal: np.ndarray,
    springs: np.ndarray,
) -> Prescribed:
    """Return the traction with which the conditions would hold, or raise `NoEnergy`.

    `traction` is that of the present function, and `springs` has a stiffness for each point.
    """
    on_values = ~conditions.slopes[..., 1:].any((0, 2, 3))
    held = conditions.slopes[..., 0][:, on_values]
    shares, of_held = _as_combination(conditions.slopes[:, ~on_values], traction, held, normal)

    # Along the boundary, a derivative of what is held at a constant is 0, and stands for nothing.
    defects = conditions.values[:, ~on_values]
    if of_held.any():
        _check_constant(conditions.values[:, on_values], held, jet)
        defects = defects - np.einsum("mcja,mja->mc", of_held, jet[..., 1:])
    of_tractions = shares @ traction.slopes[..., 0]
    slopes = conditions.slopes[..., 0][:, ~on_values] - of_tractions
    # Near an axis of rotation, the two that cancel here grow without bound.
    slopes[np.abs(slopes) <= ROUNDING * np.abs(of_tractions)] = 0.0

    matrices = np.concatenate([shares, held], axis=1)
    misfits = np.concatenate([defects, springs[:, None] * conditions.values[:, on_values]], axis=1)
    by_values = np.concatenate([slopes, springs[:, None, None] * held], axis=1)
    lengths = np.linalg.norm(matrices, axis=2, keepdims=True).clip(1e-300)
    if not (np.abs(np.linalg.det(matrices / lengths)) > ROUNDING).all():
        raise NoEnergy
    rights = np.concatenate([misfits[..., None], by_values], axis=2)
    solved = np.linalg.solve(matrices / lengths, rights / lengths)
    return Prescribed(
        traction.values - solved[..., 0], solved[..., 1:], np.abs(held).sum((0, 1)) > 0
    )


def _as_combination(
    slopes: np.ndarray, traction: Sloped, held: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write the derivatives in some conditions as tractions, and slopes of what is `held`.

    Return the share of each traction, and the slopes by the gradient that are left for the latter.
    """
    count, unknowns, _, _ = traction.slopes.shape
    size = unknowns * normal.shape[1]
    along = np.eye(normal.shape[1]) - normal[:, None] * normal[:, :, None]
    of_tractions = traction.slopes[..., 1:].reshape(count, -1, size)
    of_held = np.einsum("mej,mab->meajb", held, along).reshape(count, -1, size)
    wanted = slopes[..., 1:].reshape(count, slopes.shape[1], size)

    stiffnesses = np.linalg.norm(of_tractions, axis=2, keepdims=True).clip(1e-300)
    of_held /= np.abs(held).max((1, 2), initial=1e-300)[:, None, None]
    basis = np.concatenate([of_tractions / stiffnesses, of_held], axis=1)
    factors = wanted @ np.linalg.pinv(basis, rcond=ROUNDING)
    sizes = np.linalg.norm(wanted, axis=2, keepdims=True)
    if not (np.abs(factors @ basis - wanted) <= 1e3 * ROUNDING * sizes).all():
        raise NoEnergy

    left = factors[..., unknowns:] @ of_held
    left[np.abs(left) <= 1e3 * ROUNDING * sizes] = 0.0
    shares = factors[..., :unknowns] / stiffnesses.transpose(0, 2, 1)
    return shares, left.reshape(slopes[..., 1:].shape)


def _check_constant(residuals: np.ndarray, held: np.ndarray, jet: np.ndarray) -> None:
    """Raise `NoEnergy` unless the conditions on values are the same at all points."""
    combinations = np.einsum("mej,mj->me", held, jet[..., 0])
    values = combinations - residuals
    sizes = np.abs(values).max(0) + np.abs(combinations).max(0)
    is_same = (np.ptp(held, axis=0) <= ROUNDING * np.abs(held).max()).all()
    if not (is_same and (np.ptp(values, axis=0) <= ROUNDING * sizes).all()):
        raise NoEnergy
