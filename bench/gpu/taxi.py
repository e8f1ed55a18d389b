"""The default model on Taxi, or on a slice of it in a rehearsal."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from bench.gpu.run import Run
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.data.sequences import Sequences
from python_models.jobs import training
from python_models.training.examples import Examples
from python_models.training.trainer import Trainer

SLICE = {"train": 6, "valid": 1, "test": 2}  # sequences


class Task(NamedTuple):
    data: str
    histories: str  # to forecast from
    settings: dict[str, object]
    samples: int  # futures of each history


def task_of(run: Run) -> Task:
    if not run.is_rehearsal:
        return Task(run.data, histories=run.data, settings={}, samples=128)
    folder = run.work / "taxi-slice"
    folder.mkdir(exist_ok=True)
    splits = load_events(run.data, ReadOptions()).splits
    for split, count in SLICE.items():
        _as_table(splits[split][:count], split).to_csv(folder / f"{split}.csv", index=False)
    settings = {"epochs": 1, "least_steps": 2, "layers": 1}
    return Task(str(folder), str(folder / "test.csv"), settings, samples=4)


def _as_table(sequences: Sequences, split: str) -> pd.DataFrame:
    batch = sequences.batch()
    is_real = torch.arange(batch.times.shape[1]) < batch.lengths[:, None]
    ids = np.repeat([f"{split}-{number}" for number in range(len(batch))], batch.lengths)
    return pd.DataFrame({"id": ids, "time": batch.times[is_real], "type": batch.types[is_real]})


def new_trainer(task: Task, device: torch.device) -> tuple[Trainer, Examples]:
    """As `fit` starts one, and the rows of one step."""
    recipe = training.Recipe.of(None, 0, task.settings | {"least_steps": 1}, {})
    plan = training.plan(recipe, task.data, recipe.reader.read(task.data))
    torch.manual_seed(0)
    model, train, _ = training.start(plan.manifest, plan.data)
    rows = np.arange(min(model.settings.batch_size, len(train)))
    return Trainer(model.to(device), seed=0), train[rows]
