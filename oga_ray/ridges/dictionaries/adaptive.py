"""Candidates that follow the residual and the network so far.

Each has its kink, or its steepest part, near an anchor: a point drawn in proportion to the squared
residual. Its direction is new, or comes from a parent: a neuron of the network, or a runner-up of
the last draw.
"""

from dataclasses import dataclass, field

import numpy as np

from oga_ray.ridges.dictionaries.sampled import BLOCK, Dictionary

# The kinds of directions: dense, or with up to three components; a parent's own, a nearby one, or
# its mirror image; and the sum of two parents', which for waves is a harmonic.
DENSE, SPARSE, SAME, NEAR, MIRROR, SUM = range(6)
# The kinds of the candidates in turn.
PATTERN = [
    DENSE,
    SPARSE,
    SAME,
    NEAR,
    DENSE,
    SPARSE,
    MIRROR,
    NEAR,
    SUM,
    SPARSE,
    SAME,
    NEAR,
    DENSE,
    MIRROR,
    SUM,
    NEAR,
]
# The kinds for the weak form, whose Gram matrix has too few digits for neurons that are nearly
# alike.
DISTINCT = [DENSE, DENSE, DENSE, SAME, DENSE, DENSE, DENSE, SPARSE]
SHORT_WAVES = 10.0  # From this wave number on, a wave is hard to hit by chance.
DIAGONAL = 0.5  # The share of the sparse directions whose components are of equal size.
KINKLESS = 0.1  # The share of new ReLU candidates that are polynomials on the box.


@dataclass(frozen=True)
class Family:
    """How the candidates of an activation are drawn."""

    # The range of log₂ |w|. None if that does not matter.
    octaves: tuple[float, float] | None = None
    offset: float = 0.0  # The deviation of w·anchor + b.
    is_periodic: bool = False


FAMILIES = {
    "tanh": Family((-2, 3), 0.7),
    "sigmoid": Family((-1, 4), 1.4),
    "sin": Family((-2, 5), 10.0, True),
}


@dataclass(frozen=True, eq=False)
class Adaptive(Dictionary):
    """A dictionary whose candidates follow the residual, through anchors, and the network, through
    parents.
    """

    family: Family = field(default_factory=Family)
    finest: float = 1.0  # The width of the data's narrowest feature.
    wave_number: float = 0.0  # The largest wave number of the data.
    distinct: bool = False
    # Then the last axis is like no other, and nearly every solution depends on it.
    timed: bool = False
    parents: np.ndarray = field(default_factory=lambda: np.empty(0))  # (count, dim + 1)
    anchors: np.ndarray = field(default_factory=lambda: np.empty(0))  # (count, dim)

    @property
    def draws_at_once(self) -> int:
        return 1

    def of_draws(self, draws: range, blocks: range) -> np.ndarray:
        parts = (
            self._block(draw, block)[: self.size - block * BLOCK]
            for draw in draws
            for block in blocks
        )
        return np.concatenate(list(parts))

    def _block(self, draw: int, block: int) -> np.ndarray:
        """Draw one block of candidates."""
        random = self.generator_for(draw, block)
        dim = self.dim
        # Rotated from draw to draw, so that a dictionary of a few candidates meets every kind.
        kinds = np.roll(np.resize(DISTINCT if self.distinct else PATTERN, BLOCK), draw * self.size)
        if not len(self.parents):
            kinds = kinds % 2
        anchors = self.anchors[random.integers(len(self.anchors), size=BLOCK)]
        weights = _unit(random.standard_normal((BLOCK, dim)))
        ranks = random.random((BLOCK, dim)).argsort(1)
        components = random.choice([1, 1, 2, 3], (BLOCK, 1))
        entries = np.where(random.random((BLOCK, 1)) < DIAGONAL, np.sign(weights), weights)
        if self.timed:
            ranks[:, :-1] = ranks[:, :-1].argsort(1).argsort(1)
            ranks[:, -1] = 0
            entries[:, -1] = random.standard_normal(BLOCK) * np.abs(entries[:, :-1]).mean(1)
        weights = np.where(kinds[:, None] == SPARSE, _unit(entries * (ranks < components)), weights)
        lengths = self._lengths(random)
        offsets = self.family.offset * random.standard_normal(BLOCK)
        if not self.family.octaves:
            reach = np.abs(weights).sum(1) * (1 + random.random(BLOCK))
            offsets = np.where(random.random(BLOCK) < KINKLESS, reach, 0.0)
        weights *= lengths
        neurons = np.c_[weights, offsets - (weights * anchors).sum(1)]
        if len(self.parents):
            self._inherit(random, kinds, neurons, anchors, offsets)
        return neurons if self.family.octaves else neurons / _norm(neurons[:, :-1])

    def _lengths(self, random: np.random.Generator) -> np.ndarray:
        """Draw the lengths |w|: log-uniform, or about the parents', or up to what the narrowest
        feature needs.
        """
        if not self.family.octaves:
            return np.ones((BLOCK, 1))
        lowest, highest = self.family.octaves
        kind = random.integers(4, size=(BLOCK, 1))
        if self.distinct:
            return self._steepest() * 2 ** random.uniform(-2, 0, (BLOCK, 1))
        tops = np.where(kind == 0, max(highest, highest - 3 - np.log2(self.finest)), highest)
        lengths = 2 ** (lowest + (tops - lowest) * random.random((BLOCK, 1)))
        if self.family.is_periodic and self.wave_number > SHORT_WAVES:
            lengths = np.where(
                kind % 2, self.wave_number * 2 ** random.normal(0, 0.2, (BLOCK, 1)), lengths
            )
        if not len(self.parents):
            return lengths
        inherited = _norm(self._some_parents(random)[:, :-1]) * 2 ** random.normal(
            0.1, 0.4, (BLOCK, 1)
        )
        return np.where(kind >= 2, inherited, lengths)

    def _steepest(self) -> float:
        """Return the largest |w| that the weak form is offered.

        Its scores grow with |w|, so it takes about that.
        """
        assert self.family.octaves is not None
        for_data = self.wave_number if self.family.is_periodic else self.wave_number / 6
        return max(2 ** (self.family.octaves[1] - 2), for_data) * (1 + len(self.parents) / 64) ** (
            1 / self.dim
        )

    def _some_parents(self, random: np.random.Generator) -> np.ndarray:
        return self.parents[random.integers(len(self.parents), size=BLOCK)]

    def _inherit(
        self,
        random: np.random.Generator,
        kinds: np.ndarray,
        neurons: np.ndarray,
        anchors: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        """Overwrite the `neurons` whose kind has a parent."""
        parents = self._some_parents(random)
        others = self._some_parents(random)[:, :-1]
        own = parents[:, :-1]
        size = _norm(parents[:, :-1])
        is_smooth = bool(self.family.octaves)
        signs = random.choice([-1.0, 1.0], own.shape)
        step = 10 ** random.uniform(-2, -0.2, (BLOCK, 1))
        is_kept = random.random((BLOCK, 1)) < 0.5
        space = self.dim - self.timed
        swapped = np.where(is_kept, own[:, :space], random.permuted(own[:, :space], axis=1))
        mirrored = np.c_[swapped * signs[:, :space], own[:, space:]]
        sums = own + signs[:, :1] * others
        by_kind = {
            SAME: _unit(own) * _norm(neurons[:, :-1]) * (1 if is_smooth else signs[:, :1]),
            NEAR: own + size * step * _unit(random.standard_normal(own.shape)),
            MIRROR: mirrored,
            SUM: np.where(sums.any(1, keepdims=True), sums, own),
        }
        for kind, weights in by_kind.items():
            mine = kinds == kind
            neurons[mine] = np.c_[weights, offsets - (weights * anchors).sum(1)][mine]
        # Half of the near ones pivot about the parent's own kink, and half of the mirror images
        # about the centre.
        pivots = anchors - own * (
            ((own * anchors).sum(1, keepdims=True) + parents[:, -1:]) / size**2
        )
        pivots = np.where(kinds[:, None] == MIRROR, 0.5, pivots.clip(0, 1))
        kept = parents[:, -1] + ((own - neurons[:, :-1]) * pivots).sum(1)
        kept += (
            (kinds == NEAR) * (step * np.minimum(size, 1))[:, 0] * random.standard_normal(BLOCK) / 2
        )
        pivoting = np.isin(kinds, (NEAR, MIRROR)) & (random.random(BLOCK) < 0.5)
        neurons[pivoting, -1] = kept[pivoting]


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-100)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / _norm(vectors)
