"""Scrambled Sobol points, and their map to the density that a problem's data call for."""

import numpy as np
import torch

from oga_ray.problem.geometry.surface import Surface
from oga_ray.problem.inspection.problem import Inspected


def sobol(count: int, dim: int, stream: int) -> np.ndarray:
    """Return points (count, dim) strictly inside the unit box.

    Different `stream`s are scrambled independently.
    """
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=int(stream))
        # The engine computes its first point in single precision, which can round it to 1.
        return engine.draw(count, dtype=torch.float64).clamp_(2.0**-31, 1 - 2.0**-31).numpy()


def crowded(
    problem: Inspected, uniform: np.ndarray, surface: Surface | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Move uniform points (count, dim) to the problem's density.

    Also return how each axis thins them out.

    On a surface, they are in its own coordinates.
    """
    moved = uniform.copy()
    spread = np.ones_like(uniform)
    distributions = problem.density
    window = surface.window.T if surface else None
    for column, axis in enumerate(surface.axes if surface else range(problem.box.dim)):
        if axis is None:  # An angle.
            assert window is not None
            first, last = window[column]
            moved[:, column] = first + (last - first) * uniform[:, column]
            spread[:, column] = last - first
        else:
            edges, levels = distributions[axis]
            first, last = (0.0, 1.0) if window is None else np.interp(window[column], edges, levels)
            own = first + (last - first) * uniform[:, column]
            moved[:, column] = np.interp(own, levels, edges)
            spread[:, column] = (last - first) * (np.diff(edges) / np.diff(levels))[
                np.searchsorted(levels, own) - 1
            ]
    return moved, spread
