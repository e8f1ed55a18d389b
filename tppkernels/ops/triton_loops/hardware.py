"""What the Triton kernels may use of a GPU."""

import functools
from typing import NamedTuple

import torch

MOST_REGISTERS = 255  # of a thread


class Hardware(NamedTuple):
    is_nvidia: bool  # so that PTX can be used
    has_tensor_cores: bool  # that Triton uses: on NVIDIA, from sm_80 on
    has_tf32: bool
    has_vector_atomics: bool = False  # from sm_90 on
    is_interpreter: bool = False

    def compiler_options(self, registers: int = MOST_REGISTERS) -> dict[str, int | bool]:
        if not self.is_nvidia:
            return {"enable_fp_fusion": True}
        # Without a limit, the assembler spills a little to reach a round number of registers.
        return {"enable_fp_fusion": True, "maxnreg": registers}


AMD = Hardware(is_nvidia=False, has_tensor_cores=True, has_tf32=False)
INTERPRETER = Hardware(is_nvidia=False, has_tensor_cores=True, has_tf32=True, is_interpreter=True)


def nvidia(major: int) -> Hardware:
    """Of that major compute capability."""
    return Hardware(
        is_nvidia=True,
        has_tensor_cores=major >= 8,
        has_tf32=major >= 8,
        has_vector_atomics=major >= 9,
    )


@functools.cache
def of(device: torch.device) -> Hardware:
    if device.type != "cuda":
        return INTERPRETER
    if torch.version.hip is not None:
        return AMD
    major, _ = torch.cuda.get_device_capability(device)
    return nvidia(major)
