"""One of two ranks. Its gradients must be those of one process that sees both batches."""

import gc

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import assert_near
from tests.layers.cases import LAYERS, Model, make_batch

distributed.init_process_group("gloo")
batches = [make_batch(seed=rank, stretch=1 + 2 * rank) for rank in range(2)]
both = [torch.cat(parts) for parts in zip(*batches, strict=True)]
for name in LAYERS:
    for broadcasts in (False, True):
        alone, shared = Model(name), Model(name)
        wrapper = DistributedDataParallel(shared, broadcast_buffers=broadcasts)
        for _ in range(2):
            alone(*both).square().mean().backward()
            wrapper(*batches[distributed.get_rank()]).square().mean().backward()
        for a, b in zip(shared.parameters(), alone.parameters(), strict=True):
            assert_near(a.grad, b.grad, 2e-4, name)
        assert all(map(torch.equal, shared.buffers(), alone.buffers())), name

# A wrapper that outlives the group joins Gloo's threads while it holds the GIL, which can deadlock.
del wrapper
gc.collect()
distributed.destroy_process_group()
