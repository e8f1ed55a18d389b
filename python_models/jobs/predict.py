"""The job `predict`."""

from pathlib import Path

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock.clock import Pace
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.data.sequences import AMOUNT
from python_models.evaluation.surprise import surprises
from python_models.events.base import IntensityModel
from python_models.forecasting import blocks
from python_models.forecasting.tables import Cells, ColumnWriter
from python_models.jobs import keywords, questions, running
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.progress import Meter
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

BLOCK_SEQUENCES = 8192


def _events(writer: ColumnWriter) -> dict[str, Cells]:
    """The events as the user gave them."""
    data = writer.data
    sequences = data.sequences
    source_dtypes = data.source_dtypes
    events = sequences.events()
    stamps = pd.Series(data.time_style.write(sequences.times[events], on_ticks=True))
    given_times = None if source_dtypes is None else source_dtypes.times
    columns: dict[str, Cells] = {
        "id": writer.ids(np.repeat(sequences.owners, sequences.lengths)[events]),
        "time": stamps if given_times is None else given_times.reset_index(drop=True),
        "type": writer.types(sequences.types[events]),
    }
    if source_dtypes is not None and source_dtypes.type_names is not None:
        columns["type"] = source_dtypes.restore_types(
            pd.Series(source_dtypes.type_names, dtype="str")
        )
    if data.has_amounts and sequences.features is not None:
        columns["amount"] = sequences.features[events, AMOUNT]
    if source_dtypes is not None and source_dtypes.rows is not None:
        columns["row"] = source_dtypes.rows
    gaps = np.diff(sequences.times, prepend=0)
    gaps[sequences.starts[sequences.lengths > 0]] = np.nan
    return columns | {"gap": gaps[events]}


def _table(run: Trained, data: EventData, pace: Pace, level: float) -> pd.DataFrame:
    writer = ColumnWriter(data)
    on_model_clock = data.on_model_clock(pace).sequences
    events = data.sequences.events()
    of_all = surprises(run.model, on_model_clock, level)
    predictions = {name: values[events] for name, values in of_all.items()}
    likeliest = np.nan_to_num(predictions["expected_type"], nan=-1).astype(np.int64)
    columns = {**_events(writer), **predictions, "expected_type": writer.types(likeliest)}
    order = np.arange(len(events))
    return writer.table(columns, order, ["id", "time", "type", "amount"])


@running.job
@memory.advising(memory.SMALLER_MODEL)
def predict(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    level: float = 0.8,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: bool | int = True,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> pd.DataFrame:
    """What the model expected before each event, and how surprising the event was.

    Args:
        run: A run, or its folder.
        data: The events. By default, the data that the run was fitted on.
        level: The chance inside each gap's interval.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file, written as the rows come.
        overwrite: Replaces that file.
        keep: Whether to return the rows too, or how many of the first.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: Overrides how the run reads data, with the keywords of `fit`.

    Returns:
        A row for each event, by sequence and time, with its id, time, type, `row` in the data and `gap`;
        the `chance` that any event would come; `expected_gap`, `gap_low`, `median_gap` and
        `gap_high`; `gap_quantile`, which is near 0 if the event came too soon and near 1 if too
        late; `expected_type`, `expected_type_chance`, and the true type's `type_chance`; and the
        `log_likelihood`. With an amount, also `expected_amount` and `amount_quantile`.
        Gaps are in the data's unit. Nothing is expected of a sequence's first event, unless it is known
        when watching began. Its gap then counts from there.

    Raises:
        InputError: The data is not like the run's, or an argument cannot be used.

    Examples:
        At a rate of 1, the mean gap is 1 and the median gap is `log(2)`:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> table = models.predict(run)
        >>> table[["time", "gap", "expected_gap", "median_gap"]].head(3).round(2)
           time  gap  expected_gap  median_gap
        0     0  NaN           NaN         NaN
        1     1  1.0           1.0        0.69
        2     2  1.0           1.0        0.69
        >>> most_surprising = table.nsmallest(20, "log_likelihood")
    """
    keywords.check_keywords(predict, read)
    questions.check_level(level)
    target = processes.start(device)
    output = Output(out, overwrite, keep)
    opened = open_run(run, target)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    dataset = RunReader.of(opened, read).events(data, "predict")
    if not isinstance(opened.model, IntensityModel):
        name = opened.manifest.model
        notes.remark(f"{name} has no intensity, so it gives only the expected gap and type")

    pace = opened.manifest.data.pace.of(dataset)

    def answer(block: blocks.Block, _: Meter) -> pd.DataFrame:
        return _table(opened, block.data, pace, level)

    label = "predict" if progress else None
    with output:
        for table in blocks.answered(dataset, answer, label, BLOCK_SEQUENCES):
            output.add(table)
    return output.table(time_unit=dataset.time_style.unit)
