"""The paper's candidates, and some whose kinks lie on the jumps of a problem's data."""

from dataclasses import dataclass

import numpy as np

from oga_ray.ridges.dictionaries.sampled import BLOCK, Dictionary

# One candidate in so many is aligned. A few jumps are then all in each draw, and the others hardly
# missed.
EVERY = 8


@dataclass(frozen=True)
class Aligned(Dictionary):
    """Replaces some candidates by σ(±(xⱼ - a)), for each of the `planes` xⱼ = a in turn."""

    planes: tuple[tuple[int, float], ...] = ()  # An axis, and a position on it.

    def of_draws(self, draws: range, blocks: range) -> np.ndarray:
        neurons = super().of_draws(draws, blocks)
        axes, positions = map(np.array, zip(*self.planes))
        for draw, own in zip(draws, neurons.reshape(len(draws), -1, self.dim + 1)):
            # The two sides of a thin layer differ too little to outscore other candidates, so they
            # come first. Every fourth draw is mixed even then, as a run ends when eight in a row
            # hold nothing.
            every = 1 if draw <= 4 * len(axes) and draw % 4 else EVERY
            turns = (draw * self.size + blocks.start * BLOCK) // every + np.arange(
                len(own[::every])
            )
            plane = turns // 2 % len(axes)
            sign = 1 - 2 * (turns % 2)
            own[::every] = sign[:, None] * np.c_[np.eye(self.dim)[axes[plane]], -positions[plane]]
        return neurons
