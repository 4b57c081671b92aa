"""The LLVM instructions behind `lanes.py`, which LLVM maps to the registers a processor has."""

from __future__ import annotations

import inspect
import math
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
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_NUMBERS = ir.Constant(_VECTOR, [float(lane) for lane in range(WIDTH)])
FLOAT = types.float64
_FRACTION_BITS = 52
_LN_2 = (355 / 512, -2.1219444005469058e-4)  # in two parts, of which the first multiplies exactly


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


def _every(value: float, kind: Any = _VECTOR) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _every(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = llvm_function("fmuladd")(builder, value, x, _every(coefficient))
    return value


def logarithm(builder: Any, x: Any) -> Any:
    """With x = 2ᵏ m and m near 1, ln x = k ln 2 + 2 artanh[(m − 1)/(m + 1)]."""
    bits, point = builder.bitcast(x, _BITS), _every(_FRACTION_BITS, _BITS)
    power = builder.ashr(builder.sub(bits, builder.bitcast(_every(0.5**0.5), _BITS)), point)
    near_one = builder.bitcast(builder.sub(bits, builder.shl(power, point)), _VECTOR)
    ratio = builder.fdiv(builder.fsub(near_one, _every(1.0)), builder.fadd(near_one, _every(1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / n for n in range(1, 22, 2)])
    whole = builder.fmul(builder.sitofp(power, _VECTOR), _every(math.log(2)))
    found = builder.fadd(whole, builder.fmul(ratio, series))
    return builder.select(builder.fcmp_ordered(">", x, _every(0.0)), found, _every(math.nan))


def exponential(builder: Any, x: Any) -> Any:
    """With x = k ln 2 + r and r small, exp x = 2ᵏ exp r."""
    # Adding this rounds to an integer, and leaves that in the lowest bits.
    rounder = _every(1.5 * 2.0**_FRACTION_BITS)
    rounded = builder.fadd(builder.fmul(x, _every(1 / math.log(2))), rounder)
    for part in _LN_2:
        x = builder.fsub(x, builder.fmul(builder.fsub(rounded, rounder), _every(part)))
    series = _polynomial(builder, x, [1 / math.factorial(n) for n in range(14)])
    power = builder.shl(builder.bitcast(rounded, _BITS), _every(_FRACTION_BITS, _BITS))
    scale = builder.add(power, builder.bitcast(_every(1.0), _BITS))
    return builder.fmul(series, builder.bitcast(scale, _VECTOR))


def get_lane(*kinds: Any) -> Any:
    return FLOAT(_LANES, types.intp), lambda _, builder, *values: builder.extract_element(*values)


def with_lane(*kinds: Any) -> Any:
    def build(context: Any, builder: Any, lanes: Any, lane: Any, value: Any) -> Any:
        # A blend, since inserting at a variable position would go through memory.
        position = _spread(builder, builder.sitofp(lane, ir.DoubleType()))
        chosen = builder.fcmp_ordered("==", position, _NUMBERS)
        return builder.select(chosen, _spread(builder, value), lanes)

    return _LANES(_LANES, types.intp, FLOAT), build


def onward(row: Any, start: Any) -> Any:
    is_array = isinstance(row, types.Array)
    if is_array and (row.dtype, row.ndim, row.layout) != (FLOAT, 1, "C"):
        raise TypeError(f"Lanes need a contiguous row of floats, not {row}.")

    def build(context: Any, builder: Any, value: Any, start: Any) -> Any:
        first = context.data_model_manager[row].get(builder, value, "data") if is_array else value
        return builder.gep(first, [start])

    return types.CPointer(row.dtype)(row, types.intp), build


def load(array: Any, start: Any) -> Any:
    address = onward(array, start)[1]
    return _LANES(array, types.intp), lambda context, builder, *place: builder.load(
        builder.bitcast(address(context, builder, *place), _VECTOR.as_pointer()), align=8
    )


def load_within(array: Any, start: Any, beyond: Any) -> Any:
    address = onward(array, start)[1]

    def build(context: Any, builder: Any, row: Any, start: Any, beyond: Any) -> Any:
        shape = context.data_model_manager[array].get(builder, row, "shape")
        left = builder.sitofp(builder.sub(builder.extract_value(shape, 0), start), ir.DoubleType())
        inside = builder.fcmp_ordered("<", _NUMBERS, _spread(builder, left))
        first = builder.bitcast(address(context, builder, row, start), _VECTOR.as_pointer())
        values = [first, _INDEX(8), inside, _spread(builder, beyond)]
        kind = ir.FunctionType(_VECTOR, [value.type for value in values])
        name = f"llvm.masked.load.v{WIDTH}f64.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _LANES(array, types.intp, FLOAT), build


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
