import dataclasses

import pytest

from tests.helpers import GPU


@pytest.fixture(autouse=True)
def quick_interpreter(monkeypatch):
    """The interpreter spends most of its time patching Triton anew at every nested call."""
    if GPU != "cpu":
        return
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(
        builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False)
    )
    tl, scope = interpreter.tl, interpreter._LangPatchScope()
    for module in (tl, tl.core):
        interpreter._patch_builtin(module, builder, scope)
        interpreter._patch_lang_core(module, scope)
    monkeypatch.setattr(
        interpreter.InterpretedFunction, "__call__", lambda self, *a, **k: self.rewrite()(*a, **k)
    )
    yield
    scope.restore()


@pytest.fixture
def tiles_for():
    return lambda case: case
