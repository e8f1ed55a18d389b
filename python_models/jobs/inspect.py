"""The job `inspect`."""

from typing import Any

from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.global_state import torch_defaults
from python_models.jobs import keywords
from python_models.jobs.reader import Reader
from python_models.jobs.training import choose_pace
from python_models.notes import Notes
from python_models.registry import DEFAULT_MODEL, asks_for_series, form_for, model_class


@torch_defaults()
def inspect(data: Source, *, model: str | None = None, **read: object) -> dict[str, Any]:
    """Shows what `fit` would read from `data`: counts, splits, and each guess that was made.

    The data is read as a series if `model` is a series model or a series option is given.

    Args:
        data: A DataFrame, a file, a folder of splits or a hub address.
        model: The model to read it for. By default, `hawkes-attention`, or a series model.
        **read: How to read the data, as in `fit`.

    Returns:
        A dict of counts and `splits`. Its `first_rows`, `span` and `unused_columns` show what was
        understood. `warnings` has those of the `guesses` that tell of something that looks wrong.

    Raises:
        InputError: The data cannot be read, or an argument cannot be used.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> summary = models.inspect(log)
        >>> summary["sequences"], summary["events"], summary["mean_gap"]
        (20, 200, 1.0)
        >>> summary["guesses"][0]
        "time column: 'time' (`time_column`)"
    """
    keywords.check_keywords(inspect, read)
    default_model = "hawkes-series" if asks_for_series(read) else DEFAULT_MODEL
    kind = model_class(form_for(model, read) or default_model)
    reader = Reader.for_new_run(kind, read)
    dataset = reader.read(data)
    summary = dataset.summary()
    if isinstance(dataset, EventData):
        with Notes.collected() as found:
            pace = choose_pace(dataset, reader)
        guesses = summary.pop("guesses")
        summary |= {
            "calendar": not pace.calendar.flat,
            "ageing": not pace.ageing.flat,
            "drift": pace.drifts,
            "season": bool(pace.shared.timetable.season_effects),
            "warnings": summary["warnings"] + found.warnings,
            "guesses": guesses + found.texts,
        }
    return summary
