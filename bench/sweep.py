"""Looks for cliffs: our time over SDPA's, across sizes. Prints JSON rows.

On a ragged batch, SDPA's time is that of its fastest form. With the argument "ragged", it times
those batches alone.
"""

import itertools
import json
import sys

from bench import attention, timing

BATCHES = (1, 16, 256)
LENGTHS = (16, 64, 256, 1024, 4096)
DIMS = (8, 16, 32, 64, 128)
TYPES = (1, 30, 300)
MOST_PAIRS = 2**24


def main() -> None:
    sizes = [
        (b, n)
        for b, n in itertools.product(BATCHES, LENGTHS)
        if b * n * n <= MOST_PAIRS // (1 if b == 1 else 4)
    ]
    cases = [("hawkes", b, n, d, 10, False) for (b, n), d in itertools.product(sizes, DIMS)]
    cases += [("hawkes", b, n, 64, k, False) for (b, n), k in itertools.product(sizes, TYPES)]
    cases += [("gsm", b, n, d, 4, False) for (b, n), d in itertools.product(sizes, DIMS[::2])]
    cases += [
        (op, b, n, d, k, True)
        for op, d, k in (("hawkes", 64, 10), ("gsm", 32, 4))
        for b, n in sizes
        if b > 1
    ]
    if sys.argv[1:] == ["ragged"]:
        cases = [case for case in cases if case[-1]]
    # New threads can share one core for their first second.
    timing.best(attention.hawkes(16, 64, 10)["sdpa"], seconds=2)
    for op, batch, length, dim, types, ragged in cases:
        calls = getattr(attention, op)(batch, length, types, dim=dim, ragged=ragged)
        forms = {name: call for name, call in calls.items() if name.startswith("sdpa")}
        ours, *peers = timing.best(calls["ours"], *forms.values(), seconds=0.08 * len(forms))
        sdpa, form = min(zip(peers, forms, strict=True))
        row = {"op": op, "B": batch, "L": length, "D": dim, "K or M": types, "ragged": ragged}
        print(json.dumps(row | {"ms": ours * 1e3, "ratio": ours / sdpa, "peer": form}), flush=True)


if __name__ == "__main__":
    main()
