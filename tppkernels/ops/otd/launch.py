"""Launches csrc/otd. The CPU and CUDA modules take the same arguments."""

import torch
from torch import Tensor

from tppkernels.ops.otd.reference import Side
from tppkernels.ops.runtime.native import Launch

SMALL_TYPES = 1024
MAX_CELLS = 2**28  # in the bands of one pair's alignment


def _numbered(a: Side, b: Side) -> tuple[Side, Side, int]:
    """Both sides with types under a modest K, since the kernel keeps a record for each."""
    most = max((int(side.types.max()) for side in (a, b) if side.types.numel()), default=0)
    if most < SMALL_TYPES:
        return a, b, max(most, 0) + 1
    both = torch.cat([(side.types.long() * side.real()).flatten() for side in (a, b)])
    found, codes = both.unique(return_inverse=True)
    first, second = codes.masked_fill(both < 0, -1).split([a.types.numel(), b.types.numel()])
    return (
        a._replace(types=first.view_as(a.types)),
        b._replace(types=second.view_as(b.types)),
        len(found),
    )


def otd(
    backend: str,
    a: Side,
    b: Side,
    reach: Tensor,
    move_cost: float,
    align: bool,
    all_pairs: bool,
) -> tuple[Tensor, Tensor | None]:
    """A pair with bad input, or with an alignment past `MAX_CELLS`, gives NaN."""
    if backend == "cuda" and align:  # the walk back needs memory that is not known beforehand
        a, b = (
            Side(x.times.cpu(), x.types.cpu(), None if x.lengths is None else x.lengths.cpu())
            for x in (a, b)
        )
        out, found = otd("cpu", a, b, reach.cpu(), move_cost, align, all_pairs)
        return out.to(reach.device), found if found is None else found.to(reach.device)
    a, b, types = _numbered(a, b)
    call = Launch(backend, reach.device)
    call.set(
        all_pairs=all_pairs, types=types, costs=len(reach), move_cost=move_cost, max_cells=MAX_CELLS
    )
    call.read("reach", reach, torch.float64, len(reach))
    for name, side in (("a", a), ("b", b)):
        rows, events = len(side.times if all_pairs else a.times), side.times.shape[1]
        call.set(**{f"{name}.rows": rows, f"{name}.events": events})
        call.read(f"{name}.times", side.times, torch.float64, rows, events)
        call.read(f"{name}.types", side.types, torch.int64, rows, events)
        if side.lengths is not None:
            call.read(f"{name}.lengths", side.lengths, torch.int64, rows)
    shape = (len(a.times) * (len(b.times) if all_pairs else 1), len(reach))
    out = call.result("out", torch.float64, *shape)
    partners = (
        call.result("alignment", torch.int64, *shape, a.times.shape[1]).fill_(-1) if align else None
    )
    call.run("otd")
    return out, partners
