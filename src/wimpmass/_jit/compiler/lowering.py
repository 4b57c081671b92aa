"""From numba's typed statements to LLVM's instructions, far fewer of them than numba writes.

Every later step takes time in proportion to their number.
"""

from __future__ import annotations

import collections
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import compiler_machinery, ir, lowering, typed_passes

from wimpmass._jit.compiler.shortcuts import SHAPE, shortcut
from wimpmass._jit.compiler.structures import Builder, Unpacking, in_memory

_INDEXING = ("getitem", "static_getitem")


class _Lower(lowering.Lower):
    def init(self) -> None:
        context = self.context
        context.get_python_api = lambda builder: Unpacking(context, builder)
        self._definitions = collections.defaultdict(list)
        for block in self.blocks.values():
            for statement in block.find_insts(ir.Assign):
                self._definitions[statement.target.name].append(statement.value)
        self._owners = self._find_owners() if context.enable_nrt else set()
        for block in self.blocks.values():  # only an owner has anything to release
            block.body = [s for s in block.body if type(s) is not ir.Del or s.value in self._owners]
        super().init()

    def _source(self, value: Any) -> str | None:
        """The variable of which this value is a copy, a member or a row, if there is one."""
        if isinstance(value, ir.Var):
            return value.name
        operation = getattr(value, "op", None)
        if operation in ("getattr", "exhaust_iter", *_INDEXING):
            is_member = isinstance(self.typeof(value.value.name), types.BaseTuple)
            if is_member or (operation in _INDEXING and self._indexing(value)):
                return value.value.name
        return None

    def _find_owners(self) -> set[str]:
        """The variables that count references. The caller keeps alive what stems from arguments."""
        owners, borrowed = set[str](), set[str]()
        for name, values in self._definitions.items():
            if self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo():
                lent = all(type(v) is ir.Arg or self._source(v) in borrowed for v in values)
                (borrowed if lent else owners).add(name)
        return owners

    def _find_singly_assigned_variable(self) -> None:
        """Which variables need no memory. numba takes only those that stay within one block."""
        lifetime = self.func_ir.variable_lifetime
        maybe_unset, assigned = set(lifetime.livemap[self.firstblk]), set[str]()
        for label in sorted(self.blocks):  # the order in which they are lowered
            maybe_unset |= lifetime.usedefs.usemap[label] - assigned
            assigned |= lifetime.usedefs.defmap[label]
        once = {name for name, values in self._definitions.items() if len(values) == 1}
        self._unchanging = once - maybe_unset
        self._values: dict[str, Any] = {}
        self._singly_assigned_vars = self._blk_local_varmap = ()  # numba's own records of them

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._owners or name not in self._unchanging:
            super().storevar(value, name, argidx)
        if name in self._unchanging:
            is_tuple = isinstance(self.typeof(name), types.NamedTuple)
            self._values[name] = in_memory(self.builder, value) if is_tuple else value

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._values else super().loadvar(name)

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder.__class__ = Builder

    def post_lower(self) -> None:
        """Loops of unknown length are not unrolled, which would double the machine code."""
        super().post_lower()
        hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        loop = llvm.MDValue(self.module, [], name=str(len(self.module.metadata)))
        loop.operands = loop, hint  # LLVM knows a loop's record by its reference to itself
        for block in self.function.blocks:
            if isinstance(block.terminator, llvm.Branch | llvm.ConditionalBranch):
                block.terminator.set_metadata("llvm.loop", loop)

    def lower_inst(self, statement: Any) -> None:
        if not isinstance(statement, ir.Assign):
            super().lower_inst(statement)
            return
        name, value, counts = statement.target.name, statement.value, self.context.enable_nrt
        if counts and name not in self._owners and (type(value) is ir.Arg or self._source(value)):
            self.context.enable_nrt = False
        self.storevar(self.lower_assign(self.typeof(name), statement), name)
        self.context.enable_nrt = counts

    def _shortcut(self, function: Any, *variables: Any) -> Callable[[Any], Any] | None:
        """What emits the call for a result of a given type, or None if numba has to."""
        if not (found := shortcut(function, tuple(self.typeof(v.name) for v in variables))):
            return None
        signature, emit = found

        def emit_as(result: Any) -> Any:
            values = map(self._cast_var, variables, signature.args)
            value = emit(self.context, self.builder, *values)
            return self.context.cast(self.builder, value, signature.return_type, result)

        return emit_as

    def _indexing(self, expression: Any) -> Callable[[Any], Any] | None:
        index = expression.index if expression.op == "getitem" else expression.index_var
        if index is None or self.context.enable_boundscheck:
            return None
        return self._shortcut(operator.getitem, expression.value, index)

    def _member(self, variable: Any, position: int, kind: Any, result: Any) -> Any:
        value = self.builder.extract_value(self.loadvar(variable.name), position)
        self.incref(kind, value)
        return self.context.cast(self.builder, value, kind, result)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        operation, emit = expression.op, None
        if operation in ("getiter", "iternext"):
            emit = self._shortcut(operation, expression.value)
        elif operation in _INDEXING:
            emit = self._indexing(expression)
        elif operation in ("pair_first", "pair_second"):
            pair, position = self.typeof(expression.value.name), int(operation == "pair_second")
            kind = (pair.first_type, pair.second_type)[position]
            return self._member(expression.value, position, kind, result)
        elif operation == "getattr":
            whole = self.typeof(expression.value.name)
            if isinstance(whole, types.BaseNamedTuple) and expression.attr in whole.fields:
                position = whole.fields.index(expression.attr)
                return self._member(expression.value, position, whole[position], result)
            if type(whole) is types.Array and expression.attr == "shape":
                kind = types.UniTuple(types.intp, whole.ndim)
                return self._member(expression.value, SHAPE, kind, result)
        return emit(result) if emit else super().lower_expr(result, expression)

    def _lower_call_normal(self, function: Any, call: Any, signature: Any) -> Any:
        found = shortcut(function, signature.args)
        if not (found and found[0] == signature):
            return super()._lower_call_normal(function, call, signature)
        values = self.fold_call_args(function, signature, call.args, call.vararg, call.kws)
        return found[1](self.context, self.builder, *values)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        emit = self._shortcut(operator.setitem, array, index, value)
        if emit and not self.context.enable_boundscheck:
            emit(types.void)
        else:
            super().lower_setitem(array, index, value, signature)

    def lower_binop(self, result: Any, expression: Any, function: Any) -> Any:
        if emit := self._shortcut(function, expression.lhs, expression.rhs):
            return emit(result)
        return super().lower_binop(result, expression, function)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class LeanLowering(typed_passes.NativeLowering):
    _name = "wimpmass_lowering"
    lowering_class = _Lower
