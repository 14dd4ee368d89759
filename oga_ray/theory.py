"""The paper's theorems as functions, for ReLU^degree networks on the unit box."""

import math

from oga_ray.errors import InputError
from oga_ray.settings import whole_number

__all__ = ["grid_dictionary_size", "optimal_order", "random_dictionary_size"]


def optimal_order(degree: int, norm: int, dim: int) -> float:
    """Return p in the optimal rate n^-p, for the error in H^norm: 1/2 + (2 (degree - norm) + 1) /
    (2 dim).
    """
    whole_number("dim", dim, 1)
    whole_number("degree", degree, whole_number("norm", norm, 0))
    return 0.5 + (2 * (degree - norm) + 1) / (2 * dim)


def _inverse_radius(
    neurons: int, degree: int, dim: int, gamma: float, constant: float, condition: float
) -> float:
    """Return 1 / ε, where a candidate within ε of the best parameters achieves `gamma`."""
    whole_number("neurons", neurons, 1)
    whole_number("degree", degree, 1)
    whole_number("dim", dim, 1)
    if not (0 < gamma < 1 and constant > 0 and condition >= 1):
        raise InputError("the theorems need 0 < gamma < 1, constant > 0 and condition >= 1")
    lipschitz = degree * (2 * math.sqrt(dim)) ** (degree - 1) * math.sqrt(dim / 3 + 1)
    rate = neurons ** optimal_order(degree, 0, dim)
    return gamma / (1 - gamma) * lipschitz / (2 * constant) * math.sqrt(condition) * rate


def _parameter_volume(dim: int) -> float:
    return 2 * math.pi ** (dim - 1) * 2 * math.sqrt(dim)


def grid_dictionary_size(
    neurons: int,
    degree: int,
    dim: int,
    *,
    gamma: float,
    constant: float,
    condition: float = 1.0,
    distortion: float = 1.0,
) -> int:
    """Return a size at which a fixed grid is proved to keep the optimal L² order for `neurons`
    steps.

    `constant` is the unknown C of the entropy bound, `condition` the energy's L / μ, and
    `distortion` the δ ≥ 1 by which a cell's diagonal exceeds that of a cube of the same volume.
    """
    per_length = (
        _inverse_radius(neurons, degree, dim, gamma, constant, condition)
        * distortion
        * math.sqrt(dim)
        / 2
    )
    return max(1, math.ceil(_parameter_volume(dim) * per_length**dim))


def random_dictionary_size(
    neurons: int,
    degree: int,
    dim: int,
    *,
    gamma: float,
    constant: float,
    condition: float = 1.0,
    failure_probability: float = 0.01,
) -> int:
    """Return a size at which a dictionary that is drawn anew at each step is proved to keep the
    optimal L² order, except with `failure_probability`.
    """
    if not 0 < failure_probability < 1:
        raise InputError(f"failure_probability must lie between 0 and 1, not {failure_probability}")
    inverse_radius = _inverse_radius(neurons, degree, dim, gamma, constant, condition)
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    balls = _parameter_volume(dim) / unit_ball * inverse_radius**dim
    return max(1, math.ceil((balls - 0.5) * math.log(neurons / failure_probability)))
