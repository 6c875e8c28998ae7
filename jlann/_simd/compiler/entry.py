"""The CPython function around a kernel: check and unpack the arguments, release the GIL, call, box the result."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from jlann._simd.compiler.functions import CONTEXT
from jlann._simd.compiler.primitives import call
from jlann._simd.compiler.spans import I8, I32, I64, make_span, numba_type
from jlann._simd.spans import Span

POINTER, F64, VOID = I8.as_pointer(), ir.DoubleType(), ir.VoidType()

# Byte offsets in numpy's PyArrayObject and PyArray_Descr, which are part of its stable binary interface.
_HEAD = object.__basicsize__
_TYPE, _DATA, _NDIM, _SHAPE, _DESCR, _FLAGS = _HEAD - 8, _HEAD, _HEAD + 8, _HEAD + 16, _HEAD + 40, _HEAD + 48
_CHAR, _BYTE_ORDER = _HEAD + 9, _HEAD + 10
_NDARRAY, _RECORD, _TYPE_ERROR, _INDEX_ERROR = range(4)  # the items of the function's `self`


class _Entry:
    def __init__(self, module: Any) -> None:
        function = ir.Function(module, ir.FunctionType(POINTER, [POINTER, POINTER.as_pointer(), I64]), "entry")
        self.b = ir.IRBuilder(function.append_basic_block())
        self.constants, self.objects, self.count = function.args

    def constant(self, index: int) -> Any:
        return call(self.b, "PyTuple_GetItem", POINTER, self.constants, I64(index))

    def require(self, condition: Any, message: str, error: int = _TYPE_ERROR) -> None:
        b = self.b
        with b.if_then(b.not_(condition), likely=False):
            text = CONTEXT.insert_const_string(b.module, message)
            call(b, "PyErr_SetString", VOID, self.constant(error), text)
            b.ret(POINTER(None))

    def member(self, item: Any, offset: int, kind: Any) -> Any:
        return self.b.load(self.b.bitcast(self.b.gep(item, [I64(offset)]), kind.as_pointer()))

    def unpack(self, item: Any, kind: Any, complaint: str) -> Any:
        b = self.b
        if isinstance(kind, Span):
            return self.unpack_span(item, kind, complaint)
        if kind in (int, bool, float):
            value = call(b, *(("PyFloat_AsDouble", F64) if kind is float else ("PyLong_AsLongLong", I64)), item)
            self.require(cgutils.is_null(b, call(b, "PyErr_Occurred", POINTER)), complaint)
            return b.icmp_signed("!=", value, I64(0)) if kind is bool else value
        record = call(b, "PyObject_GetAttr", POINTER, item, self.constant(_RECORD))
        with b.if_then(cgutils.is_null(b, record), likely=False):
            b.ret(POINTER(None))
        call(b, "Py_DecRef", VOID, record)  # the struct keeps it
        return call(b, "PyBytes_AsString", POINTER, record)

    def unpack_span(self, item: Any, kind: Span, complaint: str) -> Any:
        b = self.b
        is_array = call(b, "PyType_IsSubtype", I32, self.member(item, _TYPE, POINTER), self.constant(_NDARRAY))
        self.require(cgutils.is_true(b, is_array), complaint)
        descr, ndim = self.member(item, _DESCR, POINTER), b.sext(self.member(item, _NDIM, I32), I64)
        fits = cgutils.false_bit
        for char in np.typecodes["AllInteger"] + "fd":
            if np.dtype(char) == kind.dtype:
                fits = b.or_(fits, b.icmp_signed("==", self.member(descr, _CHAR, I8), I8(ord(char))))
        fits = b.and_(fits, b.icmp_signed("!=", self.member(descr, _BYTE_ORDER, I8), I8(ord(">"))))
        fits = b.and_(fits, b.trunc(self.member(item, _FLAGS, I32), ir.IntType(1)))  # C-contiguous
        self.require(b.and_(fits, b.icmp_signed("==", ndim, I64(2))) if kind.ndim == 2 else fits, complaint)

        shape = self.member(item, _SHAPE, I64.as_pointer())
        if kind.ndim == 2:
            length, width = b.load(shape), b.load(b.gep(shape, [I64(1)]))
        else:
            size = cgutils.alloca_once_value(b, I64(1))
            with cgutils.for_range(b, ndim) as loop:
                b.store(b.mul(b.load(size), b.load(b.gep(shape, [loop.index]))), size)
            length, width = b.load(size), I64(1)
        return make_span(CONTEXT, b, numba_type(kind), self.member(item, _DATA, POINTER), length, width)

    def box(self, kind: Any, value: Any) -> Any:
        b = self.b
        if kind == types.none:
            return call(b, "Py_BuildValue", POINTER, CONTEXT.insert_const_string(b.module, ""))
        if isinstance(kind, types.Float):
            return call(b, "PyFloat_FromDouble", POINTER, CONTEXT.cast(b, value, kind, types.float64))
        return call(b, "PyLong_FromLongLong", POINTER, CONTEXT.cast(b, value, kind, types.int64))


def entry_module(name: str, kinds: dict[str, Any], compiled: Any) -> Any:
    module = CONTEXT.create_module("entry")
    entry, description = _Entry(module), compiled.fndesc
    b = entry.b
    entry.require(b.icmp_signed("==", entry.count, I64(len(kinds))), f"{name} takes {len(kinds)} arguments")
    values = [
        entry.unpack(b.load(b.gep(entry.objects, [I64(i)])), kind, f"{name}: {argument} must be {kind}")
        for i, (argument, kind) in enumerate(kinds.items())
    ]
    thread = call(b, "PyEval_SaveThread", POINTER)
    callee = CONTEXT.declare_function(module, description)
    status, result = CONTEXT.call_conv.call_function(b, callee, description.restype, description.argtypes, values)
    call(b, "PyEval_RestoreThread", VOID, thread)
    entry.require(status.is_ok, f"{name} went out of bounds", _INDEX_ERROR)
    b.ret(entry.box(description.restype, result))
    return module
