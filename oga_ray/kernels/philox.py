"""NumPy's uniform numbers from its generator Philox, made on a GPU with the same bits."""

import triton
import triton.language as tl
from torch import Tensor
from triton.language.random import philox_impl

from oga_ray.kernels.cuda import launch

COUNTERS = 64  # The counters of one program. Each gives four numbers.
ULP = tl.constexpr(2.0**-53)


@triton.jit
def _uniform(bits: tl.tensor) -> tl.tensor:
    return (bits >> 11).to(tl.float64) * ULP


@triton.jit
def uniform_kernel(state: tl.tensor, out: tl.tensor, COUNTERS: tl.constexpr) -> None:
    block = tl.program_id(0).to(tl.int64)
    counter = tl.program_id(1).to(tl.int64) * COUNTERS + tl.arange(0, COUNTERS)
    zero = tl.zeros((COUNTERS,), tl.int64)
    # NumPy raises the counter before it uses it.
    first, second, third, fourth = philox_impl(
        (counter + 1).to(tl.uint64),
        zero.to(tl.uint64),
        (zero + tl.load(state + 2) + block).to(tl.uint64),
        (zero + tl.load(state + 3)).to(tl.uint64),
        tl.load(state).to(tl.uint64),
        tl.load(state + 1).to(tl.uint64),
    )
    own = out + 4 * (block * tl.num_programs(1) * COUNTERS + counter)
    tl.store(own, _uniform(first))
    tl.store(own + 1, _uniform(second))
    tl.store(own + 2, _uniform(third))
    tl.store(own + 3, _uniform(fourth))


def fill_uniform(state: Tensor, out: Tensor) -> None:
    """Fill each row of `out`, whose length is a multiple of 256, from a counter of its own.

    `state` has the two words of the key, and the last two of the first row's counter. The first of
    those rises by 1 from row to row.
    """
    grid = len(out), out.shape[1] // (4 * COUNTERS)
    launch(uniform_kernel, grid, state, out, COUNTERS=COUNTERS)
