"""The public function `otd`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.otd import launch, reference
from tppkernels.ops.otd.probe import probe
from tppkernels.ops.otd.reference import Side
from tppkernels.ops.runtime import backends, checks


def _side(
    name: str,
    times: Tensor,
    types: Tensor,
    lengths: Tensor | None,
    rows: int | None,
    device: torch.device | None,
) -> Side:
    checks.tensor(f"times_{name}", times, "real", device, B=rows, N=None)
    checks.count(f"the length of times_{name}", times.shape[1], 0)
    checks.tensor(f"types_{name}", types, "integer", times.device, B=len(times), N=times.shape[1])
    if lengths is not None:
        checks.tensor(f"lengths_{name}", lengths, "integer", times.device, B=len(times))
    return Side(times, types, lengths)


def _check_values(a: Side, b: Side) -> None:
    for name, side in (("a", a), ("b", b)):
        checks.lengths_fit(f"lengths_{name}", side.lengths, side.times.shape[1])
        checks.clean_times(f"times_{name}", side.times, side.lengths)
        checks.within(f"types_{name}", side.types * side.real(), 0, math.inf, "must be at least 0")


def _rows(side: Side, index: Tensor) -> Side:
    return Side(
        side.times[index], side.types[index], None if side.lengths is None else side.lengths[index]
    )


@torch.no_grad()
def otd(
    times_a: Tensor,
    types_a: Tensor,
    times_b: Tensor,
    types_b: Tensor,
    costs: Tensor | Sequence[float] | float,
    *,
    lengths_a: Tensor | None = None,
    lengths_b: Tensor | None = None,
    move_cost: float = 1.0,
    backend: str | None = None,
    all_pairs: bool = False,
    return_alignment: bool = False,
) -> Any:
    """The optimal transport distance (Mei, Qin and Eisner, 2019): the cheapest edit of a into b.

    Moving an event costs `move_cost` * |shift|, inserting or deleting one costs C, and types never
    change. It is computed in float64, and has no gradient.

    Args:
        times_a, types_a, times_b, types_b: [B, N] and [B, M]. Times do not decrease; types are >= 0.
        costs: the C values of C.
        lengths_a, lengths_b: [B], for right-padded batches.
        backend: None for the fastest, or "reference", "cpu" or "cuda".
        all_pairs: compare every row of a with every row of b, giving [A, B, C].
        return_alignment: also return [B, C, N]: for each event of a, its partner's position in b,
            or -1. Among equally cheap edits, going back from the end, a's last event is left out
            if that costs nothing, else b's last, and else the two are matched.

    Returns:
        [B, C], in float64 if either side's times are, and else in float32.
    """
    a = _side("a", times_a, types_a, lengths_a, None, None)
    device = times_a.device
    b = _side("b", times_b, types_b, lengths_b, None if all_pairs else len(times_a), device)
    checks.number("move_cost", move_cost, 1e-100, 1e100)
    try:
        prices = torch.atleast_1d(torch.as_tensor(costs, dtype=torch.float64))
    except (TypeError, ValueError):
        raise TypeError(f"costs must be numbers, got {costs!r}") from None
    checks.count("the number of costs", len(checks.tensor("costs", prices, "real", None, C=None)))
    checks.within("costs", prices, 0, 1e100, "must be between 0 and 1e100")
    reach = (2 * prices / move_cost).to(device)
    shape = (len(times_a), len(times_b), len(reach)) if all_pairs else (len(times_a), len(reach))

    backend = backends.choose("otd", backend, device)
    if backend == "reference":
        _check_values(a, b)
        if all_pairs:
            pairs = torch.arange(shape[0] * shape[1], device=device)
            a, b = _rows(a, pairs // max(shape[1], 1)), _rows(b, pairs % max(shape[1], 1))
        out, partners = reference.otd(a, b, reach, move_cost, return_alignment)
    else:
        out, partners = launch.otd(backend, a, b, reach, move_cost, return_alignment, all_pairs)
        if out[:, 0].isnan().any():
            _check_values(a, b)
            raise ValueError(
                f"return_alignment: two sequences have over {launch.MAX_CELLS:,} pairs of events "
                "within 2 C / move_cost"
            )
    double = torch.float64 in (times_a.dtype, times_b.dtype)
    out = out.view(shape).to(torch.float64 if double else torch.float32)
    return out if partners is None else (out, partners.view(*shape, times_a.shape[1]))


backends.register("otd", ("cpu", "cuda"), probe(otd))
