"""What the probe of lag-bias attention adds to the common one."""

from tppkernels.ops.attention.probe import BATCH, HEADS, Extras
from tppkernels.ops.runtime.probes import Draws, decay


def extras(draws: Draws, length: int, is_unusual: bool) -> Extras:
    rates = (0.1 + draws.uniform(HEADS, 3)).requires_grad_()
    keywords = {
        "types": draws.types(BATCH, length),
        "bias": decay(rates),
        "activation": "silu" if is_unusual else "softmax",
    }
    return Extras(keywords, [rates])
