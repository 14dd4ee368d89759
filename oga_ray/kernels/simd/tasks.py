"""Tasks on Numba's threads.

A `prange` in a kernel has its body optimised and compiled four times over, which doubles the wait
for a first run. So there is one `prange` for all, and it reaches the body through a pointer.
"""

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from oga_ray.kernels.simd.vectors import Lowering, Values

# A task's signature. It takes its number, and the address of the other arguments.
_CALL = types.void, (types.intp, types.intp)
# What a `prange` asks too. `numba.get_num_threads` would keep the kernels out of the cache.
_thread_count = types.ExternalFunction("get_num_threads", types.intp())


def _borrowed(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    """Return the same value, with arrays that count no references: threads would contend for the
    counters.
    """
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            part = _borrowed(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, part, index)
    return value


@intrinsic
def _call(
    typer: Context, address: types.Integer, task: types.Integer, arguments: types.Type
) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        function = builder.inttoptr(
            values[0], context.call_conv.get_function_type(*_CALL).as_pointer()
        )
        status, _ = context.call_conv.call_function(builder, function, *_CALL, values[1:])
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)

    return types.void(types.intp, types.intp, types.intp), generate


@numba.njit(parallel={"prange": True}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _call_each(address: int, count: int, arguments: int) -> None:
    if _thread_count() == 1:
        # This leaves Numba's threading layer alone, which a forked process and a nested call must
        # do.
        for task in range(count):
            _call(address, task, arguments)
    else:
        for task in numba.prange(count):
            _call(address, task, arguments)


@intrinsic
def in_parallel(
    typer: Context, helper: types.Dispatcher, count: types.Integer, arguments: types.Type
) -> Lowering:
    """Call helper(task, *arguments) for each task below `count`.

    The arguments must be alive in the caller.
    """
    of_helper = typer.resolve_function_type(helper, (types.intp, *arguments), {})
    each = typer.resolve_value_type(_call_each)
    of_each = typer.resolve_function_type(each, (types.intp,) * 3, {})

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> None:
        stored = cgutils.alloca_once_value(
            builder, _borrowed(context, builder, arguments, values[2])
        )
        name = builder.module.get_unique_name("task")
        entry = ir.Function(builder.module, context.call_conv.get_function_type(*_CALL), name)
        entry.linkage = "internal"
        inner = ir.IRBuilder(entry.append_basic_block())
        task, address = context.call_conv.get_arguments(entry)
        given = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(address, stored.type)))
        context.get_function(helper, of_helper)(inner, [task, *given])
        context.call_conv.return_native_none(inner)
        code, data = (builder.ptrtoint(pointer, cgutils.intp_t) for pointer in (entry, stored))
        context.get_function(each, of_each)(builder, [code, values[1], data])

    return types.void(helper, types.intp, arguments), generate
