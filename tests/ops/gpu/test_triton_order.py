"""The order in which the programs of a loop take their blocks."""

import pytest
import torch

from tests.helpers import GPU

triton = pytest.importorskip("triton")
tl = triton.language
programs = pytest.importorskip("tppkernels.ops.triton_loops.programs")
tiles = pytest.importorskip("tppkernels.ops.triton_loops.tiles")


@triton.jit
def note_blocks(blocks, heads, length, ARE_KEYS: tl.constexpr):
    b, h, start = tiles.block_of_program(heads, length, 16, ARE_KEYS)
    tl.store(blocks + 3 * tl.program_id(0), b)
    tl.store(blocks + 3 * tl.program_id(0) + 1, h)
    tl.store(blocks + 3 * tl.program_id(0) + 2, start)


@pytest.mark.not_for_kit
@pytest.mark.parametrize("are_keys", [False, True])
def test_each_block_is_taken_once_and_the_shortest_last(are_keys):
    """Eleven heads fill a batch, so the first of two is partial."""
    batch, heads, length = 5, 3, 1590
    wanted = torch.cartesian_prod(
        torch.arange(batch), torch.arange(heads), torch.arange(0, length, 16)
    )
    blocks = torch.empty_like(wanted, device=GPU)
    sizes = {"heads": heads, "length": length}
    programs.run(note_blocks, len(blocks), blocks.device, blocks=blocks, ARE_KEYS=are_keys, **sizes)
    assert sorted(blocks.tolist()) == wanted.tolist()
    starts = blocks[-1100:, 2].tolist()
    assert starts == sorted(starts, reverse=not are_keys)
