"""Lag-bias attention beside SDPA with a dense learned mask. Prints JSON rows."""

import json

from bench import attention, timing

SHAPES = ((128, 200), (4, 1024))  # B and L

if __name__ == "__main__":
    for batch, length in SHAPES:
        calls = attention.lag_bias(batch, length)
        seconds = dict(zip(calls, timing.best(*calls.values(), seconds=10), strict=True))
        ours = seconds.pop("ours")
        ratios = {f"{peer} / ours": x / ours for peer, x in seconds.items()}
        print(json.dumps({"B": batch, "L": length, "ours, ms": 1e3 * ours, **ratios}))
