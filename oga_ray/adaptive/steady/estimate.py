"""The error of a network, estimated from how its predecessors differ from it.

An earlier network's error is about its distance from the present one. Errors fall with the
residual. So that distance, times the ratio of the residuals on fresh points, estimates the present
error. All networks could share an error that the equation hardly notices, so the response to a
random residual counts too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.sample import Sample

# An earlier network is clearly worse if its residual is so many times the latest one's. In a
# stalled run, the latest networks share their error.
CLEARLY_WORSE = 2.0
LEAST_ERROR = 0.2  # The least error, as a share of the weighted residual, which has the units of u.
SAFETY = 2.0  # The factor of safety on the error that an earlier network suggests.
NOISE = 0.3  # The share of the residual that is taken to act like a random one.
# An amplification from which on all of the residual is taken to be amplified.
ILL_CONDITIONED = 1e4
# A rise of the amplification by this factor in one stage shows that it has not levelled off.
STILL_RISING = 10.0


@dataclass(frozen=True)
class Checked:
    """A network with its weighted residuals."""

    network: Expansion
    residual: float  # The residual on fresh points.
    fitted: float  # The residual on the points that it was fitted to.


@dataclass(frozen=True)
class Error:
    """Root mean squares of a network's estimated error, for each unknown."""

    inside: np.ndarray
    # About the largest change in u over its size, for one of unit norm in the residual.
    amplification: float = 0.0
    parameters: np.ndarray | float = math.inf  # The error of each unknown parameter.

    @property
    def is_sensitive(self) -> bool:
        """Whether the equation hardly notices some changes in u."""
        return self.amplification > ILL_CONDITIONED

    def amplified(self, amplification: float, network: Checked, sizes: np.ndarray) -> "Error":
        """Return this network's error once the equation is known to amplify a residual so many
        times.
        """
        if not amplification > ILL_CONDITIONED:
            return self
        inside = np.maximum(self.inside, amplification * network.residual * sizes)
        return replace(self, inside=inside, amplification=max(self.amplification, amplification))


def error_of(
    latest: Checked,
    earlier: list[Checked],
    noises: list[Expansion],
    before: float,
    inside: Sample,
    sizes: np.ndarray,
) -> Error:
    """Estimate the error of the `latest` network from the `earlier` ones.

    `noises` are the responses to random residuals of unit norm, and `before` is the largest
    amplification so far.
    """
    residual = max(latest.residual, latest.fitted / 2)
    responses = [float((inside.norm(inside(each)) / sizes).max()) for each in noises]
    response, noise = max(zip(responses, noises), key=lambda pair: pair[0])
    amplification = response * math.sqrt(len(noise))
    if residual == 0:
        return Error(0 * sizes, parameters=0.0)
    if not earlier:
        return Error(math.inf * sizes, amplification)
    # A residual that is far above the fitted one comes from a spike, which says nothing of the
    # error.
    residuals = [min(each.residual, 2 * each.fitted) for each in earlier]
    worse = [index for index, own in enumerate(residuals) if own > CLEARLY_WORSE * residual][-1:]
    share = math.sqrt(len(noise)) if amplification > ILL_CONDITIONED else NOISE
    if amplification > STILL_RISING * max(before, STILL_RISING) and before:
        share = math.sqrt(len(noise)) * amplification / before
    shapes = [noise * (share * residual)]
    for index in sorted({*worse, *range(len(earlier))[-2:]}):
        ratio = SAFETY * residual / max(residuals[index], residual / CLEARLY_WORSE)
        shapes.append((earlier[index].network + latest.network * -1.0) * ratio)
    errors = np.array([inside.norm(inside(shape)) for shape in shapes])
    least = LEAST_ERROR * residual * sizes
    of_parameters = np.abs([shape.parameters for shape in shapes]).max(0)
    return Error(np.maximum(errors.max(0), least), amplification, of_parameters)
