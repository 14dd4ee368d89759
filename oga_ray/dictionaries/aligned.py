"""The paper's candidates, and some whose kinks lie on the jumps of a problem's data."""

from dataclasses import dataclass

import numpy as np

from oga_ray.dictionaries.blind import BLOCK, Dictionary

EVERY = 8  # One candidate in this many. A few jumps are then all in each draw, and the others hardly missed.


@dataclass(frozen=True)
class Aligned(Dictionary):
    planes: tuple[tuple[int, float], ...] = ()  # An axis, and a position on it.

    def of_draws(self, draws: range, blocks: range) -> np.ndarray:
        neurons = super().of_draws(draws, blocks)
        axes, positions = map(np.array, zip(*self.planes))
        # A draw's parts start on multiples of BLOCK, so a candidate's turn does not depend on the shards.
        for draw, own in zip(draws, neurons.reshape(len(draws), -1, self.dim + 1)):
            turns = (draw * self.size + blocks.start * BLOCK) // EVERY + np.arange(len(own[::EVERY]))
            plane, sign = turns // 2 % len(axes), 1 - 2 * (turns % 2)
            own[::EVERY] = sign[:, None] * np.c_[np.eye(self.dim)[axes[plane]], -positions[plane]]
        return neurons
