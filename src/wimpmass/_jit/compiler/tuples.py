"""Named tuples of many arrays, which stay where they lie in memory.

numba takes a tuple apart and puts it together again at each call, where an array makes seven
arguments or more, and whenever it counts references. Here a value that was read from memory that
will not change remembers its `address`, and the address is passed on.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils, pythonapi
from numba.core.runtime.context import NRTContext
from numba.extending import models, register_model

from wimpmass._jit.compiler.shortcuts import MEMINFO, member


def read(builder: Any, address: Any) -> Any:
    value = builder.load(address)
    value.address = address
    return value


def _reserve(builder: Any, layout: Any) -> Any:
    with builder.goto_entry_block():  # not cgutils.alloca_once, which fills it with zeros
        return builder.alloca(layout)


def _leaves(builder: Any, kind: Any, address: Any) -> list[tuple[Any, Any]]:
    """The type and the address of all that a tuple holds, at any depth."""
    if not isinstance(kind, types.BaseTuple):
        return [(kind, address)]
    return [
        leaf
        for position, part in enumerate(kind)
        for leaf in _leaves(builder, part, cgutils.gep_inbounds(builder, address, 0, position))
    ]


class _PassedByAddress(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        if hasattr(value, "address"):
            return value.address
        address = _reserve(builder, value.type)
        builder.store(value, address)
        return address

    def from_argument(self, builder: Any, address: Any) -> Any:
        return read(builder, address)


@register_model(types.NamedTuple)
def _model(manager: Any, kind: Any) -> Any:
    is_ours = kind.instance_class.__module__.startswith("wimpmass.")
    return (_PassedByAddress if is_ours else models.TupleModel)(manager, kind)


class References(NRTContext):
    """Finds the counts of references without taking apart what holds none."""

    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> Any:
        if not self._context.data_model_manager[kind].contains_nrt_meminfo():
            return []
        if type(kind) is types.Array:
            if hasattr(value, "address"):
                return [(kind, builder.load(cgutils.gep(builder, value.address, 0, MEMINFO)))]
            return [(kind, member(builder, value, MEMINFO))]
        if isinstance(kind, types.BaseTuple) and hasattr(value, "address"):
            return [
                found
                for part, address in _leaves(builder, kind, value.address)
                for found in self.get_meminfos(builder, part, read(builder, address))
            ]
        return super().get_meminfos(builder, kind, value)


def _holds_only_numbers(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_holds_only_numbers, kind))
    item = kind.dtype if type(kind) is types.Array else kind
    return isinstance(item, types.Number | types.Boolean)


class Unpacking(pythonapi.PythonAPI):
    """Writes the arguments from Python straight to where the kernel will read them."""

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
        return pythonapi.NativeValue(read(builder, address), is_error=failed)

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
