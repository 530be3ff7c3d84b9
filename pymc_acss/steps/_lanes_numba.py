"""The compiled form of `_lanes`. To import this module is to register it with Numba.

Numba's cache on disk does not notice a change to this file. After one, touch `_loops.py`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from pymc_acss.steps._lanes import LANES, load, spread, store, total

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)
_ALIGNMENT = 8  # bytes: an array promises no more than that of one double
_FLAGS = ("contract",)  # a product and a sum may be fused


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pymc_acss.lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _is_block(array: Any, index: Any) -> bool:
    """Whether the index picks doubles that lie side by side."""
    is_packed = isinstance(array, types.Array) and array.layout == "C"
    return is_packed and array.dtype == types.float64 and len(index) == array.ndim - 1


def _returns(function: Callable[..., Any], typer: Callable[..., Any]) -> None:
    """`typer` gives the type of the result from those of the arguments, or None to refuse them."""
    type_callable(function)(lambda _: typer)


_returns(spread, lambda value: _LANES if value == types.float64 else None)
_returns(total, lambda lanes: types.float64 if lanes == _LANES else None)
_returns(load, lambda array, index: _LANES if _is_block(array, index) else None)
_returns(store, lambda array, index, lanes: types.none if _is_block(array, index) else None)
_returns(operator.add, lambda left, right: _LANES if left == right == _LANES else None)
_returns(operator.mul, lambda left, right: _LANES if left == right == _LANES else None)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the block that the first two arguments, an array and an index, pick."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = context.get_constant(types.intp, 0)
    for axis, index_type in enumerate(signature.args[1]):
        index = builder.extract_value(arguments[1], axis)
        index = context.cast(builder, index, index_type, types.intp)
        place = builder.add(builder.mul(place, builder.extract_value(array.shape, axis)), index)
    start = builder.mul(place, context.get_constant(types.intp, LANES))
    return builder.bitcast(builder.gep(array.data, [start]), _VECTOR.as_pointer())


@lower_builtin(load, types.Array, types.BaseTuple)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=_ALIGNMENT)


@lower_builtin(store, types.Array, types.BaseTuple, _LanesType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=_ALIGNMENT)
    return context.get_dummy_value()


@lower_builtin(spread, types.float64)
def _spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        lanes = builder.insert_element(lanes, arguments[0], _LANE(lane))
    return lanes


@lower_builtin(total, _LanesType)
def _total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Adds the upper half to the lower, until one lane is left."""
    lanes = arguments[0]
    while lanes.type.count > 1:
        half = lanes.type.count // 2
        picks = ir.VectorType(_LANE, half)
        lower = builder.shuffle_vector(lanes, lanes, picks(list(range(half))))
        upper = builder.shuffle_vector(lanes, lanes, picks(list(range(half, 2 * half))))
        lanes = builder.fadd(lower, upper)
    return builder.extract_element(lanes, _LANE(0))


@lower_builtin(operator.add, _LanesType, _LanesType)
def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments, flags=_FLAGS)


@lower_builtin(operator.mul, _LanesType, _LanesType)
def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fmul(*arguments, flags=_FLAGS)
