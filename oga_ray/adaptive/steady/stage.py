"""A network, with what is known of it."""

from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.sizes import scale_of
from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.steady.estimate import Checked, Error


@dataclass(frozen=True)
class Stage(Checked):
    """A network, and what fresh points show of it."""

    cells: Cells
    # The unknowns' sizes, to which the weighted residuals are relative. All arrays go by unknown.
    sizes: np.ndarray
    mean: np.ndarray
    variation: np.ndarray  # The root mean square of u - mean.
    outside: np.ndarray  # The root mean square of the part of u that is beyond its range.
    # What stands in for the variation of an unknown that is constant within its error.
    floor: np.ndarray
    points: int
    worst: tuple[float, ...]  # Where the residual is largest.
    error: Error
    is_settled: bool  # Whether the nonlinear iteration has converged.
    # Whether it makes the energy least. Its error then oscillates, and cancels in integrals.
    is_galerkin: bool = False
    inference: Inference | None = None  # What the observations say, if there are any.
    sensitivities: tuple[Expansion, ...] = ()  # The derivative by each unknown parameter.
    # The changes that the observations' noise may cause while the parameters are held. The squares
    # of their effects add up to a variance.
    noise: tuple[Expansion, ...] = ()

    @property
    def scale(self) -> np.ndarray:
        """What each unknown's error is measured against."""
        return scale_of(self.variation, self.error.inside, self.floor)

    @property
    def relative(self) -> float:
        """The fitted residual over the variation."""
        return self.fitted / max(float((self.variation / self.sizes).max()), 1e-300)
