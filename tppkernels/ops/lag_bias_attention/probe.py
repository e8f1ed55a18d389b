"""What the probe of lag-bias attention adds to the common one."""

from collections.abc import Callable, Iterator

from torch import Tensor

from tppkernels.ops.attention.front_end import WITH_POSITIONS
from tppkernels.ops.attention.probe import BATCH, HEADS, Extras, attention_probe
from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, decay

DISTANCES = 21  # fewer than a window holds, so that both ends of the table are passed


def _extras(draws: Draws, length: int, is_unusual: bool) -> Extras:
    rates = (0.1 + draws.uniform(HEADS, 3)).requires_grad_()
    keywords = {
        "types": draws.types(BATCH, length),
        "bias": decay(rates),
        "activation": "silu" if is_unusual else "softmax",
    }
    return Extras(keywords, [rates])


def _extras_with_positions(draws: Draws, length: int, is_unusual: bool) -> Extras:
    keywords, leaves = _extras(draws, length, is_unusual)
    table = draws.uniform(HEADS, DISTANCES).requires_grad_()
    return Extras({**keywords, "position_bias": table}, [*leaves, table])


def probe(attention: Callable[..., Tensor]) -> Probe:
    """A bias by position has kernels of its own, which are checked when it is first used."""
    plain = attention_probe(attention, _extras)
    with_positions = attention_probe(attention, _extras_with_positions)

    def cases(trial: Trial) -> Iterator[Case]:
        if trial.kind != WITH_POSITIONS:
            yield from plain.cases(trial)
        if trial.kind == WITH_POSITIONS or trial.full:
            yield from with_positions.cases(trial._replace(full=False))

    return Probe(cases)
