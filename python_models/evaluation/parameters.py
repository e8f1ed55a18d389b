"""The parameters of a fitted classical Hawkes process, in the user's own names and unit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd
from torch import Tensor

from python_models import text
from python_models.data.sequences import Array
from python_models.data.source_dtypes import by_name
from python_models.errors import InputError
from python_models.events.baselines.hawkes.branching import branching_ratio
from python_models.events.baselines.hawkes.model import Hawkes, StandardErrors
from python_models.global_state import torch_defaults
from python_models.training.run import Trained

MOST_NAMED = 5  # types in a note
MOST_SHOWN = 30  # rows of a table


class Estimate(TypedDict):
    value: float | None
    standard_error: float | None
    type: NotRequired[str]
    source: NotRequired[str]


class ParametersJson(TypedDict):
    time_unit: str | None
    branching_ratio: Estimate
    base: list[Estimate]
    decay: list[Estimate]
    excitation: list[Estimate]  # of the pairs that are above 0
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class HawkesParameters:
    """The parameters of a classical Hawkes process, as `run.parameters()` gives them.

    ```
    rate_k(t) = base[k] + sum over t_j < t of excitation[c_j, k] decay[k] exp(-decay[k] (t - t_j))
    ```

    Types are named by text, or by integers if all of them are. A standard error is NaN where
    there is none. The classical Hawkes process, in the manual, says when.

    Attributes:
        base: The base rate of each type, in events per `time_unit`.
        base_error: The standard errors of `base`.
        excitation: How many events of the column's type one of the row's type sets off directly.
        excitation_error: The standard errors of `excitation`.
        decay: By the type that is set off, per `time_unit`. NaN if nothing excites the type.
        decay_error: The standard errors of `decay`.
        branching_ratio: The spectral radius of `excitation`. From 1 on, the process explodes.
        branching_ratio_error: The standard error of `branching_ratio`.
        time_unit: None if times are plain numbers, whose unit it then is.
        notes: Why errors are missing, and other warnings about the fit.

    Examples:
        >>> log = models.simulate(sequences=20, events=30)
        >>> fitted = models.fit(log, model="hawkes").parameters()
        >>> list(fitted.by_pair().columns)
        ['source', 'type', 'excitation', 'excitation_error']
    """

    base: pd.Series
    base_error: pd.Series
    excitation: pd.DataFrame
    excitation_error: pd.DataFrame
    decay: pd.Series
    decay_error: pd.Series
    branching_ratio: float
    branching_ratio_error: float
    time_unit: str | None
    notes: list[str]

    def by_type(self) -> pd.DataFrame:
        """A row for each type, the highest base rate first."""
        columns = [self.base, self.base_error, self.decay, self.decay_error]
        rows = pd.concat(columns, axis=1).reset_index()
        return rows.sort_values("base", ascending=False, kind="stable", ignore_index=True)

    def by_pair(self) -> pd.DataFrame:
        """A row for each excitation above 0, the strongest first."""
        sources, types = self.excitation.to_numpy().nonzero()
        columns = {
            "source": self.excitation.index[sources],
            "type": self.excitation.columns[types],
            "excitation": self.excitation.to_numpy()[sources, types],
            "excitation_error": self.excitation_error.to_numpy()[sources, types],
        }
        rows = pd.DataFrame(columns)
        return rows.sort_values("excitation", ascending=False, kind="stable", ignore_index=True)

    def as_json(self) -> ParametersJson:
        """The same as plain values for JSON: None for NaN, and without the excitations that are 0."""

        def of_types(values: pd.Series, errors: pd.Series) -> list[Estimate]:
            rows = zip(values.index, values, errors, strict=True)
            return [{"type": str(name), **_estimate(value, error)} for name, value, error in rows]

        return ParametersJson(
            time_unit=self.time_unit,
            branching_ratio=_estimate(self.branching_ratio, self.branching_ratio_error),
            base=of_types(self.base, self.base_error),
            decay=of_types(self.decay, self.decay_error),
            excitation=[
                {"source": str(source), "type": str(name), **_estimate(value, error)}
                for source, name, value, error in self.by_pair().itertuples(index=False)
            ],
            notes=self.notes,
        )

    def headline(self) -> str:
        """The branching ratio and the units, as a paragraph."""
        ratio = f"The branching ratio is {text.cell(self.branching_ratio)}"
        if math.isfinite(self.branching_ratio_error):
            ratio += f", with a standard error of {text.cell(self.branching_ratio_error)}"
        else:
            ratio += ", without a standard error"
        unit = (self.time_unit or "unit of time").removesuffix("s")
        return (
            f"{ratio}. Base rates and decays are per {unit}. An excitation is how many events of "
            "a type one event of the source sets off directly."
        )

    def tables(self) -> list[list[list[str]]]:
        """The first rows of `by_type` and `by_pair` as cells, each under its header."""
        return [_cells(rows) for rows in (self.by_type(), self.by_pair()) if len(rows)]

    def __repr__(self) -> str:
        lines = [self.headline()]
        for cells in self.tables():
            lines += ["", *text.aligned(cells)]
        return "\n".join(map(text.printable, [*lines, "", *self.notes])).rstrip()


def _finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _estimate(value: float, error: float) -> Estimate:
    return Estimate(value=_finite_or_none(value), standard_error=_finite_or_none(error))


def _cells(rows: pd.DataFrame) -> list[list[str]]:
    header = ["standard error" if name.endswith("_error") else name for name in rows.columns]
    cells = [
        [text.cell(_finite_or_none(x)) if isinstance(x, float) else str(x) for x in row]
        for row in rows[:MOST_SHOWN].itertuples(index=False)
    ]
    if len(rows) > MOST_SHOWN:
        blanks = [""] * (len(header) - 1)
        cells.append([f"and {len(rows) - MOST_SHOWN:,} more", *blanks])
    return [header, *cells]


def _listed(is_chosen: pd.Series) -> str:
    """The names of the types where `is_chosen` is true, for a note."""
    names = [repr(name) for name in is_chosen.index[is_chosen].tolist()]
    more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def _notes_on_errors(fitted: HawkesParameters, model: Hawkes) -> Iterator[str]:
    errors = model.standard_errors
    if errors is None:
        yield "This run was not fitted to its maximum likelihood. For standard errors, fit it again."
        return
    if not any(x.isfinite().any() for x in errors):
        yield (
            "There are no standard errors: the data does not identify the parameters, or they are "
            "too many, or the fit stopped short of the maximum."
        )
        return
    if zeros := int((fitted.excitation == 0).sum(axis=None)):
        yield (
            f"Excitations that are 0: {zeros:,} of {fitted.excitation.size:,}. They have no standard "
            "error, and the other errors take them as known. A 0 is no proof that there is no effect."
        )
    if (lacking := fitted.base_error.isna()).any():
        yield (
            f"The base rate of {_listed(lacking)} has no standard error: it is at its floor, which "
            "stands for 0, or cannot be told from excitation."
        )
    if (unclear := fitted.decay_error.isna()).any() and model.settings.decay is None:
        yield (
            f"The decay of {_listed(unclear)} is not identified: there is no clear excitation, or it "
            "is too fast or too slow to measure. Excitations of such a type may be chance, whatever "
            "their errors say."
        )


def _notes_on_meaning(fitted: HawkesParameters, run: Trained) -> Iterator[str]:
    record = run.manifest.data
    if fitted.branching_ratio >= 1:
        yield (
            "With a branching ratio of 1 or more, rates grow without bound. A trend, or sequences "
            "that are short or differ in their rates, can look like that."
        )
    if run.model.can_end:
        yield (
            "Some silences are long, so the model allows that sequences can end (the setting "
            "endings=false forbids it). The parameters are those of one that goes on."
        )
    if not record.calendar.flat:
        yield "Time runs on the calendar's clock, so base rates and decays are means over the week."
    if record.pace.changes_with_dates:
        yield (
            "Time runs at a pace that changes with the date, so these are the parameters at its mean. "
            "A slow excitation can pass for a drifting level: to rule that out, fit with `drift='off'`."
        )
    if not record.ageing.flat:
        yield "The rate follows the time since the start, so base rates and decays are means over it."
    if record.tick is not None and (fast := fitted.decay * record.tick.size > 1).any():
        yield (
            f"The decay of {_listed(fast)} is faster than the log's clock ticks, so it reflects how "
            "events were spread within a tick."
        )


def _finite_or_nan(tensor: Tensor) -> Array:
    values = tensor.double().numpy()
    return np.where(np.isfinite(values), values, np.nan)


@torch_defaults()
def parameters(run: Trained) -> HawkesParameters:
    """Gives the base rates, excitations, decays and branching ratio of a `hawkes` run.

    They are the maximum-likelihood estimates on the training split, in the data's own type names
    and unit of time. See The classical Hawkes process in the manual.

    Args:
        run: A run that was fitted with `model="hawkes"`. In `run.parameters()`, it is that run.

    Returns:
        The Series `base` and `decay` by type, the DataFrame `excitation` with a row for each source
            type, and the number `branching_ratio`. Each has its standard errors beside it, such as
            `base_error`, which are NaN where there are none; `notes` says why. `by_type()` and
            `by_pair()` give the same as tables, and `as_json()` as a dict.

    Raises:
        InputError: The run is of another model.

    Examples:
        A view comes every 10 units of time, and every second view leads to a buy 0.7 later.

        >>> view_times = 10.0 * np.arange(200)
        >>> views = pd.DataFrame({"time": view_times, "type": "view"})
        >>> buys = pd.DataFrame({"time": view_times[::2] + 0.701, "type": "buy"})
        >>> log = pd.concat([views, buys]).sort_values("time")
        >>> fitted = models.fit(log, model="hawkes").parameters()
        >>> print(f"{fitted.base['view']:.1f} views per unit of time")
        0.1 views per unit of time
        >>> print(f"{fitted.excitation.loc['view', 'buy']:.1f} buys per view")
        0.5 buys per view
        >>> print(f"after {1 / fitted.decay['buy']:.1f} on average")
        after 0.7 on average
    """
    model = run.model
    if not isinstance(model, Hawkes):
        raise InputError(
            f"{run.name} is of {run.manifest.model}; only `model='hawkes'` has parameters to read. "
            "Those of repeat-buying are in run.model.estimates"
        )
    vocabulary = run.manifest.data.vocabulary
    types = pd.Index(by_name(vocabulary["types"]), name="type")
    sources = types.rename("source")
    unit = model.statistics.mean_gap
    process = model.process()
    branching = model.log_branching.detach().cpu().exp().double().numpy()
    is_decay_known = branching.any(0) | (model.settings.decay is not None)
    decay = pd.Series(_finite_or_nan(process["decay"]), types, name="decay")
    errors = model.standard_errors or StandardErrors.unknown(len(types))
    fitted = HawkesParameters(
        base=pd.Series(_finite_or_nan(process["base"]), types, name="base"),
        base_error=pd.Series(_finite_or_nan(errors.base_error) / unit, types, name="base_error"),
        excitation=pd.DataFrame(branching, sources, types),
        excitation_error=pd.DataFrame(_finite_or_nan(errors.branching_error), sources, types),
        decay=decay.where(is_decay_known),
        decay_error=pd.Series(_finite_or_nan(errors.decay_error) / unit, types, name="decay_error"),
        branching_ratio=branching_ratio(branching),
        branching_ratio_error=float(_finite_or_nan(errors.ratio_error)),
        time_unit=vocabulary.get("time_unit"),
        notes=[],
    )
    fitted.notes.extend([*_notes_on_errors(fitted, model), *_notes_on_meaning(fitted, run)])
    return fitted


def parameters_if_any(run: Trained) -> HawkesParameters | None:
    """None for other models, and for a subclass of `Hawkes`, whose law may be another."""
    is_classical = isinstance(run.model, Hawkes) and run.model.is_classical
    return parameters(run) if is_classical else None
