"""Mends Triton's interpreter, and makes it several times faster."""

import contextlib
import dataclasses

import numpy as np
import pytest
from triton.runtime import interpreter

from tppkernels.ops.runtime import precision

tl = interpreter.tl


def _with_indices():
    """Triton 3.6 turns a loop's bounds into ints in a way that recent NumPy refuses."""
    patch_tensor = interpreter._patch_lang_tensor

    def patch(tensor, scope):
        patch_tensor(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    return patch


def _remember_types(monkeypatch):
    """Each operation would build and check its block's type, and a table of NumPy's, anew."""
    block_type = tl.core.block_type
    build = block_type.__init__
    numpy_type_of = interpreter._get_np_dtype
    fields, numpy_types = {}, {}

    def build_once(self, element_ty, shape):
        key = (id(element_ty), *shape)  # the fields keep `element_ty`, and so its id
        if key not in fields:
            build(self, element_ty, shape)
            fields[key] = vars(self).copy()
        vars(self).update(fields[key])

    def numpy_type(kind):
        if kind.name not in numpy_types:
            numpy_types[kind.name] = numpy_type_of(kind)
        return numpy_types[kind.name]

    monkeypatch.setattr(block_type, "__init__", build_once)
    monkeypatch.setattr(interpreter, "_get_np_dtype", numpy_type)


def _widened(operand):
    if operand.dtype.scalar != tl.bfloat16:
        return operand
    bits = operand.data.astype(np.uint32) << 16
    return interpreter.TensorHandle(bits.view(np.float32), tl.float32)


def _teach_bfloat16(builder, monkeypatch):
    """It holds bfloat16 as integers, multiplies those, and narrows by cutting off bits."""
    dot = builder.create_dot
    cast = builder.cast_impl

    def rounding_cast(source, target):
        if source.dtype.scalar == tl.bfloat16 and target.scalar == tl.float32:
            return _widened(source)
        if source.dtype.scalar != tl.float32 or target.scalar != tl.bfloat16:
            return cast(source, target)
        bits = source.data.view(np.uint32)
        to_nearest_even = (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16
        return interpreter.TensorHandle(to_nearest_even.astype(np.uint16), tl.bfloat16)

    def widening_dot(a, b, *rest):
        return dot(_widened(a), _widened(b), *rest)

    monkeypatch.setattr(builder, "create_dot", widening_dot)
    monkeypatch.setattr(builder, "cast_impl", rounding_cast)
    monkeypatch.setattr(precision, "is_wrong_in_interpreter", lambda dtype: False)


@contextlib.contextmanager
def mended():
    """As it comes, the interpreter spends most of its time patching Triton at every nested call."""
    builder = interpreter.interpreter_builder
    with pytest.MonkeyPatch.context() as monkeypatch:
        unchecked = dataclasses.replace(builder.options, sanitize_overflow=False)
        monkeypatch.setattr(builder, "options", unchecked)
        if interpreter.triton.__version__.startswith("3.6"):
            monkeypatch.setattr(interpreter, "_patch_lang_tensor", _with_indices())
        _remember_types(monkeypatch)
        _teach_bfloat16(builder, monkeypatch)
        scope = interpreter._LangPatchScope()
        for module in (tl, tl.core):
            interpreter._patch_builtin(module, builder, scope)
            interpreter._patch_lang_core(module, scope)
        monkeypatch.setattr(
            interpreter.InterpretedFunction,
            "__call__",
            lambda self, *arguments, **keywords: self.rewrite()(*arguments, **keywords),
        )
        try:
            yield
        finally:
            scope.restore()
