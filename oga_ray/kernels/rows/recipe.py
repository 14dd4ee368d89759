"""Every derivative of every activation is a polynomial in one function, plus a multiple of a second
one.

Those are max(t, 0) and the step, tanh alone, or the sine and the cosine. So one kernel serves them
all.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from oga_ray.kernels.activations import Activation, Relu, Smooth, in_powers_of_tanh
from oga_ray.kernels.rows.operators import Symbols

RELU, TANH, WAVE = range(3)


class Recipe(NamedTuple):
    """How a kernel computes an activation's derivatives from two functions."""

    family: int
    rate: float
    # For each order: the second function's factor, then the polynomial from its highest power down.
    table: ndarray
    # For each order: its first term, the one after its last, and the polynomial's length.
    spans: ndarray


@cache
def _recipe(activation: Activation, orders: tuple[tuple[int, int, int], ...]) -> Recipe:
    lines: list[tuple[float, ...]] = []
    for order, _, _ in orders:
        if isinstance(activation, Relu):
            factor = math.perm(activation.degree, order)
            power = activation.degree - order
            lines.append((0.0, factor, *[0.0] * power) if power > 0 else (factor, 0.0))
        elif isinstance(activation, Smooth):
            lines.append((0.0, *reversed(in_powers_of_tanh(activation, order))))
        else:
            lines.append((activation.turned(order).cosine, activation.turned(order).sine, 0.0))
    table = np.array(
        [(*line, *[0.0] * (max(map(len, lines)) - len(line))) for line in lines], float
    )
    spans = np.array(
        [(first, last, len(line) - 1) for (_, first, last), line in zip(orders, lines)]
    )
    if isinstance(activation, Relu):
        family = RELU
    else:
        family = TANH if isinstance(activation, Smooth) else WAVE
    return Recipe(family, getattr(activation, "rate", 1.0), table, spans)


def recipe_for(activation: Activation, symbols: Symbols, shift: int) -> Recipe:
    """Return the recipe for these derivatives, with `shift` added to the order of each."""
    return _recipe(
        activation,
        tuple((order + shift, terms.start, terms.stop) for order, terms in symbols.by_order),
    )
