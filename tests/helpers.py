import subprocess
import sys

import torch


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


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def peak_megabytes(code):
    """The peak resident memory of a fresh process that runs `code`."""
    report = "\nprint([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0])"
    return int(run_python(code + report).stdout.split()[-1]) / 1024
