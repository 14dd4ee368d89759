"""Networks on consecutive windows, which together are one function, with its estimated error."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from oga_ray.adaptive.blocks import Sampler
from oga_ray.adaptive.estimate import Sample
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.growth import Stage
from oga_ray.adaptive.window import Window
from oga_ray.estimates.estimate import share
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network, general_network

CONSTANT = 1e-11  # A smaller variation, relative to the mean, is rounding.
RELIABLE = 0.1


@dataclass(frozen=True)
class Piece:
    """A window with its network. Its `error` is a root mean square, and includes what it has inherited."""

    window: Window
    stage: Stage
    error: float

    def sample(self, seed: int) -> Sample:
        """Points in its cells."""
        return Sampler(self.window, self.stage.cells, np.random.default_rng(seed)).inside()


@dataclass(frozen=True)
class Solution:
    """Its sizes are root mean squares over the whole domain, in which times without a piece count as 0."""

    pieces: tuple[Piece, ...]

    def __len__(self) -> int:
        return sum(len(piece.stage.network) for piece in self.pieces)

    @property
    def end(self) -> float:
        """1 if it is complete."""
        return self.pieces[-1].window.end if self.pieces else 0.0

    def overall(self, values: list[float]) -> float:
        """From a root mean square on each piece."""
        return math.hypot(*(math.sqrt(piece.window.length) * value for piece, value in zip(self.pieces, values)))

    @property
    def mean(self) -> float:
        return math.fsum(piece.window.length * piece.stage.mean for piece in self.pieces) / (self.end or 1.0)

    @property
    def variation(self) -> float:
        mean = self.mean
        return self.overall([math.hypot(piece.stage.variation, piece.stage.mean - mean) for piece in self.pieces])

    @property
    def norm(self) -> float:
        is_centred = self.pieces and self.pieces[0].window.problem.traits.has_null_space
        return self.variation if is_centred else math.hypot(self.variation, self.mean * math.sqrt(self.end))

    @property
    def error(self) -> float:
        return self.overall([piece.error for piece in self.pieces]) if self.end == 1 else math.inf

    @property
    def centred(self) -> float:
        """The error over the variation, or over the norm if u is constant."""
        return share(self.error, self.variation if self.variation > CONSTANT * abs(self.mean) else self.norm)

    def with_errors_times(self, factor: float) -> "Solution":
        return Solution(tuple(replace(piece, error=factor * piece.error) for piece in self.pieces))

    def reliable(self) -> "Solution":
        """Up to the first piece whose error is a large share of the variation so far."""
        sizes = np.maximum.accumulate([piece.stage.variation for piece in self.pieces] or [0.0])
        lost = (index for index, piece in enumerate(self.pieces) if piece.error > RELIABLE * sizes[index])
        return self if (index := next(lost, None)) is None else Solution(self.pieces[:index])

    def distance(self, other: "Solution") -> float:
        """From another complete one."""
        ends, distances = [piece.window.end for piece in other.pieces], []
        for piece in self.pieces:
            sample = piece.sample(0)
            points, values = sample.sites.points, sample(piece.stage.network)
            which = np.searchsorted(ends, points[:, -1]).clip(max=len(ends) - 1)
            for index in np.unique(which):
                values[which == index] -= other.pieces[index].stage.network(piece.window.sites(points[which == index]))[
                    0
                ]
            distances.append(sample.norm(values))
        return self.overall(distances)

    def _exact_mean(self) -> float:
        """By a fine Gauss rule. That of the stages is on random points, and has two or three digits."""
        total = 0.0
        for piece in self.pieces:
            sample = Sampler(piece.window, piece.stage.cells, more=4).inside()
            total += piece.window.length * sample.mean(sample(piece.stage.network))
        return total / self.end

    def network(self, first: Window) -> Network:
        """In the user's coordinates. Where u is free up to a constant, its mean is 0. Beyond its end it is NaN."""
        problem, box = first.problem, first.problem.box
        windows = [piece.window for piece in self.pieces] or [replace(first, end=0.0)]
        parts = [piece.stage.network for piece in self.pieces] or [Expansion.constant(math.nan, box.dim)]
        sizes, amplitudes = [*map(len, parts)], np.concatenate([part.coefficients for part in parts])
        if problem.traits.has_null_space and self.pieces:
            amplitudes[np.cumsum([0, *sizes[:-1]])] -= 2 * self._exact_mean()  # Each first neuron is 1/2.
        neurons = Neurons.joined(*(part.neurons for part in parts)).mapped(np.array(box.lower), np.array(box.sides))
        ends = np.array([[window.start, window.end] for window in windows])
        times = np.where(ends == 0, -math.inf, np.where(ends == 1, math.inf, box.lower[-1] + ends * box.sides[-1]))
        planes = [
            [lower + side * each for each in own]
            for lower, side, own in zip(box.lower, box.sides, first.materials.planes)
        ]
        return general_network(
            torch.from_numpy(neurons.table),
            torch.from_numpy(amplitudes),
            torch.from_numpy(times.repeat(sizes, 0)),
            planes,
        )
