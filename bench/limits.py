"""Each kernel's share of this machine's measured limits. Prints JSON rows.

The arithmetic limit is a large float32 matrix product, and the memory limit a large copy. Only the
operations that the formula needs are counted, and only the bytes of inputs and outputs.
"""

import json

import torch

import tppkernels as tk
from bench import attention, timing


def main() -> None:
    square, block, spare = torch.randn(1536, 1536), torch.randn(2**26), torch.randn(2**26)
    flops = 2 * 1536**3 / timing.best(lambda: square @ square, seconds=2)[0]
    bandwidth = 2 * block.nbytes / timing.best(lambda: spare.copy_(block), seconds=1)[0]
    print(json.dumps({"kernel": "machine", "GFLOP/s": flops / 1e9, "GB/s": bandwidth / 1e9}))

    def report(name: str, call, operations: float, moved: float) -> None:
        [seconds] = timing.best(call, seconds=1)
        shares = {
            "of arithmetic": operations / seconds / flops,
            "of memory": moved / seconds / bandwidth,
        }
        print(
            json.dumps(
                {
                    "kernel": name,
                    "GFLOP/s": operations / seconds / 1e9,
                    "GB/s": moved / seconds / 1e9,
                    **shares,
                }
            )
        )

    # Seven products of 2 D operations a pair; twelve arrays like q are read or written.
    for name, (batch, length, *rest) in attention.HAWKES_SHAPES.items():
        rows = batch * 2 * length
        report(
            f"Hawkes, {name}",
            attention.hawkes(batch, length, *rest)["ours"],
            rows * (length + 1) / 2 * 14 * 64,
            rows * 64 * 48,
        )
    for name, (batch, length) in attention.GSM_SHAPES.items():
        rows = batch * 4 * length
        report(
            f"GSM, {name}",
            attention.gsm(batch, length)["ours"],
            rows * length * 14 * 32,
            rows * 32 * 48,
        )
    alone, both = attention.hawkes(1, 4096, 16, heads=1)["ours"], torch.get_num_threads()
    times = timing.best(
        *(lambda n=n: (torch.set_num_threads(n), alone()) for n in (1, both)), seconds=2
    )
    print(
        json.dumps(
            {"kernel": "Hawkes, one sequence and head", "gain from threads": times[0] / times[1]}
        )
    )
    # At the least one bound and one rate a draw, at 30 operations a type.
    family = tk.intensity.SoftplusLinear(torch.randn(10**5, 10) - 2, 0.3 * torch.randn(10))
    report("thinning", lambda: tk.thinning(family), 1e5 * 2 * 10 * 30, 1e5 * 52)
    # Three operations an event and cost. For consensus, four a cell of one table for each sample.
    times = torch.rand(2, 20_000, 20).double().cumsum(2) / 2
    types = torch.randint(2, (2, 20_000, 20))
    report(
        "OTD",
        lambda: tk.otd(times[0], types[0], times[1], types[1], [4] * 7),
        2e4 * 40 * 3 * 7,
        2e4 * (640 + 56),
    )
    report(
        "consensus",
        lambda: tk.consensus(times[0].view(-1, 100, 20), types[0].view(-1, 100, 20)),
        2e4 * 200 * 4,
        2e4 * 320,
    )


if __name__ == "__main__":
    main()
