"""The longest standing waves of a box, as sums of sines.

A product along d axes takes 2^(d-1) of them. They help only together, so no greedy choice would
find them.
"""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from oga_ray.kernels.local.neurons import SINE, Neurons
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.conditions import FIXING

MOST_SINES = 1200  # The most sines of all waves together.


def standing_waves(problem: Inspected) -> Neurons:
    """Return the sines, in the user's coordinates, of a few more waves than there are modes.

    A wave has a node on each face where u is held, and a crest on the others.
    """
    assert problem.modes is not None
    box = problem.box
    is_held = np.zeros((box.dim, 2), bool)
    for part in problem.require_equation().boundary:
        if part.face and part.condition.type in FIXING:
            is_held[part.face.axis, int(part.face.upper)] = True
    phases = np.where(is_held[:, 0], -np.pi / 2, 0.0)  # Those of cosines.

    rows: list[np.ndarray] = []
    wanted = 2 * problem.modes.count + 2 * box.dim
    for numbers in itertools.islice(_wave_numbers(is_held.mean(1), np.array(box.sides)), wanted):
        waving = np.flatnonzero(numbers)
        if len(rows) + 2 ** len(waving) // 2 > MOST_SINES:
            break
        for others in itertools.product((1, -1), repeat=max(len(waving) - 1, 0)):
            signs = np.ones(box.dim)
            signs[waving[1:]] = others
            rows.append(np.append(signs * numbers, signs @ phases + np.pi / 2))

    table = np.reshape(rows, (len(rows), box.dim + 1))
    neurons = Neurons.blank(len(rows), box.dim)
    neurons.activation[:] = SINE
    neurons.weights[:] = table[:, :-1]
    neurons.bias[:] = table[:, -1]
    neurons.centre[:] = box.lower
    return neurons


def _wave_numbers(fewest: np.ndarray, sides: np.ndarray) -> Iterator[np.ndarray]:
    """Yield wave numbers by rising length, from the `fewest` half waves along each axis."""
    first = (0,) * len(sides)
    seen = {first}
    heap = [(0.0, first)]
    while True:
        _, steps = heapq.heappop(heap)
        yield np.pi * (fewest + steps) / sides
        for following in map(tuple, (steps + np.eye(len(sides), dtype=int)).tolist()):
            if following not in seen:
                seen.add(following)
                length = float(np.linalg.norm((fewest + following) / sides))
                heapq.heappush(heap, (length, following))
