"""The paper's random dictionaries, drawn on a GPU.

The random numbers have the host's bits. A sine may differ in its last one, so the few candidates
that win are drawn again on the host.
"""

import math
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels import upload
from oga_ray.ridges.dictionaries.sampled import BLOCK, Dictionary


def on_gpu() -> ModuleType:
    from oga_ray.kernels import philox  # Triton comes only with a CUDA build of torch.

    return philox


def can_be_drawn(dictionary: Dictionary) -> bool:
    """Return whether a dictionary needs only uniform numbers. NumPy makes normal ones in turn."""
    return type(dictionary) is Dictionary and dictionary.kind in ("angles", "uniform")


def drawn(dictionary: Dictionary, draw: int, blocks: range, device: torch.device) -> Tensor:
    """Return `dictionary.candidates` on a GPU."""
    state = np.array([dictionary.seed, dictionary.stream, blocks.start, draw], np.uint64)
    width = dictionary.numbers_per_candidate
    numbers = torch.empty(len(blocks), BLOCK * width, dtype=torch.float64, device=device)
    on_gpu().fill_uniform(upload(state.view(np.int64), device), numbers)
    unit = numbers.view(-1, width)[: dictionary.size - blocks.start * BLOCK]
    if dictionary.kind == "uniform":
        return dictionary.scale * (2 * unit - 1)

    neurons = unit.new_ones(len(unit), dictionary.dim + 1)
    neurons[:, -1] = math.sqrt(dictionary.dim) * (2 * unit[:, -1] - 1)
    if dictionary.dim == 1:
        neurons[:, 0] -= 2 * (unit[:, 0] >= 0.5)
        return neurons
    angles = math.pi * unit[:, :-1]
    angles[:, -1] *= 2
    neurons[:, 1:-1] = angles.sin().cumprod(1)
    neurons[:, :-2] *= angles.cos()
    return neurons


def is_worth_a_score(neurons: Tensor, polynomials: bool) -> Tensor:
    """Return which ReLU neurons do not vanish on the unit box.

    Without the `polynomials`, they must have their kink in it.
    """
    centre = neurons[:, -1] + neurons[:, :-1].sum(1) / 2
    radius = neurons[:, :-1].abs().sum(1) / 2
    return centre > -radius if polynomials else centre.abs() < radius


def drawn_again(dictionary: Dictionary, draw: int, numbers: np.ndarray) -> np.ndarray:
    """Return the candidates with these rising numbers, as the host makes them."""
    found = [np.zeros((0, dictionary.dim + 1))]
    for block in np.unique(numbers // BLOCK).tolist():
        places = numbers[numbers // BLOCK == block] % BLOCK
        found.append(dictionary.candidates(draw, range(block, block + 1))[places])
    return np.concatenate(found)
