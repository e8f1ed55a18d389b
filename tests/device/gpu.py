"""The device of these tests: a real GPU if there is one, and else the simulated one."""

import torch

IS_REAL = torch.cuda.is_available()

if IS_REAL:
    from tests.device.real import DEVICE, capture, counting, on_slow_stream
else:
    from tests.device.simulator import DEVICE, capture, counting, on_slow_stream

__all__ = ["DEVICE", "IS_REAL", "capture", "counting", "on_slow_stream"]
