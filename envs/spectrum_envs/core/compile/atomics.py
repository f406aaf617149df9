"""What compiled threads need to share a board of int64 words. For compiled code only."""

import sys
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_ORDER = "seq_cst"


def _word(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    board = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(board.data, [arguments[1]])


@intrinsic
def read(typing: Any, board: Any, place: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word(context, builder, signature, arguments), _ORDER, 8)

    return types.int64(board, types.intp), lower


@intrinsic
def increment(typing: Any, board: Any, place: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _word(context, builder, signature, arguments), ir.IntType(64)(1), _ORDER)

    return types.int64(board, types.intp), lower


@intrinsic
def exchange(typing: Any, board: Any, place: Any, old: Any, new: Any) -> Any:
    """Write `new` if the word is `old`, and say whether it was."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        outcome = builder.cmpxchg(_word(context, builder, signature, arguments), *arguments[2:], _ORDER, _ORDER)
        return builder.extract_value(outcome, 1)

    return types.boolean(board, types.intp, types.int64, types.int64), lower


@intrinsic
def post(typing: Any, board: Any, place: Any, value: Any) -> Any:
    """Copy a value to the board, from `place` on. Of an array that is its address and shape, so keep it alive."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _word(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(start, arguments[2].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(board, types.intp, value), lower


@intrinsic
def fetch(typing: Any, board: Any, place: Any, like: Any) -> Any:
    """What was posted at `place`, which must have the type of `like`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _word(context, builder, signature, arguments)
        return builder.load(builder.bitcast(start, arguments[2].type.as_pointer()))

    return like(board, types.intp, like), lower


@intrinsic
def give_way(typing: Any) -> Any:
    """Let another thread have this core, if one wants it."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])
        return context.get_dummy_value()

    return types.none(), lower
