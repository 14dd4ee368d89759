"""Arrays that start on a cache line, so that no vector straddles two."""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from oga_ray.kernels.simd.vectors import Lowering, Values

CACHE_LINE = 64  # The bytes of a cache line.


@intrinsic
def aligned_zeros(typer: Context, shape: types.Type, like: types.Type) -> Lowering:
    """Return an array of zeros inside a kernel, with the element type of `like`: an array, lanes or
    a scalar type.

    Each of NumPy's allocators would be compiled anew.
    """
    sides = tuple(shape) if isinstance(shape, types.BaseTuple) else (shape,)
    kind = types.Array(like.dtype, len(sides), "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        if isinstance(shape, types.BaseTuple):
            given = cgutils.unpack_tuple(builder, values[0])
        else:
            given = values[:1]
        lengths = [
            context.cast(builder, value, side, types.intp) for value, side in zip(given, sides)
        ]
        # In bytes: of an element, a row and so on.
        sizes = [cgutils.intp_t(like.dtype.bitwidth // 8)]
        for length in reversed(lengths):
            sizes.append(builder.mul(sizes[-1], length))
        meminfo = context.nrt.meminfo_alloc_aligned(builder, sizes[-1], CACHE_LINE)
        data = context.nrt.meminfo_data(builder, meminfo)
        array = context.make_array(kind)(context, builder)
        cgutils.memset(builder, data, sizes[-1], 0)
        layout = {"shape": lengths, "strides": sizes[-2::-1], "itemsize": sizes[0]}
        context.populate_array(
            array, data=builder.bitcast(data, array.data.type), meminfo=meminfo, **layout
        )
        return array._getvalue()

    return kind(shape, like), generate


def large_empty(shape: Sequence[int], dtype: type = np.float64) -> np.ndarray:
    """Return a large, aligned array.

    NumPy asks for huge pages and torch does not, which is worth a quarter of a pass.
    """
    size = math.prod(shape)
    raw: np.ndarray = np.empty(size + 16, dtype)
    start = -raw.ctypes.data % CACHE_LINE // raw.itemsize
    return raw[start : start + size].reshape(shape)
