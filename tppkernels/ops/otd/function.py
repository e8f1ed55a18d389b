"""The public function `otd`."""

import math
from collections.abc import Sequence
from typing import Literal, overload

import torch
from torch import Tensor

from tppkernels.ops.otd import launch, reference
from tppkernels.ops.otd.probe import probe
from tppkernels.ops.otd.reference import Options, Side
from tppkernels.ops.runtime import backends, checks


def _check_shapes(name: str, side: Side, rows: int | None, device: torch.device | None) -> None:
    times, types, lengths = side
    rows, events = checks.tensor(f"times_{name}", times, "real", device, B=rows, N=None).shape
    checks.count(f"the length of times_{name}", events, 0)
    checks.tensor(f"types_{name}", types, "integer", times.device, B=rows, N=events)
    if lengths is not None:
        checks.tensor(f"lengths_{name}", lengths, "integer", times.device, B=rows)


def _check_values(a: Side, b: Side) -> None:
    for name, side in (("a", a), ("b", b)):
        checks.lengths_fit(f"lengths_{name}", side.lengths, side.times.shape[1])
        checks.clean_times(f"times_{name}", side.times, side.lengths)
        real_types = side.types * side.is_real()
        checks.within(f"types_{name}", real_types, 0, math.inf, "must be at least 0")


def _checked_costs(costs: Tensor | Sequence[float] | float) -> Tensor:
    """[C], in float64."""
    try:
        values = torch.atleast_1d(torch.as_tensor(costs, dtype=torch.float64))
    except (TypeError, ValueError):
        raise TypeError(f"costs must be numbers, got {costs!r}") from None
    checks.tensor("costs", values, "real", None, C=None)
    checks.count("the number of costs", len(values))
    checks.within("costs", values, 0, 1e100, "must be between 0 and 1e100")
    return values


@overload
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
    return_alignment: Literal[False] = False,
) -> Tensor: ...


@overload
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
    return_alignment: Literal[True],
) -> tuple[Tensor, Tensor]: ...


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
) -> Tensor | tuple[Tensor, Tensor]:
    """The optimal transport distance (Mei, Qin and Eisner, 2019): the cheapest edit of a into b.

    Moving an event costs `move_cost * |shift|`, inserting or deleting one has a fixed cost, and
    types never change. It is computed in float64, and has no gradient.

    Args:
        times_a: `[B, N]`, not decreasing.
        types_a: `[B, N]` integers, at least 0.
        times_b: `[B, M]`, not decreasing.
        types_b: `[B, M]` integers, at least 0.
        costs: of inserting or deleting an event: one number, or C numbers for a distance each.
        lengths_a: `[B]`, if a is right-padded.
        lengths_b: `[B]`, if b is right-padded.
        move_cost: of moving an event by one unit of time. Above 0.
        backend: None for the fastest, or "reference", "cpu" or "cuda".
        all_pairs: compare each of a's A rows with each of b's B rows. The results then start with
            `[A, B]` in place of `[B]`.
        return_alignment: also return `[B, C, N]`: for each event of a, its partner's position in b,
            or -1. Among equally cheap edits, going back from the end, a's last event is left out
            if that costs nothing, else b's last, and else the two are matched.

    Returns:
        The distances `[B, C]`, in float64 if either side's times are, and else in float32. With
            `return_alignment`, a pair of those and the alignment.

    Raises:
        TypeError: if an argument has the wrong type or dtype.
        ValueError: if a shape or a value is wrong, or if a kernel is to align two sequences with
            over 2^28 pairs of events within `2 * cost / move_cost`.
        RuntimeError: if a named `backend` cannot run the call.

    Examples:
        The first event moves by 0.5, and the second is deleted, at a cost of 1 or of 2:

        >>> times_a, types_a = torch.tensor([[1.0, 4.0]]), torch.tensor([[0, 1]])
        >>> times_b, types_b = torch.tensor([[1.5]]), torch.tensor([[0]])
        >>> tk.otd(times_a, types_a, times_b, types_b, costs=[1, 2]).tolist()
        [[1.5, 2.5]]
        >>> tk.otd(times_a, types_a, times_b, types_b, 1, return_alignment=True)[1].tolist()
        [[[0, -1]]]
    """
    a = Side(times_a, types_a, lengths_a)
    b = Side(times_b, types_b, lengths_b)
    _check_shapes("a", a, rows=None, device=None)
    device = times_a.device
    _check_shapes("b", b, rows=None if all_pairs else len(times_a), device=device)
    checks.number("move_cost", move_cost, 1e-100, 1e100)
    reach = (2 * _checked_costs(costs) / move_cost).to(device)
    options = Options(reach, move_cost, all_pairs, return_alignment)

    backend = backends.choose("otd", backend, device)
    if backend == "reference":
        _check_values(a, b)
        distances, partners = reference.otd(a, b, options)
    else:
        distances, partners = launch.otd(backend, a, b, options)
        # The kernel checks the values itself, and gives NaN without a cause.
        if distances[:, 0].isnan().any():
            _check_values(a, b)
            raise ValueError(
                f"return_alignment: two sequences have over {launch.MAX_CELLS:,} pairs of events "
                "within 2 C / move_cost"
            )

    shape = (len(times_a), len(times_b), len(reach)) if all_pairs else (len(times_a), len(reach))
    is_double = torch.float64 in (times_a.dtype, times_b.dtype)
    distances = distances.view(shape).to(torch.float64 if is_double else torch.float32)
    if partners is None:
        return distances
    return distances, partners.view(*shape, times_a.shape[1])


backends.register("otd", ("cpu", "cuda"), probe(otd))
