"""Few instructions for what kernels do most: indexing, counting loops, and making arrays.

numba goes through memory to read an array's shape, and compiles a function for each use of `min`
or `np.empty`. LLVM ends with the same code either way, but takes far longer to get there.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

# A signature, and a function of (context, builder, *values) that emits the instructions.
Shortcut = tuple[Any, Callable[..., Any]]

_INTEGER = cgutils.intp_t
_MEMINFO, _PARENT, _ITEM_SIZE, _DATA, SHAPE, _STRIDES = 0, 1, 3, 4, 5, 6  # the members of an array
_NUMBERS = (types.intp, types.float64)
_ALIGNMENT = 64  # twice numba's own, so that lanes do not straddle two lines of the cache


def _packed(builder: Any, kind: Any, *members: Any) -> Any:
    aggregate = ir.Constant(kind, None)
    for position, value in enumerate(members):
        if isinstance(value, list):
            value = _packed(builder, kind.elements[position], *value)
        aggregate = builder.insert_value(aggregate, value, position)
    return aggregate


def contiguous_array(
    context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], owners: Any = None
) -> Any:
    """`owners` are numba's record of the memory and the array's Python object, if it has any."""
    layout = context.get_value_type(kind)
    item_size = _INTEGER(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [item_size]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    owners = owners or [layout.elements[position](None) for position in (_MEMINFO, _PARENT)]
    size = functools.reduce(builder.mul, shape)
    return _packed(builder, layout, *owners, size, item_size, data, shape, strides)


def _is_plain(array: Any) -> bool:
    return (
        type(array) is types.Array
        and (array.layout, array.aligned) == ("C", True)
        and array.dtype in (*_NUMBERS, types.boolean)
    )


def _parts(kind: Any) -> list[Any]:
    """The types in an index or a shape, which may be a tuple."""
    return list(map(types.unliteral, kind if isinstance(kind, types.BaseTuple) else [kind]))


def _integers(kind: Any) -> int:
    """How many integers an index or a shape consists of, or 0 if it holds anything else."""
    return len(_parts(kind)) if set(_parts(kind)) == {types.intp} else 0


def _unpacked(builder: Any, kind: Any, value: Any) -> list[Any]:
    if not isinstance(kind, types.BaseTuple):
        return [value]
    return [builder.extract_value(value, position) for position in range(len(kind))]


def _from_start(builder: Any, place: Any, length: Any) -> Any:
    if isinstance(place, ir.Constant) and place.constant >= 0:
        return place
    is_from_end = builder.icmp_signed("<", place, _INTEGER(0))
    return builder.add(place, builder.select(is_from_end, length, _INTEGER(0)))


def _clamped(builder: Any, value: Any, low: Any, high: Any) -> Any:
    value = builder.select(builder.icmp_signed("<", value, low), low, value)
    return builder.select(builder.icmp_signed(">", value, high), high, value)


def _locate(builder: Any, kind: Any, array: Any, places: list[Any]) -> tuple[Any, list[Any]]:
    """The address of an element or a part, and its shape. The last place may be a slice."""
    shape = [builder.extract_value(array, [SHAPE, axis]) for axis in range(kind.ndim)]
    offset, rest = None, shape[len(places) :]
    sliced = []
    for place, length in zip(places, shape, strict=False):
        if place.type == _INTEGER:
            place = _from_start(builder, place, length)
        else:
            start, stop = (
                _from_start(builder, builder.extract_value(place, end), length) for end in (0, 1)
            )
            place = _clamped(builder, start, _INTEGER(0), length)
            sliced = [builder.sub(_clamped(builder, stop, place, length), place)]
        offset = place if offset is None else builder.add(builder.mul(offset, length), place)
    offset = functools.reduce(builder.mul, rest, offset)
    return builder.gep(builder.extract_value(array, _DATA), [offset]), sliced + rest


def _get_item(kind: Any, index: Any) -> Shortcut | None:
    parts = _parts(index)
    fixed_axes = len(parts) - (parts[-1:] == [types.slice2_type])
    if not (_is_plain(kind) and 0 < len(parts) <= kind.ndim):
        return None
    if parts[:fixed_axes] != [types.intp] * fixed_axes:
        return None
    result = kind.copy(ndim=kind.ndim - fixed_axes) if kind.ndim > fixed_axes else kind.dtype

    def emit(context: Any, builder: Any, array: Any, place: Any) -> Any:
        address, shape = _locate(builder, kind, array, _unpacked(builder, index, place))
        if not shape:
            return context.unpack_value(builder, result, address)
        owners = [builder.extract_value(array, position) for position in (_MEMINFO, _PARENT)]
        part = contiguous_array(context, builder, result, address, shape, owners)
        if context.enable_nrt:
            context.nrt.incref(builder, result, part)
        return part

    return result(kind, types.unliteral(index)), emit


def _set_item(kind: Any, index: Any, value: Any) -> Shortcut | None:
    if not (_is_plain(kind) and kind.mutable and 0 < _integers(index) == kind.ndim):
        return None
    if types.unliteral(value) not in (*_NUMBERS, types.boolean):
        return None

    def emit(context: Any, builder: Any, array: Any, place: Any, value: Any) -> None:
        address, _ = _locate(builder, kind, array, _unpacked(builder, index, place))
        context.pack_value(builder, kind.dtype, value, address)

    return types.void(kind, types.unliteral(index), kind.dtype), emit


def _length(kind: Any) -> Shortcut | None:
    if not (_is_plain(kind) and kind.ndim):
        return None
    return types.intp(kind), lambda _, builder, array: builder.extract_value(array, [SHAPE, 0])


def _new_array(fill: float | None, shape: Any, dtype: Any = None) -> Shortcut | None:
    item = types.float64 if dtype is None else getattr(dtype, "instance_type", None)
    if not (_integers(shape) and item in (*_NUMBERS, types.boolean)):
        return None
    kind = types.Array(item, _integers(shape), "C")

    def emit(context: Any, builder: Any, given: Any, *_: Any) -> Any:
        lengths, stored = _unpacked(builder, shape, given), context.get_data_type(item)
        size, is_wrong = _INTEGER(context.get_abi_sizeof(stored)), cgutils.false_bit
        for length in lengths:
            size, overflows = cgutils.unpack_tuple(
                builder, builder.smul_with_overflow(size, length), 2
            )
            is_negative = builder.icmp_signed("<", length, _INTEGER(0))
            is_wrong = builder.or_(is_wrong, builder.or_(is_negative, overflows))
        with builder.if_then(is_wrong, likely=False):
            context.call_conv.return_user_exc(builder, ValueError, ("No array has this shape.",))
        meminfo = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)
        data = builder.bitcast(context.nrt.meminfo_data(builder, meminfo), stored.as_pointer())
        if fill == 0:
            cgutils.memset(builder, data, size, 0)
        elif fill is not None:
            with cgutils.for_range(builder, functools.reduce(builder.mul, lengths)) as loop:
                builder.store(stored(fill), builder.gep(data, [loop.index]))
        owners = [meminfo, cgutils.voidptr_t(None)]
        return contiguous_array(context, builder, kind, data, lengths, owners)

    return kind(types.unliteral(shape), *([] if dtype is None else [dtype])), emit


def _common_number(kinds: tuple[Any, ...]) -> Any:
    if not all(types.unliteral(kind) in _NUMBERS for kind in kinds):
        return None
    return types.float64 if types.float64 in kinds else types.intp


def _extreme(comparison: str, *kinds: Any) -> Shortcut | None:
    """As in Python, a later number wins only if the comparison holds: never with NaN."""
    if len(kinds) < 2 or not (result := _common_number(kinds)):
        return None

    def emit(context: Any, builder: Any, best: Any, *others: Any) -> Any:
        for other in others:
            best = builder.select(_compare(builder, comparison, other, best), other, best)
        return best

    return result(*[result] * len(kinds)), emit


def _arithmetic(on_integers: str | None, on_floats: str, *kinds: Any) -> Shortcut | None:
    if not (kind := _common_number(kinds)):
        return None
    if kind == types.intp and on_integers:
        return kind(kind, kind), lambda _, builder, *values: getattr(builder, on_integers)(
            *values, flags=["nsw"]
        )
    signature = types.float64(types.float64, types.float64)
    return signature, lambda _, builder, *values: getattr(builder, on_floats)(*values)


def _compare(builder: Any, comparison: str, left: Any, right: Any) -> Any:
    if left.type == _INTEGER:
        return builder.icmp_signed(comparison, left, right)
    compare = builder.fcmp_unordered if comparison == "!=" else builder.fcmp_ordered
    return compare(comparison, left, right)


def _comparison(comparison: str, *kinds: Any) -> Shortcut | None:
    if not (kind := _common_number(kinds)):
        return None
    signature = types.boolean(kind, kind)
    return signature, lambda _, builder, *values: _compare(builder, comparison, *values)


def _truncated(kind: Any) -> Shortcut | None:
    if types.unliteral(kind) not in (*_NUMBERS, types.boolean):
        return None
    return types.intp(types.intp), lambda _, __, cast_value: cast_value


def _range(*kinds: Any) -> Shortcut | None:
    if not 0 < _integers(types.Tuple(kinds)) <= 3:
        return None
    kind = types.RangeType(types.intp)

    def emit(context: Any, builder: Any, *given: Any) -> Any:
        bounds = [_INTEGER(0), *given] if len(given) == 1 else given
        return _packed(builder, context.get_value_type(kind), *[*bounds, _INTEGER(1)][:3])

    return kind(*[types.intp] * len(kinds)), emit


def _start_loop(kind: Any) -> Shortcut | None:
    if kind != types.RangeType(types.intp):
        return None

    def emit(context: Any, builder: Any, bounds: Any) -> Any:
        start, stop, step = (builder.extract_value(bounds, position) for position in range(3))
        if not (isinstance(step, ir.Constant) and step.constant):
            with builder.if_then(builder.icmp_signed("==", step, _INTEGER(0)), likely=False):
                context.call_conv.return_user_exc(builder, ValueError, ("The step is zero.",))
        counter = cgutils.alloca_once_value(builder, start)
        return _packed(builder, context.get_value_type(kind.iterator_type), counter, stop, step)

    return kind.iterator_type(kind), emit


def _advance_loop(kind: Any) -> Shortcut | None:
    if kind != types.RangeIteratorType(types.intp):
        return None
    result = types.Pair(types.intp, types.boolean)

    def emit(context: Any, builder: Any, iterator: Any) -> Any:
        counter, stop, step = (builder.extract_value(iterator, position) for position in range(3))
        value = builder.load(counter)
        builder.store(builder.add(value, step, flags=["nsw"]), counter)
        goes_on = builder.icmp_signed("<", value, stop)
        if not (isinstance(step, ir.Constant) and step.constant > 0):
            rises = builder.icmp_signed(">", step, _INTEGER(0))
            goes_on = builder.select(rises, goes_on, builder.icmp_signed(">", value, stop))
        return _packed(builder, context.get_value_type(result), value, goes_on)

    return result(kind), emit


_DEFINITIONS: dict[Any, Callable[..., Shortcut | None]] = {
    operator.getitem: _get_item,
    operator.setitem: _set_item,
    len: _length,
    np.empty: functools.partial(_new_array, None),
    np.zeros: functools.partial(_new_array, 0),
    np.ones: functools.partial(_new_array, 1),
    min: functools.partial(_extreme, "<"),
    max: functools.partial(_extreme, ">"),
    int: _truncated,
    bool: lambda kind: (kind(kind), lambda _, __, value: value) if kind == types.boolean else None,
    range: _range,
    "getiter": _start_loop,
    "iternext": _advance_loop,
}
for _name, _on_integers, _on_floats in [
    ("add", "add", "fadd"),
    ("sub", "sub", "fsub"),
    ("mul", "mul", "fmul"),
    ("truediv", None, "fdiv"),
]:
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _DEFINITIONS[_function] = functools.partial(_arithmetic, _on_integers, _on_floats)
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _DEFINITIONS[getattr(operator, _name)] = functools.partial(_comparison, _symbol)


@functools.cache
def shortcut(function: Any, kinds: tuple[Any, ...]) -> Shortcut | None:
    """What stands for a function with arguments of these types. None leaves the call to numba."""
    definition = _DEFINITIONS.get(getattr(function, "typing_key", function))
    return definition(*kinds) if definition else None
