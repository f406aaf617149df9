"""For tables that must fit in a processor's cache. Places are counted in bytes from the start of a contiguous array."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from spectrum_envs.core.arrays import Floats


def as_bytes(numbers: Any) -> Floats:
    """Whole numbers from 0 to 254, eight to a float. 255 could spell a NaN, which equals no copy of itself."""
    return np.asarray(numbers, np.uint8).view(np.float64)


def byte_at(table: Floats, place: int) -> int:
    """One of the numbers in a table from `as_bytes`."""
    return int(table.reshape(-1).view(np.uint8)[place])


def prefetch(table: Floats, place: int) -> None:
    """Ask the processor to start loading this byte. It may lie outside the table, since nothing is read."""


def stretch(table: Floats, start: int, end: int) -> Floats:
    """`table[start:end]`, counted in entries, without the checks of a slice. Both ends must lie within the table."""
    return table[start:end]


type_callable(stretch)(lambda context: lambda table, start, end: table)
type_callable(byte_at)(lambda context: lambda table, place: types.int64)
type_callable(prefetch)(lambda context: lambda table, place: types.none)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, cgutils.voidptr_t), [arguments[1]])


@lower_builtin(byte_at, types.Array, types.int64)
def _lower_byte_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.zext(builder.load(_address(context, builder, signature, arguments)), ir.IntType(64))


@lower_builtin(prefetch, types.Array, types.int64)
def _lower_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    to_read, keep_closest, as_data = map(cgutils.int32_t, (0, 3, 1))
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    builder.call(function, [_address(context, builder, signature, arguments), to_read, keep_closest, as_data])
    return context.get_dummy_value()


@lower_builtin(stretch, types.Array, types.int64, types.int64)
def _lower_stretch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, start, end = arguments
    kind, item = context.make_array(signature.args[0]), cgutils.intp_t(8)
    data, part = builder.gep(kind(context, builder, table).data, [start], inbounds=True), kind(context, builder)
    context.populate_array(
        part, data=data, shape=[builder.sub(end, start)], strides=[item], itemsize=item, meminfo=None
    )
    return part._getvalue()
