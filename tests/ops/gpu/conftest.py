import dataclasses

import pytest

from tests.helpers import GPU


def _with_indices(interpreter):
    """Triton 3.6 turns a loop's bounds into ints in a way that recent NumPy refuses."""
    patch_tensor = interpreter._patch_lang_tensor

    def patch(tensor, scope):
        patch_tensor(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    return patch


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
    if interpreter.triton.__version__.startswith("3.6"):
        monkeypatch.setattr(interpreter, "_patch_lang_tensor", _with_indices(interpreter))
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
def quickened(monkeypatch):
    """Interpreted, most cases have one head and larger tiles. The longer ones still span several."""

    def quicken(case, rows=64):
        if GPU != "cpu" or case.length <= 17 or case.strided:
            return case
        tuning = pytest.importorskip("tppkernels.ops.attention.triton_tuning")
        tile = tuning.Tile(rows, 64, 4)
        monkeypatch.setattr(tuning, "_FORWARD", [tile])
        monkeypatch.setattr(tuning, "backward_ladder", lambda q, v: [tile])
        is_about_heads = case.heads != 2 or case.key_heads is not None
        return case if is_about_heads else dataclasses.replace(case, heads=1)

    return quicken
