"""Loads the compiled modules, and checks the tensors that go to them by address."""

import ctypes
import functools
import importlib
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor

from tppkernels.ops.runtime import environment, probes
from tppkernels.ops.runtime.version import VERSION

ISAS = ("avx512", "avx2", "portable", "wide")


@functools.cache
def load(name: str) -> ModuleType | str:
    """The compiled module `name`, or the reason why there is none."""
    try:
        loaded = importlib.import_module(f"tppkernels.{name}")
    except ImportError as error:
        build_failure = Path(__file__).parents[2] / f"{name}.failed"
        if build_failure.exists():
            return build_failure.read_text()
        return f"it could not be imported ({error})"
    # An editable install keeps its old build, whose kernels would misread today's arguments.
    built_for = getattr(loaded, "version", "0.1")
    if built_for != VERSION:
        return f"it was built for version {built_for}, not {VERSION}; run `pip install .` again"
    return loaded


def module(name: str) -> ModuleType:
    loaded = load(name)
    if isinstance(loaded, str):
        raise RuntimeError(f"tppkernels.{name} is not available: {loaded}")
    return loaded


@functools.cache
def runnable_isas() -> tuple[str, ...]:
    """The builds that this CPU can run, fastest first."""
    if isinstance(load("_cpu"), str):
        return ()
    return tuple(module("_cpu").runnable_targets())


def active_isa() -> str:
    runnable = runnable_isas()
    isa = environment.get("TPPKERNELS_ISA") or runnable[0]
    if isa not in runnable:
        raise ValueError(f"TPPKERNELS_ISA={isa!r}: this CPU and build offer {', '.join(runnable)}")
    return isa


@functools.cache
def torch_parallel_for() -> int:
    """The address of torch's stable C entry to its thread pool; 0 makes C++ start plain threads."""
    for path in sorted((Path(torch.__file__).parent / "lib").glob("*torch_cpu.*")):
        try:
            function = ctypes.CDLL(str(path)).torch_parallel_for
        except (OSError, AttributeError):
            continue
        return ctypes.cast(function, ctypes.c_void_p).value or 0
    return 0


def view(
    name: str, tensor: Tensor, dtype: torch.dtype, *shape: int, device: str = "cpu"
) -> tuple[int, ...]:
    """(address, strides...) of a tensor, which the caller keeps alive until the kernel returns."""
    on_device = tensor.is_cpu if device == "cpu" else tensor.device.type == device
    if tensor.dtype is not dtype or not on_device or tensor.shape != shape:
        raise ValueError(
            f"{name} must be {dtype} {list(shape)} on {device}, "
            f"got {tensor.dtype} {list(tensor.shape)} on {tensor.device}"
        )
    if not has_dense_rows(tensor):
        raise ValueError(f"{name} must be contiguous in its last dimension")
    return (tensor.data_ptr(), *tensor.stride()[:-1])


def has_dense_rows(tensor: Tensor) -> bool:
    return (
        tensor.is_contiguous()
        or tensor.stride(-1) == 1
        or tensor.shape[-1] == 1
        or tensor.numel() == 0
    )


def dense_rows(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The tensor, copied only if its last dimension is strided, or to give it `dtype`."""
    if dtype is not None and tensor.dtype is not dtype:
        tensor = tensor.to(dtype)
    return tensor if has_dense_rows(tensor) else tensor.contiguous()


def dense_floats(tensor: Tensor) -> Tensor:
    """The tensor as contiguous float32, copied only if need be."""
    if tensor.dtype is torch.float32 and tensor.is_contiguous():
        return tensor
    return tensor.float().contiguous()


def machine() -> tuple[str, int, int]:
    """Where a CPU kernel is to run: the instruction set, the thread pool and its size."""
    return active_isa(), torch_parallel_for(), torch.get_num_threads()


@functools.cache
def cpu() -> ModuleType:
    return module("_cpu")


class Launch:
    """Gathers the arguments of one kernel, and keeps its tensors alive until it has run."""

    def __init__(self, backend: str, device: torch.device) -> None:
        self.backend = backend
        self.device = device
        self.arguments: dict[str, object] = {}
        self.tensors: list[Tensor] = []

    def set(self, **values: object) -> None:
        self.arguments.update(values)

    def read(self, name: str, tensor: Tensor, dtype: torch.dtype, *shape: int) -> None:
        """An input, converted to `dtype` and to dense rows if need be."""
        tensor = dense_rows(tensor, dtype)
        self.tensors.append(tensor)
        self.arguments[name] = view(name, tensor, dtype, *shape, device=self.device.type)

    def result(self, name: str, dtype: torch.dtype, *shape: int) -> Tensor:
        """A new, uninitialised tensor for the kernel to fill."""
        result = torch.empty(shape, dtype=dtype, device=self.device)
        if probes.running_trial() is not None:
            probes.poison(result)
        self.read(name, result, dtype, *shape)
        return result

    def run(self, kernel: str) -> None:
        if self.backend == "cpu":
            getattr(cpu(), kernel)(machine(), **self.arguments)
        else:
            self._run_on_cuda(kernel)

    def _run_on_cuda(self, kernel: str) -> None:
        cuda = module("_cuda")
        device = self.device
        size = getattr(cuda, f"{kernel}_scratch")(**self.arguments)
        # Torch's allocator reuses memory in stream order, so it may be freed before the kernel ends.
        scratch = torch.empty(size, dtype=torch.uint8, device=device)
        launch = functools.partial(getattr(cuda, kernel), **self.arguments)
        if device.type == "cpu":  # the simulated grid
            no_gpu = -1
            no_stream = 0
            launch(no_gpu, no_stream, scratch.data_ptr(), size)
        else:
            with torch.cuda.device(device):
                stream = torch.cuda.current_stream().cuda_stream
                launch(torch.cuda.current_device(), stream, scratch.data_ptr(), size)
