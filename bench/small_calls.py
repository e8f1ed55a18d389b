"""The fixed cost of an attention call, with and without a shared Timeline. Prints JSON rows."""

import json

from bench import attention, timing

LENGTH = 16
PROBLEMS = {
    "hawkes": lambda batch: attention.hawkes(batch, LENGTH, types=10),
    "gsm": lambda batch: attention.gsm(batch, LENGTH),
}

if __name__ == "__main__":
    for op, problem in PROBLEMS.items():
        for batch in (1, 16):
            calls = problem(batch)
            ours, shared, sdpa = timing.best(
                calls["ours"], calls["timeline"], calls["sdpa"], seconds=3
            )
            ratios = {"ours / sdpa": ours / sdpa, "with a Timeline / sdpa": shared / sdpa}
            print(json.dumps({"op": op, "B": batch, "ours, ms": 1e3 * ours, **ratios}))
