"""Arrays and named tuples, of which only the members in use are touched.

An array is a structure of seven members or more. numba takes a tuple of them apart and puts it
together again at each call, and whenever it counts references. Here a value that was read from
memory that will not change remembers its `address`. The address is passed on, and members are read
from there.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, pythonapi
from numba.extending import models, register_model


def _read(builder: Any, address: Any, *, is_argument: bool = False) -> Any:
    value = builder.load(address)
    value.address = address
    if is_argument:
        value.members_read = {}
    return value


class Builder(ir.IRBuilder):
    """Takes a member from where it came from, so that the whole may go unused."""

    def extract_value(self, whole: Any, position: Any, name: str = "") -> Any:
        first, *rest = position if isinstance(position, list | tuple) else [position]
        while isinstance(whole, ir.InsertValue) and whole.indices[0] != first:
            whole = whole.aggregate
        if isinstance(whole, ir.InsertValue) and len(whole.indices) == 1:
            member = whole.value
        elif hasattr(whole, "members_read"):
            if first not in whole.members_read:
                with self.goto_entry_block():  # where no loop repeats it
                    address = cgutils.gep_inbounds(self, whole.address, 0, first)
                    whole.members_read[first] = _read(self, address, is_argument=True)
            member = whole.members_read[first]
        elif hasattr(whole, "address"):
            member = _read(self, cgutils.gep_inbounds(self, whole.address, 0, first))
        else:
            return super().extract_value(whole, position)
        return self.extract_value(member, rest) if rest else member


def drop_unused_values(function: Any) -> None:
    """Most structures are only put together to be taken apart again."""
    optional = ir.InsertValue, ir.ExtractValue, ir.LoadInstr, ir.GEPInstr
    needed = [i for block in function.blocks for i in block.instructions if type(i) not in optional]
    kept = set(map(id, needed))
    for instruction in needed:
        is_phi = type(instruction) is ir.PhiInstr
        for value in [v for v, _ in instruction.incomings] if is_phi else instruction.operands:
            if type(value) in optional and id(value) not in kept:
                kept.add(id(value))
                needed.append(value)
    for block in function.blocks:
        block.instructions = [i for i in block.instructions if id(i) in kept]


def _reserve(builder: Any, layout: Any) -> Any:
    with builder.goto_entry_block():  # not cgutils.alloca_once, which fills it with zeros
        return builder.alloca(layout)


def in_memory(builder: Any, value: Any) -> Any:
    if hasattr(value, "address"):
        return value
    address = _reserve(builder, value.type)
    builder.store(value, address)
    return _read(builder, address)


class _PassedByAddress(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return in_memory(builder, value).address

    def from_argument(self, builder: Any, address: Any) -> Any:
        return _read(builder, address, is_argument=True)

    def get_return_type(self) -> Any:
        return self.get_value_type()

    def as_return(self, builder: Any, value: Any) -> Any:
        return value

    from_return = as_return


@register_model(types.NamedTuple)
def _model(manager: Any, kind: Any) -> Any:
    is_ours = kind.instance_class.__module__.startswith("wimpmass.")
    return (_PassedByAddress if is_ours else models.TupleModel)(manager, kind)


def _holds_only_numbers(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_holds_only_numbers, kind))
    item = kind.dtype if type(kind) is types.Array else kind
    return isinstance(item, types.Number | types.Boolean)


class Unpacking(pythonapi.PythonAPI):
    """Writes the arguments from Python straight to where the kernel will read them."""

    def __init__(self, context: Any, builder: Any) -> None:
        builder.__class__ = Builder
        super().__init__(context, builder)

    def to_native_value(self, kind: Any, given: Any) -> Any:
        if not (isinstance(kind, types.BaseTuple | types.Array) and _holds_only_numbers(kind)):
            return super().to_native_value(kind, given)
        builder, layout = self.builder, self.context.get_value_type(kind)
        address = _reserve(builder, layout)
        size = cgutils.intp_t(self.context.get_abi_sizeof(layout))
        cgutils.memset(builder, address, size, 0)  # after a failure, all of it is released
        failed = self._unpack(kind, given, address)
        with builder.if_then(failed, likely=False):
            self.err_set_string("PyExc_TypeError", "A kernel cannot read one of its arguments.")
        return pythonapi.NativeValue(_read(builder, address), is_error=failed)

    def _unpack(self, kind: Any, given: Any, address: Any) -> Any:
        """Returns whether it failed."""
        builder = self.builder
        if isinstance(kind, types.BaseTuple):
            failed = cgutils.false_bit
            for position, part in enumerate(kind):
                place = cgutils.gep_inbounds(builder, address, 0, position)
                item = self.tuple_getitem(given, position)
                failed = builder.or_(failed, self._unpack(part, item, place))
            return failed
        if isinstance(kind, types.Array):
            counts = self.context.enable_nrt
            adapt = self.nrt_adapt_ndarray_from_python if counts else self.numba_array_adaptor
            return cgutils.is_not_null(
                builder, adapt(given, builder.bitcast(address, self.voidptr))
            )
        number = super().to_native_value(kind, given)
        builder.store(number.value, address)
        return number.is_error
