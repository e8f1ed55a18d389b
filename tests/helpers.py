import importlib
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

# Where the GPU kernels' tensors live. Without a GPU they are interpreted or simulated.
GPU = "cuda" if torch.cuda.is_available() else "cpu"
if os.environ.get("TPPKERNELS_COMPILE_FOR"):
    GPU = str(importlib.import_module("tests.device.simulator.compiling").DEVICE)


def skip_unless_required(what_is_missing):
    """`.ci/run` requires everything, so that no test is skipped there unseen."""
    if os.environ.get("TPPKERNELS_REQUIRE_ALL") == "1":
        pytest.fail(what_is_missing)
    pytest.skip(what_is_missing)


def assert_near(actual, expected, tolerance, name="value", floor=1e-3):
    """The largest error, relative to the largest expected magnitude."""
    assert actual.shape == expected.shape, name
    if expected.numel():
        error = (actual.detach().cpu().double() - expected.detach().cpu().double()).abs().max()
        error = error / expected.detach().abs().max().clamp(min=floor).cpu()
        assert error <= tolerance, f"{name} is off by {error:.2e}"


def fill_padding(values, lengths, dim, junk):
    values = values.clone()
    for row, length in zip(values, lengths.tolist(), strict=True):
        row.narrow(dim - 1, length, row.shape[dim - 1] - length).fill_(junk)
    return values


def event_times(*shape):
    """Increasing float64 times with a few ties."""
    gaps = torch.empty(shape, dtype=torch.float64).exponential_() * (torch.rand(shape) > 0.1)
    return gaps.cumsum(-1)


def padded(rows, dtype):
    """Lists as one right-padded tensor, and their lengths."""
    tensors = [torch.tensor(row, dtype=dtype) for row in rows]
    return torch.nn.utils.rnn.pad_sequence(tensors, True), torch.tensor([len(row) for row in rows])


def random_pairs(batch, grid=False, sizes=(23, 17)):
    """The arguments of otd, with junk in the padding. On a grid, many edits tie."""
    sides, options = [], {}
    for name, size in zip("ab", sizes, strict=True):
        lengths = options[f"lengths_{name}"] = torch.randint(size + 1, (batch,))
        times = event_times(batch, size)
        sides.append(fill_padding(times.round() if grid else times, lengths, 1, torch.nan))
        sides.append(fill_padding(torch.randint(3, (batch, size)), lengths, 1, -5))
    return sides, options


def golden_groups(shared):
    """times, types, lengths, the cost, and the risks of the published decoder."""
    golden = json.loads((shared / "golden/consensus.json").read_text())
    samples = [sample for group in golden["groups"] for sample in group["samples"]]
    times, lengths = padded([sample["times"] for sample in samples], torch.float64)
    types, _ = padded([sample["types"] for sample in samples], torch.int64)
    groups = (x.unflatten(0, (len(golden["groups"]), -1)) for x in (times, types, lengths))
    return *groups, golden["cost"], torch.tensor([group["risk"] for group in golden["groups"]])


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def peaks_in_megabytes(*steps):
    """The peak resident memory of a fresh process, after each of these pieces of code."""
    report = "\nprint([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0])\n"
    printed = run_python("".join(code + report for code in steps)).stdout
    return [int(kilobytes) / 1024 for kilobytes in printed.split()[-len(steps) :]]


def peak_megabytes(code):
    return peaks_in_megabytes(code)[0]


def _group_environment():
    """For processes that meet on this machine alone."""
    return os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(20000 + os.getpid() % 9999),
        "GLOO_SOCKET_IFNAME": "lo",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }


def torchrun(processes, script, *arguments):
    """Runs a script in this many processes."""
    env = _group_environment()
    launcher = [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={processes}",
        f"--master-addr={env['MASTER_ADDR']}",
        f"--master-port={env['MASTER_PORT']}",
    ]
    command = [sys.executable, *(launcher if processes > 1 else []), script, *arguments]
    subprocess.run(command, env=env, check=True, timeout=300)


def _run_rank(rank, environment, script, arguments):
    os.environ.update(environment, RANK=str(rank), LOCAL_RANK=str(rank))
    sys.argv = [str(word) for word in (script, *arguments)]
    runpy.run_path(str(script), run_name="__main__")


def run_ranks(processes, script, *arguments):
    """The same, in forks of this process, which need not load the libraries again.

    A fork has none of the threads of torch's pool, so it must keep to one.
    """
    # A CUDA build may have started autograd's threads, even without a GPU.
    if GPU != "cpu" or torch.version.cuda or sys.platform != "linux":  # where a fork is not safe
        torchrun(processes, script, *arguments)
        return
    environment = _group_environment() | {"WORLD_SIZE": str(processes)}
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        torch.multiprocessing.start_processes(
            _run_rank, (environment, script, arguments), processes, start_method="fork"
        )
    finally:
        torch.set_num_threads(before)
