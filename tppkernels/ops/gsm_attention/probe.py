"""What the probe of GSM attention adds to the common one."""

from tppkernels.ops.attention.probe import BATCH, Extras
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime.probes import Draws


def extras(draws: Draws, length: int, is_unusual: bool) -> Extras:
    parts = {
        name: (0.1 + draws.uniform(BATCH, length, 2)).requires_grad_() for name in Spectrum._fields
    }
    return Extras({"mode": "bias" if is_unusual else "product", **parts}, list(parts.values()))
