"""The job `effects`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.evaluation.effects import effects_table, pace_effects_table, usable_exposure
from python_models.jobs import keywords, questions, running
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.training import processes
from python_models.training.run import Trained, open_run


def _numbers_of(types: str | Sequence[object] | None, data: EventData) -> list[int] | None:
    if types is None:
        if len(data.type_names) > 1:
            notes.guess("effects: on the rate of all types together (`types`)")
        return None
    names = (
        [x.strip() for x in types.split(",")] if isinstance(types, str) else list(map(str, types))
    )
    if absent := [name for name in names if name not in data.type_names]:
        raise InputError(f"`types`: there is no type {absent[0]!r} among {data.type_names[:40]}")
    return [data.type_names.index(name) for name in names]


@running.job
def effects(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    types: str | Sequence[object] | None = None,
    level: float = 0.95,
    out: str | Path | None = None,
    overwrite: bool = False,
    **read: object,
) -> pd.DataFrame:
    """What each feature does to the rate of events: its rate ratio, or hazard ratio.

    It is the regression of Andersen and Gill on all features together, over the time watched since
    each sequence's start. A feature counts as it was last known before each moment. The run only
    says how to read the data, so the answer does not depend on its model. A ratio is an
    association, and need not be a cause.

    Covariates and holidays have rows too. Theirs are the effects that the run's pace has learned
    within sequences, for all types together. A named holiday's ratio multiplies that of `any`.

    Args:
        run: A run that was fitted with `features`, `covariates` or `holidays`, or its folder.
        data: The sequences. By default, all the data that the run was fitted on.
        types: The types whose rate is meant, such as the `terminal` ones, as a list or as
            `"a,b"`. By default, all.
        level: The confidence of each interval, which allows for a sequence's events being related.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file to write.
        overwrite: Replaces that file.
        **read: Overrides how the run reads data, with the keywords of `fit`.

    Returns:
        A row for each numeric `feature`, and for each `value` of a text one. `ratio` is the factor
        on the rate for one more unit, or against the value that most sequences have, which gets 1.
        Its interval goes from `low` to `high`. A warning explains any cell that is left empty. The
        table's `attrs` has the `sequences` and `events` that were used.

    Raises:
        InputError: The run has no features, no sequences differ in them, the data is not like the
            run's, or an argument cannot be used.

    Examples:
        Over 12 days, 20 machines fail daily, and 10 new ones every third day:

        >>> old = [(n, day, "old") for n in range(20) for day in range(13)]
        >>> new = [(n, day, "new") for n in range(20, 30) for day in range(0, 13, 3)]
        >>> log = pd.DataFrame(old + new, columns=["id", "time", "make"])
        >>> run = models.fit(log, features=["make"], end_time="log", epochs=1)
        >>> models.effects(run)[["feature", "value", "ratio"]].round(2)
          feature value  ratio
        0    make   old   1.00
        1    make   new   0.33
    """
    keywords.check_keywords(effects, read)
    questions.check_level(level)
    target = processes.start("cpu")
    output = Output(out, overwrite, keep=True)
    opened = open_run(run, target)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    dataset = RunReader.of(opened, read).events(data, "effects")
    of_pace = pace_effects_table(opened.manifest.data.shared_pace, level)
    if not dataset.features and of_pace.empty:
        raise InputError(
            f"{opened.name} has no features. Fit it with `features`, naming the columns to compare by, "
            "or with `holidays`, or with `covariates` for a model other than metp."
        )
    if types is not None and not dataset.features:
        raise InputError(
            "`types` needs `features`: covariates and holidays set the pace of all types"
        )
    parts = [of_pace]
    sizes = dataset.sizes()
    if dataset.features:
        exposure = usable_exposure(dataset, _numbers_of(types, dataset))
        parts.insert(0, effects_table(exposure, dataset.features, level))
        sizes = {"sequences": len(np.unique(exposure.owners)), "events": len(exposure.event_times)}
    with output:
        output.add(pd.concat(parts))
    return output.table(level=level, sequences=sizes["sequences"], events=sizes["events"])
