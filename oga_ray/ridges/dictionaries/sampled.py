"""The paper's dictionaries, which know nothing of the problem.

Candidates come in blocks, each from a counter-based generator keyed by the seed, the draw and the
block's number. So any process can make any block, and shards, threads and restarts do not change a
run.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from oga_ray.ridges.dictionaries.geometry import on_sphere

# The candidates in a block. Stored results depend on it, as it fixes which numbers a candidate
# gets.
BLOCK = 256
# The blocks that are drawn at once. A small dictionary is drawn for several steps, which is far
# cheaper.
BLOCKS_AHEAD = 16


def grid_shape(size: int, dim: int) -> tuple[int, ...]:
    """Return the cells along each angle and the bias: as even as possible, with at most `size` in
    all.
    """
    if dim == 1:
        return 2, size // 2  # The two signs take the place of the angles.
    if size & (size - 1) == 0:
        each, more = divmod(size.bit_length() - 1, dim)
        return tuple(1 << (each + (axis < more)) for axis in range(dim))
    shape = [int(size ** (1 / dim) + 1e-9)] * dim
    for axis in range(dim):
        if math.prod(shape) // shape[axis] * (shape[axis] + 1) <= size:
            shape[axis] += 1
    return tuple(shape)


@dataclass(frozen=True)
class Dictionary:
    """The candidates of one `kind`: a grid, or a random sample of about the `requested` size for
    each draw.
    """

    kind: str
    requested: int
    dim: int
    scale: float
    seed: int
    stream: int = 0  # Dictionaries of different streams are independent.

    @cached_property
    def size(self) -> int:
        if self.kind == "grid":
            return math.prod(grid_shape(self.requested, self.dim))
        return self.requested

    @property
    def blocks(self) -> range:
        return range(math.ceil(self.size / BLOCK))

    @property
    def draws_at_once(self) -> int:
        return max(1, BLOCKS_AHEAD // len(self.blocks))

    @property
    def numbers_per_candidate(self) -> int:
        return max(self.dim, 2) if self.kind == "angles" else self.dim + 1

    def candidates(self, draw: int, blocks: range) -> np.ndarray:
        return self.of_draws(range(draw, draw + 1), blocks)

    def of_draws(self, draws: range, blocks: range) -> np.ndarray:
        """Return the candidates of several draws, one after another. A grid has them once."""
        start = blocks.start * BLOCK
        stop = min(blocks.stop * BLOCK, self.size)
        if self.kind == "grid":
            shape = grid_shape(self.requested, self.dim)
            cells = np.stack(np.unravel_index(np.arange(start, stop), shape), axis=1)
            return self._from_unit_cube((cells + 0.5) / shape)
        parts = [
            self._random_block(draw, block)[: stop - block * BLOCK]
            for draw in draws
            for block in blocks
        ]
        numbers = np.concatenate(parts)
        if self.kind == "angles":
            return self._from_unit_cube(numbers)
        if self.kind == "uniform":
            return self.scale * (2 * numbers - 1)
        if self.kind == "normal":  # σ(w·x - t), with w and t of mean -scale and deviation 2 scale.
            neurons = self.scale * (2 * numbers - 1)
            neurons[:, -1] *= -1
            return neurons
        if self.kind == "joint-sphere":
            return numbers / np.linalg.norm(numbers, axis=1, keepdims=True)
        numbers[:, :-1] /= np.linalg.norm(numbers[:, :-1], axis=1, keepdims=True)
        return numbers

    @cached_property
    def _generator(self) -> tuple[np.random.Generator, Any]:
        bits = np.random.Philox(key=np.array([self.seed, self.stream], np.uint64))
        return np.random.Generator(bits), bits.state

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def generator_for(self, draw: int, block: int) -> np.random.Generator:
        """Return the generator of one block of one draw."""
        generator, state = self._generator
        state["state"]["counter"][2:] = block, draw
        generator.bit_generator.state = state  # Several times cheaper than a new generator.
        return generator

    def _random_block(self, draw: int, block: int) -> np.ndarray:
        generator = self.generator_for(draw, block)
        if self.kind in ("angles", "uniform"):
            return generator.random((BLOCK, self.numbers_per_candidate))
        numbers = generator.standard_normal((BLOCK, self.dim + 1))
        if self.kind == "sphere":
            numbers[:, -1] = generator.uniform(-math.sqrt(self.dim), math.sqrt(self.dim), BLOCK)
        return numbers

    def _from_unit_cube(self, unit: np.ndarray) -> np.ndarray:
        """Make neurons from the paper's parameters, scaled to [0, 1].

        Those are angles up to π, a last angle up to 2π, and the bias.
        """
        neurons = np.empty((len(unit), self.dim + 1))
        neurons[:, -1] = math.sqrt(self.dim) * (2 * unit[:, -1] - 1)
        if self.dim == 1:
            neurons[:, 0] = np.where(unit[:, 0] < 0.5, 1.0, -1.0)
        else:
            angles = math.pi * unit[:, :-1]
            angles[:, -1] *= 2
            neurons[:, :-1] = on_sphere(angles)
        return neurons
