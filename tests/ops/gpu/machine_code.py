"""Reads what a compiled Triton kernel uses of an NVIDIA GPU."""

import re
import subprocess
import tempfile
from typing import NamedTuple

import triton


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int


class Instruction(NamedTuple):
    address: int
    text: str


def _dump(cubin, flag):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, flag, file.name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def usage(cubin):
    found = re.search(r"REG:(\d+) STACK:(\d+)", _dump(cubin, "-res-usage"))
    return Usage(int(found[1]), int(found[2]))


def loops(cubin):
    """The instructions of each loop: from the target of a backward branch to that branch."""
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", _dump(cubin, "-sass"))
    instructions = [Instruction(int(address, 16), text) for address, text in lines]
    found = []
    for address, text in instructions:
        branch = re.search(r"\bBRA\b.*0x([0-9a-f]+)", text)
        if branch and (start := int(branch[1], 16)) < address:
            found.append([x.text for x in instructions if start <= x.address <= address])
    return found
