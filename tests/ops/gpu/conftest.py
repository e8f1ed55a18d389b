import dataclasses

import pytest
import torch

from tests.helpers import GPU


@pytest.fixture(autouse=True)
def mended_interpreter():
    if GPU != "cpu":
        yield
        return
    with pytest.importorskip("tests.ops.gpu.interpreter").mended():
        yield


@pytest.fixture(autouse=True)
def poisoned_outputs(monkeypatch):
    """A kernel finds NaN in what it is to write, and not what an earlier run left there."""
    loops = pytest.importorskip("tppkernels.ops.triton_loops.launch")
    run = loops.Loop.run

    def poison_and_run(loop, tile):
        loop.poison_outputs()
        return run(loop, tile)

    monkeypatch.setattr(loops.Loop, "run", poison_and_run)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True, warn_only=GPU != "cpu")
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def quickened(monkeypatch):
    """Interpreted, most cases have one row, one head and larger tiles. Long ones span several."""

    def quicken(case, rows=64):
        if GPU != "cpu" or case.length <= 17 or case.strided:
            return case
        tuning = pytest.importorskip("tppkernels.ops.triton_loops.tuning")
        tile = tuning.Tile(rows, 64, 4)
        monkeypatch.setattr(tuning, "_FORWARD", [tile])
        monkeypatch.setattr(tuning, "backward_ladder", lambda q, v: [tile])
        is_about_heads = case.heads != 2 or case.key_heads is not None
        is_about_rows = case.batch != 2 or case.ragged or case.queries is not None
        return dataclasses.replace(
            case,
            heads=case.heads if is_about_heads else 1,
            batch=case.batch if is_about_rows else 1,
        )

    return quicken
