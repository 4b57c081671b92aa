"""The LLVM instructions behind `lanes.py`, which LLVM maps to the registers a processor has."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from wimpmass._jit.options import Function

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
FLOAT = types.float64


class _LanesType(types.Type):
    """numba finds a type's layout by its class."""


_LANES = _LanesType("wimpmass.Lanes")
_OPERANDS = ((_LANES, _LANES), (_LANES, FLOAT), (FLOAT, _LANES))
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def compiled_as(definition: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a Python function a compiled form.

    From the arguments' types, `definition` returns the signature and a function of (context,
    builder, *values) that emits the instructions; or None if it does not take these types.
    """

    def register(function: Function) -> Function:
        def signature_for(*kinds: Any) -> Any:
            return (definition(*kinds) or [None])[0]

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return definition(*signature.args)[1](context, builder, *values)

        signature_for.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda context: signature_for)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return register


def on_lanes(build: Callable[..., Any], result: Any = _LANES) -> Callable[[Function], Function]:
    """The same for `build(builder, *vectors)`, with plain numbers spread over the lanes."""
    return compiled_as(
        lambda *kinds: (
            result(*(_LANES if kind == _LANES else FLOAT for kind in kinds)),
            lambda _, builder, *values: build(builder, *(_spread(builder, v) for v in values)),
        )
    )


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), lanes))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in values))

    type_callable(function)(lambda _: lambda a, b: _LANES if (a, b) in _OPERANDS else None)
    for operands in _OPERANDS:
        lower_builtin(function, *operands)(lower)


for _name, _instruction in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def where_at_most(builder: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<=", value, bound), then, otherwise)


def clip(builder: Any, value: Any, low: Any, high: Any) -> Any:
    raised = builder.select(builder.fcmp_ordered(">", value, low), value, low)
    return builder.select(builder.fcmp_ordered("<", raised, high), raised, high)


def llvm_function(name: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return build


def total(builder: Any, value: Any) -> Any:
    for distance in (4, 2, 1):
        partners = [lane ^ distance for lane in range(WIDTH)]
        value = builder.fadd(value, _shuffle(builder, value, partners))
    return builder.extract_element(value, _INDEX(0))


def get_lane(*kinds: Any) -> Any:
    return FLOAT(_LANES, types.intp), lambda _, builder, *values: builder.extract_element(*values)


def with_lane(*kinds: Any) -> Any:
    def build(context: Any, builder: Any, lanes: Any, lane: Any, value: Any) -> Any:
        # A blend, since inserting at a variable position would go through memory.
        position = _spread(builder, builder.sitofp(lane, ir.DoubleType()))
        numbers = ir.Constant(_VECTOR, [float(lane) for lane in range(WIDTH)])
        chosen = builder.fcmp_ordered("==", position, numbers)
        return builder.select(chosen, _spread(builder, value), lanes)

    return _LANES(_LANES, types.intp, FLOAT), build


def onward(row: Any, start: Any) -> Any:
    is_array = isinstance(row, types.Array)
    if is_array and (row.dtype, row.ndim, row.layout) != (FLOAT, 1, "C"):
        raise TypeError(f"Lanes need a contiguous row of floats, not {row}.")

    def build(context: Any, builder: Any, value: Any, start: Any) -> Any:
        first = context.make_array(row)(context, builder, value).data if is_array else value
        return builder.gep(first, [start])

    return types.CPointer(row.dtype)(row, types.intp), build


def load(array: Any, start: Any) -> Any:
    address = onward(array, start)[1]
    return _LANES(array, types.intp), lambda context, builder, *place: builder.load(
        builder.bitcast(address(context, builder, *place), _VECTOR.as_pointer()), align=8
    )


def store(array: Any, start: Any, lanes: Any) -> Any:
    address = onward(array, start)[1]

    def build(context: Any, builder: Any, array: Any, start: Any, lanes: Any) -> Any:
        first = address(context, builder, array, start)
        builder.store(lanes, builder.bitcast(first, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _LANES), build


def _reserve(builder: Any, kind: Any, count: int) -> Any:
    with builder.goto_entry_block():  # not cgutils.alloca_once, which fills it with zeros
        block = builder.alloca(ir.ArrayType(kind, count))
    return builder.bitcast(block, kind.as_pointer())


def stack_lanes(count: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral):
        return None
    signature = types.CPointer(_LANES)(count)
    return signature, lambda _, builder, __: _reserve(builder, _VECTOR, count.literal_value)


def stack_array(capacity: Any, shape: Any) -> Any:
    if not isinstance(capacity, types.IntegerLiteral):
        return None
    array_type = types.Array(FLOAT, len(shape), "C")

    def build(context: Any, builder: Any, _: Any, shape: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, shape)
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
