"""What the probe of Hawkes attention adds to the common one."""

from tppkernels.ops.attention.probe import BATCH, HEADS, Extras
from tppkernels.ops.runtime.probes import Draws, decay


def extras(draws: Draws, length: int, is_unusual: bool) -> Extras:
    names = ("phi", "key_phi", "value_phi") if is_unusual else ("phi",)
    rates = {name: (0.1 + draws.uniform(HEADS, 3)).requires_grad_() for name in names}
    phis = {name: decay(rate) for name, rate in rates.items()}
    return Extras({"types": draws.types(BATCH, length), **phis}, list(rates.values()))
