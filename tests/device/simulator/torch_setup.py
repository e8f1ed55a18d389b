"""Makes torch treat the device like CUDA, where that takes more than an operator."""

import torch
from torch import Tensor

from tests.device.simulator import rules, stream
from tests.device.simulator.memory import DEVICE, HOST, is_on_device

_torch_deepcopy = Tensor.__deepcopy__
_torch_setitem = Tensor.__setitem__


class Generator(torch.Generator):
    """A CPU generator that remembers the device that it was made for."""

    def __new__(cls, device: torch.device | str = "cpu") -> "Generator":
        return super().__new__(cls)

    def __init__(self, device: torch.device | str = "cpu") -> None:
        if torch.device(device).type == DEVICE.type:
            rules.generators_on_device.add(self._cdata)
        else:
            rules.generators_on_device.discard(self._cdata)  # addresses are used again

    def manual_seed(self, seed: int) -> "Generator":
        """CUDA has another algorithm, so that no test may count on the CPU's numbers."""
        return super().manual_seed(seed + (self.device == DEVICE))

    @property
    def device(self) -> torch.device:
        return DEVICE if self._cdata in rules.generators_on_device else HOST


def _deepcopy(tensor: Tensor, memo: dict[int, object]) -> Tensor:
    """Torch would copy the storage, for which the device has no allocator."""
    if not is_on_device(tensor):
        return _torch_deepcopy(tensor, memo)
    return tensor.detach().clone().requires_grad_(tensor.requires_grad)


def _setitem(tensor: Tensor, index: object, value: object) -> None:
    """For CUDA alone, torch makes a CPU tensor of a number, and may then have to copy it over."""
    if is_on_device(tensor) and isinstance(value, int | float):
        value = torch.tensor(value, dtype=tensor.dtype, device=HOST)
    _torch_setitem(tensor, index, value)


def install() -> None:
    torch.Generator = Generator
    Tensor.__deepcopy__ = _deepcopy
    Tensor.__setitem__ = _setitem
    torch.accelerator.synchronize = lambda device=None: stream.wait("synchronize")
    torch.gpu.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    # The backward pass stays on the caller's thread, where its lines can be found.
    torch.autograd.set_multithreading_enabled(False)
