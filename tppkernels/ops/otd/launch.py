"""Launches csrc/otd. The CPU and CUDA modules take the same arguments."""

import torch

from tppkernels.ops.otd.reference import Options, Result, Side
from tppkernels.ops.runtime.native import Launch

SMALL_TYPES = 1024  # types below this go to the kernel as they are
MAX_CELLS = 2**28  # in the bands of one pair's alignment


def _with_small_types(a: Side, b: Side) -> tuple[Side, Side, int]:
    """Both sides with types under a modest K, and K. The kernel keeps a record for each type."""
    largest = max((int(side.types.max()) for side in (a, b) if side.types.numel()), default=0)
    if largest < SMALL_TYPES:
        return a, b, max(largest, 0) + 1
    types = torch.cat([(side.types.long() * side.is_real()).flatten() for side in (a, b)])
    distinct, codes = types.unique(return_inverse=True)
    codes = codes.masked_fill(types < 0, -1)  # so that the kernel still refuses them
    codes_a, codes_b = codes.split([a.types.numel(), b.types.numel()])
    a = a._replace(types=codes_a.view_as(a.types))
    b = b._replace(types=codes_b.view_as(b.types))
    return a, b, len(distinct)


def _add_side(call: Launch, name: str, side: Side) -> None:
    rows, events = side.times.shape
    call.set(**{f"{name}.rows": rows, f"{name}.events": events})
    call.read(f"{name}.times", side.times, torch.float64, rows, events)
    call.read(f"{name}.types", side.types, torch.int64, rows, events)
    if side.lengths is not None:
        call.read(f"{name}.lengths", side.lengths, torch.int64, rows)


def _through_cpu(a: Side, b: Side, options: Options) -> Result:
    device = options.reach.device
    distances, partners = otd("cpu", a.cpu(), b.cpu(), options._replace(reach=options.reach.cpu()))
    return Result(distances.to(device), None if partners is None else partners.to(device))


def otd(backend: str, a: Side, b: Side, options: Options) -> Result:
    """A pair with bad input, or with an alignment past `MAX_CELLS`, gives NaN."""
    if backend == "cuda" and options.return_alignment:
        # The walk back needs memory that is not known beforehand.
        return _through_cpu(a, b, options)
    a, b, num_types = _with_small_types(a, b)
    rows_a, events_a = a.times.shape
    pairs = rows_a * len(b.times) if options.all_pairs else rows_a
    costs = len(options.reach)

    call = Launch(backend, options.reach.device)
    call.set(
        all_pairs=options.all_pairs,
        types=num_types,
        costs=costs,
        move_cost=options.move_cost,
        max_cells=MAX_CELLS,
    )
    call.read("reach", options.reach, torch.float64, costs)
    _add_side(call, "a", a)
    _add_side(call, "b", b)
    distances = call.result("out", torch.float64, pairs, costs)
    partners = None
    if options.return_alignment:
        partners = call.result("alignment", torch.int64, pairs, costs, events_a).fill_(-1)
    call.run("otd")
    return Result(distances, partners)
