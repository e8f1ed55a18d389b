"""Time and memory of attention with a window, on up to a million events. Prints JSON rows."""

import json
import subprocess
import sys

from bench import attention, timing

WINDOW = 256
LENGTHS = (2**16, 2**18, 2**20)
SIZES = {"dim": 64, "heads": 2}
PROBLEMS = {
    "hawkes": lambda length: attention.hawkes(1, length, types=16, window=WINDOW, **SIZES),
    "gsm": lambda length: attention.gsm(1, length, window=WINDOW, **SIZES),
    "lag bias": lambda length: attention.lag_bias(1, length, window=WINDOW, **SIZES),
}


def measure(op: str, length: int) -> dict[str, str | float]:
    """One forward and backward pass. The memory includes q, k, v, the result and their gradients."""
    PROBLEMS[op](WINDOW)["ours"]()  # loads what any call needs
    before = timing.peak_megabytes()
    [seconds] = timing.best(PROBLEMS[op](length)["ours"])
    megabytes = timing.peak_megabytes() - before
    return {
        "op": op,
        "events": length,
        "seconds": seconds,
        "us per event": 1e6 * seconds / length,
        "MB": megabytes,
        "KB per event": 1024 * megabytes / length,
    }


def main() -> None:
    """Each case has a process of its own, as the peak of memory never falls."""
    for op in PROBLEMS:
        for length in LENGTHS:
            subprocess.run([sys.executable, "-m", "bench.windows", op, str(length)], check=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
