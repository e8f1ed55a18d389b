"""Reads the machine code of a compiled Triton kernel."""

import functools
import re
import subprocess
import tempfile

import triton


@functools.cache
def _dump(cubin, flag):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, flag, file.name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def spills(cubin):
    """The words of each thread's stack, which is where registers spill to."""
    return int(re.search(r"STACK:(\d+)", _dump(cubin, "-res-usage"))[1]) // 4


def amd_spills(assembly):
    return int(re.search(r"\.private_segment_fixed_size:\s*(\d+)", assembly)[1]) // 4


@functools.cache
def instructions_by_loop(cubin):
    """How many lie outside every loop, and then in each loop but not in its inner ones.

    A loop is a backward branch. What follows the kernel's end serves threads that have diverged.
    """
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?) *;", _dump(cubin, "-sass"))
    addresses = []
    ends = {}  # by each loop's start
    for address, text in lines:
        addresses.append(int(address, 16))
        branch = re.search(r"\bBRA\b.*0x([0-9a-f]+)", text)
        if branch and int(branch[1], 16) <= addresses[-1]:
            ends[int(branch[1], 16)] = addresses[-1]
        if text == "EXIT":
            break
    counts = dict.fromkeys([-1, *sorted(ends)], 0)
    for address in addresses:
        around = [start for start, end in ends.items() if start <= address <= end]
        counts[max(around, default=-1)] += 1
    return tuple(counts.values())
