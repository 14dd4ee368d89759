"""Networks on consecutive windows, which together are one function, with its estimated error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from oga_ray.adaptive.blocks import Sampler
from oga_ray.adaptive.estimate import Sample
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.sizes import scale_of
from oga_ray.adaptive.stage import Stage
from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.window import Window
from oga_ray.estimates.estimate import share
from oga_ray.inspection.constants import cannot_be_constant
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network, general_network

CONSTANT = 1e-11  # A smaller variation, relative to the mean, may be nothing but the solver's rounding errors.
RELIABLE = 0.1


@dataclass(frozen=True)
class Piece:
    """A window with its network. Its `error` is a root mean square, and includes what it has inherited."""

    window: Window
    stage: Stage
    error: np.ndarray

    def sample(self, seed: int) -> Sample:
        """Points in its cells."""
        return Sampler(self.window, self.stage.cells, np.random.default_rng(seed)).inside()


@dataclass(frozen=True)
class Solution:
    """Its sizes are root mean squares of each unknown over the whole domain. Times without a piece count as 0."""

    pieces: tuple[Piece, ...]

    def __len__(self) -> int:
        return sum(len(piece.stage.network) for piece in self.pieces)

    @property
    def end(self) -> float:
        """1 if it is complete."""
        return self.pieces[-1].window.end if self.pieces else 0.0

    def overall(self, values: list[np.ndarray]) -> np.ndarray:
        """From root mean squares on each piece."""
        weighted = [math.sqrt(piece.window.length) * value for piece, value in zip(self.pieces, values)]
        return np.hypot.reduce([*weighted, 0 * weighted[0].clip(0, 1)]) if weighted else np.zeros(1)

    @cached_property
    def mean(self) -> np.ndarray:
        return sum((piece.window.length * piece.stage.mean for piece in self.pieces), np.zeros(1)) / (self.end or 1.0)

    @cached_property
    def variation(self) -> np.ndarray:
        return self.overall([np.hypot(piece.stage.variation, piece.stage.mean - self.mean) for piece in self.pieces])

    @property
    def floor(self) -> np.ndarray:
        return self.overall([piece.stage.floor for piece in self.pieces])

    @property
    def norm(self) -> np.ndarray:
        """Or the floor, for an unknown that is 0 within its error."""
        is_centred = self.pieces and self.pieces[0].window.problem.traits.has_null_space
        norm = self.variation if is_centred else np.hypot(self.variation, self.mean * math.sqrt(self.end))
        return scale_of(norm, self.error, self.floor)

    @cached_property
    def error(self) -> np.ndarray:
        return self.overall([piece.error for piece in self.pieces]) + (0.0 if self.end == 1 else math.inf)

    @property
    def scale(self) -> np.ndarray:
        """The variation; or for an unknown that is constant, its norm or its floor."""
        return scale_of(np.where(self._varies, self.variation, self.norm), self.error, self.floor)

    @cached_property
    def _varies(self) -> np.ndarray:
        """Which unknowns are no constants. Where a variation is tiny beside the mean, the data are asked."""
        varies = self.variation > CONSTANT * np.abs(self.mean)
        if varies.all() or not self.pieces:
            return varies
        return varies | cannot_be_constant(self.pieces[0].window.problem, self.mean, ~varies)

    @property
    def centred(self) -> float:
        """The error over the scale, of the unknown for which that is largest."""
        return max(map(share, self.error.tolist(), self.scale.tolist()))

    @property
    def inference(self) -> Inference | None:
        return self.pieces[0].stage.inference if self.pieces else None

    def with_errors_times(self, factors: np.ndarray) -> "Solution":
        return Solution(tuple(replace(piece, error=factors * piece.error) for piece in self.pieces))

    def with_inference(self, inference: Inference) -> "Solution":
        first, *others = self.pieces
        return Solution((replace(first, stage=replace(first.stage, inference=inference)), *others))

    def undetermined(self) -> "Solution":
        """The same with an error as large as itself, for an equation that does not determine it."""
        size = np.where(self.scale > 0, self.scale, 1.0)
        return Solution(tuple(replace(piece, error=np.maximum(piece.error, size)) for piece in self.pieces))

    def reliable(self) -> "Solution":
        """Up to the first piece whose error is a large share of the variation so far."""
        sizes = np.maximum.accumulate([piece.stage.scale for piece in self.pieces] or np.zeros(1))
        lost = (index for index, piece in enumerate(self.pieces) if (piece.error > RELIABLE * sizes[index]).any())
        return self if (index := next(lost, None)) is None else Solution(self.pieces[:index])

    def distance(self, other: "Solution") -> np.ndarray:
        """From another complete one."""
        ends, distances = [piece.window.end for piece in other.pieces], []
        for piece in self.pieces:
            sample = piece.sample(0)
            points, values = sample.sites.points, sample(piece.stage.network)
            which = np.searchsorted(ends, points[:, -1]).clip(max=len(ends) - 1)
            for index in np.unique(which):
                sites = piece.window.sites(points[which == index])
                values[:, which == index] -= other.pieces[index].stage.network(sites)
            distances.append(sample.norm(values))
        return self.overall(distances)

    def _exact_mean(self) -> float:
        """Of the first unknown, by a fine Gauss rule. That of the stages is on random points, and has few digits."""
        total = 0.0
        for piece in self.pieces:
            sample = Sampler(piece.window, piece.stage.cells, more=4).inside()
            total += piece.window.length * sample.mean(sample(piece.stage.network))[0]
        return total / self.end

    def network(self, first: Window) -> Network:
        """In the user's coordinates. Where u is free up to a constant, its mean is 0. Beyond its end it is NaN."""
        problem, box = first.problem, first.problem.box
        windows = [piece.window for piece in self.pieces] or [replace(first, end=0.0)]
        parts = [piece.stage.network for piece in self.pieces] or [
            Expansion.constant([math.nan] * first.unknowns, box.dim)
        ]
        if box.is_backward:
            windows, parts = windows[::-1], parts[::-1]
        sizes, amplitudes = [*map(len, parts)], np.concatenate([part.coefficients for part in parts])
        if problem.traits.has_null_space and self.pieces:
            amplitudes[np.cumsum([0, *sizes[:-1]])] -= 2 * self._exact_mean()  # Each first neuron is 1/2.
        start, sign = box.time_at(0.0), -1 if box.is_backward else 1
        shift, stretch = np.append(box.lower[:-1], start), np.append(box.sides[:-1], sign * box.sides[-1])
        neurons = Neurons.joined(*(part.neurons for part in parts)).mapped(shift, stretch)
        ends = np.array([[window.start, window.end] for window in windows])
        times = np.select([ends == 0, ends == 1], [-sign * math.inf, sign * math.inf], start + ends * stretch[-1])[
            :, ::sign
        ]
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
