"""Eight floats as one value, for kernels that must be vectorised.

LLVM's own vectoriser gives up on loops with many sums, and leaves short loops, such as those
over the 50 events of a toy, to scalar code. With this type a kernel is written for one event and
runs on eight. LLVM maps it to whatever registers the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

Lanes = Any  # in annotations: a value that exists only inside compiled code

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
# The function that results has other arguments than the one that defines it.
_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_intrinsic: _Decorator = intrinsic
_literal_intrinsic: _Decorator = intrinsic(prefer_literal=True)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="wimpmass.Lanes")


_lanes = _LanesType()
_OPERANDS = ((_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _indices(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, WIDTH), list(values))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _indices([0] * WIDTH))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda left, right: _lanes if (left, right) in _OPERANDS else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_spread(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(left, right)

    for operands in _OPERANDS:
        lower_builtin(function, *operands)(lower)


for _name, _instruction in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _operation(result: Any, operands: tuple[Any, ...], build: Callable[..., Any]) -> Any:
    """An intrinsic that applies `build` to its operands, with plain numbers spread over lanes."""
    kinds = [_lanes if operand == _lanes else types.float64 for operand in operands]
    return result(*kinds), lambda _, builder, __, values: build(
        builder, *(_spread(builder, value) for value in values)
    )


@_intrinsic
def spread(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _operation(_lanes, (value,), lambda _, lanes: lanes)


@_intrinsic
def where_at_most(typing: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where value ≤ bound, and `otherwise` in the rest."""

    def build(builder: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", value, bound), then, otherwise)

    return _operation(_lanes, (value, bound, then, otherwise), build)


@_intrinsic
def clip(typing: Any, value: Any, low: Any, high: Any) -> Any:
    def build(builder: Any, value: Any, low: Any, high: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", raised, high), raised, high)

    return _operation(_lanes, (value, low, high), build)


def _llvm_function(name: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return build


@_intrinsic
def square_root(typing: Any, value: Any) -> Any:
    return _operation(_lanes, (value,), _llvm_function("sqrt"))


@_intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left × right + addend, in one instruction where the processor has it."""
    return _operation(_lanes, (left, right, addend), _llvm_function("fmuladd"))


@_intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes, in a fixed order."""

    def build(builder: Any, value: Any) -> Any:
        for distance in (4, 2, 1):
            partners = _indices(lane ^ distance for lane in range(WIDTH))
            value = builder.fadd(value, builder.shuffle_vector(value, value, partners))
        return builder.extract_element(value, _INDEX(0))

    return _operation(types.float64, (value,), build)


@_intrinsic
def get_lane(typing: Any, lanes: Any, lane: Any) -> Any:
    signature = types.float64(_lanes, types.intp)
    return signature, lambda _, builder, __, values: builder.extract_element(*values)


@_intrinsic
def with_lane(typing: Any, lanes: Any, lane: Any, value: Any) -> Any:
    """A copy with one lane replaced."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # A blend, since inserting at a variable position would go through memory.
        position = _spread(builder, builder.sitofp(values[1], ir.DoubleType()))
        numbers = ir.Constant(_VECTOR, [float(lane) for lane in range(WIDTH)])
        chosen = builder.fcmp_ordered("==", position, numbers)
        return builder.select(chosen, _spread(builder, values[2]), values[0])

    return _lanes(_lanes, types.intp, types.float64), build


def _is_float_row(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 1, "C")


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@_intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH]. The bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        return builder.load(address, align=8)

    return (_lanes(array, types.intp), build) if _is_float_row(array) else None


@_intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Set array[start : start + WIDTH]. The bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return (types.void(array, types.intp, _lanes), build) if _is_float_row(array) else None


def _reserve(builder: Any, kind: Any, count: int) -> Any:
    with builder.goto_entry_block():  # not cgutils.alloca_once, which fills it with zeros
        block = builder.alloca(ir.ArrayType(kind, count))
    return builder.bitcast(block, kind.as_pointer())


@_literal_intrinsic
def stack_lanes(typing: Any, count: Any) -> Any:
    """Room for a constant number of Lanes, which LLVM keeps in registers where it can."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    signature = types.CPointer(_lanes)(count)
    return signature, lambda _, builder, *__: _reserve(builder, _VECTOR, count.literal_value)


@_literal_intrinsic
def stack_array(typing: Any, capacity: Any, shape: Any) -> Any:
    """An empty array of at most `capacity` (a constant) floats, private to the calling thread."""
    if not isinstance(capacity, types.IntegerLiteral):
        return None
    array_type = types.Array(types.float64, len(shape), "C")

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, values[1])
        strides = [item_size := context.get_constant(types.intp, 8)]
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(array_type)(context, builder)
        data = _reserve(builder, ir.DoubleType(), capacity.literal_value)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=item_size, meminfo=None
        )
        return array._getvalue()

    return array_type(capacity, types.UniTuple(types.intp, len(shape))), build
