"""The argmax of |⟨r, g⟩| over a dictionary, in pieces that can be computed apart and merged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels import upload
from oga_ray.kernels.activations import Activation, Relu
from oga_ray.ridges.dictionaries.adaptive import Adaptive
from oga_ray.ridges.dictionaries.geometry import extent
from oga_ray.ridges.dictionaries.sampled import BLOCK, Dictionary
from oga_ray.ridges.greedy import on_device
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Fields, Form

# The blocks that are scored at once. Memory is that of one batch, whatever the dictionary's size.
BLOCKS_PER_BATCH = {"cpu": 32, "cuda": 1024}
# From so many candidates on, the host would keep a GPU waiting longer than further launches do.
LARGE = 1 << 12
ROUNDED_BITS = 20  # The last bits of a score, which do not count in its rank.


Bits = TypeVar("Bits", np.ndarray, Tensor)


@dataclass(frozen=True)
class Query:
    """A request for the best `keep` candidates of one draw of a dictionary."""

    dictionary: Dictionary
    draw: int
    keep: int
    records: bool = False  # Also keep each candidate that beats all before it.
    polynomials: bool = True  # Whether to score ReLU neurons that have no kink in the box.


@dataclass(frozen=True)
class Shortlist:
    """Candidates in the dictionary's order, with their inner products with the residual."""

    neurons: np.ndarray
    scores: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        """Return |score| rounded to 32 bits, so that candidates which tie by symmetry stay tied."""
        return _rounded(np.abs(self.scores).view(np.int64)).view(np.float64)

    def ranking(self) -> np.ndarray:
        """Return the candidates' indices, best first, with ties to the lowest index."""
        return np.argsort(-self.sizes, kind="stable")

    def pruned(self, query: Query) -> "Shortlist":
        """Keep only the candidates that the query asks for."""
        kept = self.ranking()[: query.keep]
        if query.records:
            records = np.diff(np.maximum.accumulate(self.sizes), prepend=0) > 0
            kept = np.union1d(kept, np.flatnonzero(records))
        kept.sort()
        return Shortlist(self.neurons[kept], self.scores[kept])

    @staticmethod
    def merged(parts: Sequence["Shortlist"], query: Query) -> "Shortlist":
        """Merge the shortlists of consecutive ranges of blocks."""
        neurons = np.concatenate([p.neurons for p in parts])
        scores = np.concatenate([p.scores for p in parts])
        return Shortlist(neurons, scores).pruned(query)


Search = Callable[[Form, Approximation, Query], Shortlist]


def scan(
    form: Form, approximation: Approximation, query: Query, blocks: range | None = None
) -> Shortlist:
    """Search these blocks, or the whole dictionary, in this process."""
    if blocks is None:
        blocks = query.dictionary.blocks
    activation = approximation.activation
    residual = approximation.residual(form)
    device = form.device
    screens = form.screens(activation) and not query.records
    step = BLOCKS_PER_BATCH.get(device.type, 32)
    best = None
    among = query.keep if screens else query.dictionary.size  # The same for every batch and shard.
    for start in range(0, len(blocks), step):
        some = blocks[start : start + step]
        if device.type == "cuda" and query.dictionary.size >= LARGE:
            batch = _finalists_on_gpu(form, activation, residual, query, some)
        else:
            neurons = _candidates(query, some, isinstance(activation, Relu))
            if screens and isinstance(activation, Relu) and len(neurons) > 2 * query.keep:
                neurons = _screen(form, activation, residual, neurons, query.keep)
            scores = form.pair(activation, upload(neurons, device), residual, among=among)
            batch = Shortlist(neurons, scores.cpu().numpy())
        best = batch.pruned(query) if best is None else Shortlist.merged([best, batch], query)
    assert best is not None
    return best


def _rounded(bits: Bits) -> Bits:
    """Round the bits of numbers that are not negative. Their order as integers is their own."""
    return (bits + (1 << ROUNDED_BITS - 1)) & -(1 << ROUNDED_BITS)


def _finalists_on_gpu(
    form: Form, activation: Activation, residual: Fields, query: Query, blocks: range
) -> Shortlist:
    """Return the candidates of these blocks that a query asks for. No others come to the host."""
    dictionary = query.dictionary
    is_relu = isinstance(activation, Relu)
    if not on_device.can_be_drawn(dictionary):
        neurons = _candidates(query, blocks, is_relu)
        scores = form.pair(
            activation, upload(neurons, form.device), residual, among=dictionary.size
        )
        kept = _best_on_gpu(scores, query)
        return Shortlist(neurons[kept.cpu().numpy()], scores[kept].cpu().numpy())

    drawn = on_device.drawn(dictionary, query.draw, blocks, form.device)
    if is_relu:
        places = on_device.is_worth_a_score(drawn, query.polynomials).nonzero()[:, 0]
    else:
        places = torch.arange(len(drawn), device=form.device)
    scores = form.pair(activation, drawn[places], residual, among=dictionary.size)
    kept = _best_on_gpu(scores, query)
    numbers = blocks.start * BLOCK + places[kept].cpu().numpy()
    return Shortlist(
        on_device.drawn_again(dictionary, query.draw, numbers), scores[kept].cpu().numpy()
    )


def _best_on_gpu(scores: Tensor, query: Query) -> Tensor:
    """Return the rising numbers of the scores that `Shortlist.pruned` would keep."""
    sizes = _rounded(scores.abs().nan_to_num(0.0).view(torch.int64))
    kept = sizes.argsort(descending=True, stable=True)[: query.keep]
    if query.records and len(sizes):
        is_record = sizes.cummax(0).values.diff(prepend=sizes.new_zeros(1)) > 0
        return is_record.index_fill(0, kept, True).nonzero()[:, 0]
    return kept.sort().values


def _candidates(query: Query, blocks: range, is_relu: bool) -> np.ndarray:
    """Return the candidates of these blocks that are worth a score: not those that vanish on the
    box.
    """
    dictionary = query.dictionary
    count = dictionary.draws_at_once
    group, index = (0, 0) if dictionary.kind == "grid" else divmod(query.draw, count)
    # An adaptive one serves a single draw.
    draw = _drawn.__wrapped__ if isinstance(dictionary, Adaptive) else _drawn
    neurons, alive, kinked = draw(dictionary, range(group * count, (group + 1) * count), blocks)[
        index
    ]
    return neurons[alive if query.polynomials else kinked] if is_relu else neurons


@lru_cache(maxsize=4)
def _drawn(dictionary: Dictionary, draws: range, blocks: range) -> list[tuple[np.ndarray, ...]]:
    """Return each draw's candidates, which of them are nonzero as ReLU neurons, and which have a
    kink.
    """
    neurons = dictionary.of_draws(draws, blocks)
    least, greatest = extent(neurons)
    arrays = neurons, greatest > 0, (greatest > 0) & (least < 0)
    count = 1 if dictionary.kind == "grid" else len(draws)
    return list(zip(*(array.reshape(count, -1, *array.shape[1:]) for array in arrays)))


def _screen(
    form: Form, activation: Relu, residual: Fields, neurons: np.ndarray, keep: int
) -> np.ndarray:
    """Return the candidates that may be among the best `keep`, judged in single precision."""
    size = float(residual[0].norm())
    # A jump, or the range of float32, defeats the bound.
    if activation.degree == 0 or not 1e-20 < size < 1e20:
        return neurons
    rough = form.pair(activation, torch.from_numpy(neurons), residual, rough=True).abs().numpy()
    error = rounding_bound(activation, neurons, size, rough)
    return neurons[rough + error >= np.partition(rough - error, -keep)[-keep]]


def rounding_bound(
    activation: Relu, neurons: np.ndarray, residual_norm: float, sizes: np.ndarray
) -> np.ndarray:
    """Bound the errors of scores in single precision, whose absolute values are `sizes`.

    The bound is statistical. Rounding errors at different points add up like a random walk, and
    those of the weights move a score in proportion. The largest errors seen are a tenth of the
    bound.
    """
    largest_value = np.abs(neurons).sum(1) ** activation.degree
    return 2.0**-20 * activation.degree * largest_value * residual_norm + 1e-4 * sizes.max()
