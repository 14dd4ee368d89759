"""The LU factors of a polynomial with real matrices as its coefficients, at some complex rates."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from oga_ray.numerics.device import to_device, to_host
from oga_ray.numerics.team import side_by_side

LEAST_SHARED = 100  # Smaller matrices are factorised by one thread.


class HostFactors:
    """The factors of M₀ + s M₁ + s² M₂ + … for each rate s, by LAPACK."""

    def __init__(self, matrices: Sequence[Tensor], rates: np.ndarray) -> None:
        arrays = [each.numpy() for each in matrices]

        def factorised(rate: complex) -> tuple[np.ndarray, np.ndarray]:
            matrix = sum(rate**order * each for order, each in enumerate(arrays))
            return lapack.zgetrf(matrix, overwrite_a=True)[:2]

        self._factors = side_by_side(
            factorised, list(rates), may_share=len(arrays[0]) > LEAST_SHARED
        )

    def solutions(self, rights: np.ndarray) -> np.ndarray:
        """Solve for each rate, with that row of `rights`, which may be overwritten."""
        for right, factors in zip(rights, self._factors):
            right[:] = lapack.zgetrs(*factors, right)[0]
        return rights


class DeviceFactors:
    """The same factors on a GPU, where all rates are one batch."""

    def __init__(self, matrices: Sequence[Tensor], rates: np.ndarray) -> None:
        powers = to_device(rates[:, None] ** np.arange(len(matrices)))
        batch = torch.tensordot(powers, torch.stack([*matrices]).to(powers.dtype), 1)
        self._factors, self._pivots, _ = torch.linalg.lu_factor_ex(batch)

    def solutions(self, rights: np.ndarray) -> np.ndarray:
        """Solve for each rate, with that row of `rights`."""
        columns = to_device(rights[..., None])
        return to_host(torch.linalg.lu_solve(self._factors, self._pivots, columns))[..., 0]


def shifted_factors(matrices: Sequence[Tensor], rates: np.ndarray) -> HostFactors | DeviceFactors:
    """Factorise on the device that has the matrices."""
    if matrices[0].is_cpu:
        return HostFactors(matrices, rates)
    return DeviceFactors(matrices, rates)
