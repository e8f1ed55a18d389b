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
    """The bytes of each thread's stack, which is where registers spill to."""
    return int(re.search(r"STACK:(\d+)", _dump(cubin, "-res-usage"))[1])


def amd_spills(assembly):
    return int(re.search(r"\.private_segment_fixed_size:\s*(\d+)", assembly)[1])


@functools.cache
def longest_loop(cubin):
    """How many instructions lie between a backward branch and its target, at most.

    Those of an inner loop count once. A branch back from past the kernel's end is no loop.
    """
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", _dump(cubin, "-sass"))
    code = {int(address, 16): text for address, text in lines}
    longest = 0
    for address, text in code.items():
        if branch := re.search(r"\bBRA\b.*0x([0-9a-f]+)", text):
            body = [x for place, x in code.items() if int(branch[1], 16) <= place <= address]
            if not any("EXIT" in x for x in body):
                longest = max(longest, len(body))
    return longest
