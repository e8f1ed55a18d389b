"""A training epoch of `hawkes-attention`, in turns with the same model on SDPA. Prints JSON rows."""

import functools
import json
from collections.abc import Callable
from typing import Any

import torch

from bench import timing
from bench.data import DATA
from python_models.data.events.dataset import EventData
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.registry import model_class
from python_models.training.trainer import Trainer


@functools.cache
def data(name: str = "taxi") -> EventData:
    return load_events(DATA / "events" / name, ReadOptions())


def build(name: str, source: str = "taxi", **settings: Any) -> Any:
    torch.manual_seed(0)
    kind = model_class(name)
    chosen = kind.Settings(**settings)
    model = kind(chosen, kind.measure(data(source), chosen))
    model.prepare(data(source).splits["train"])
    return model


def epoch_of(model: Any, source: str = "taxi") -> Callable[[], float]:
    return functools.partial(
        Trainer(model, 0).epoch, model.examples(data(source).splits["train"]), 0
    )


def main() -> None:
    for source in ("taxi", "stackoverflow"):
        models = (build("hawkes-attention", source, encoder=x) for x in ("hawkes", "plain"))
        ours, sdpa = timing.best(*(epoch_of(model, source) for model in models), rounds=8)
        print(json.dumps({"data": source, "seconds": ours, "ours / sdpa": ours / sdpa}), flush=True)


if __name__ == "__main__":
    main()
