"""When new sequences begin: a Poisson process with a pace of its own.

It is fitted to the data that is asked about, which takes little time, so it is always up to date.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.clock import weekly
from python_models.clock.clock import Clock
from python_models.data import splits
from python_models.data.events import holdout
from python_models.data.events.dataset import EventData
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences
from python_models.pace.baseline import SAMPLED_EVENTS
from python_models.pace.choosing import Learner
from python_models.pace.common_clock import evidence_end, has_common_clock, watched_span
from python_models.pace.following import follow
from python_models.pace.future import LevelAhead
from python_models.pace.learned import LearnedPace

FOUNDING = 1 / 64  # of the log's span: a sequence that shows up in it was there before the log
FEWEST_DONORS = 200
RECENT = 0.25  # of the arrivals


class Arrivals(NamedTuple):
    now: float
    clock: Clock
    rate: float  # in its model time
    ahead: LevelAhead | None
    donors: Array  # the latest sequences to have arrived, which newcomers will begin like

    def expected_until(self, stop: float) -> float:
        """As if all of that time were watched."""
        return self.rate * float(np.ptp(self.clock.to_model(np.array([self.now, stop]))))

    def even_times(self, stop: float, count: int) -> Array:
        """Real times, each of which stands for the same share of the arrivals until `stop`."""
        begin, end = self.clock.to_model(np.array([self.now, stop]))
        return self.clock.to_real(begin + (end - begin) * (np.arange(count) + 0.5) / count)


def _as_one_sequence(data: EventData, begin: float, stamps: Array, now: float) -> EventData:
    whole = data.sequences
    pauses = whole.pauses
    is_shared = pauses is not None and not np.ptp(pauses.group_of_owner)
    covariates = whole.covariates
    if covariates is not None:  # in a scenario, a few sequences may have other values than the rest
        covariates = replace(covariates, groups=np.array([np.bincount(covariates.groups).argmax()]))
    sequence = Sequences.from_lengths(
        times=np.append(begin, stamps),
        types=np.zeros(1 + len(stamps)),
        lengths=[1 + len(stamps)],
        ends=np.array([now]),
        covariates=covariates,
        pauses=pauses.for_owners(slice(1)) if pauses is not None and is_shared else None,
        opens=True,
        clock=whole.clock,
    )
    in_time = ReadOptions(split_by="time")
    parts = splits.cut(sequence, holdout.SPLIT, in_time, together=True, are_trials=False)
    by_name = dict(zip(splits.SPLITS, parts, strict=True))
    return replace(data, sequences=sequence, splits=by_name, ids=["arrivals"])


def fit_arrivals(data: EventData, of_run: LearnedPace, options: ReadOptions) -> Arrivals | None:
    """None if sequences share no clock, or all were there from the beginning."""
    whole = data.sequences
    if whole.ends is None or not has_common_clock(data):
        return None
    first, now = watched_span(whole)
    begin = first + FOUNDING * (now - first)
    if data.tick is not None:
        begin = float(data.tick.end(np.array([begin]))[0])
    present = np.flatnonzero(whole.lengths)
    by_start = present[whole.times[whole.starts[present]].argsort(kind="stable")]
    stamps = whole.times[whole.starts[by_start]]
    end = evidence_end(whole)
    has_arrived = (stamps >= begin) & (stamps <= end) & (begin < end)
    if not has_arrived.any():
        return None

    arrived = stamps[has_arrived]
    share = min(SAMPLED_EVENTS / len(arrived), 1)  # a thinned Poisson process has the same pace
    sample = arrived[np.random.default_rng(0).random(len(arrived)) < share]
    log = _as_one_sequence(data, begin, sample, end)
    timetable = of_run.shared.timetable
    with notes.discarded():
        calendar = weekly.choose(log, options.calendar or "auto")
    learner = Learner(log, of_run.calendar if calendar.flat else calendar, trusts_silence=True)
    season = "off" if options.season == "off" else "auto"
    covariates = [effect.name for effect in timetable.covariate_effects]
    shared = learner.known_parts(season, timetable.holidays, covariates)
    # Few arrivals cannot show clearly that they have stopped, and no score rests on their level.
    shared = learner.with_level(shared, "on")
    pace, ahead = follow(LearnedPace(learner.calendar, shared=shared), log)
    timed = log.on_model_clock(pace)
    mean_rate = len(sample) / timed.time_watched()
    rate = mean_rate if shared.level is None else shared.level.baseline.steady_rate
    donors = by_start[has_arrived][-max(FEWEST_DONORS, int(RECENT * len(arrived))) :]
    return Arrivals(now, timed.sequences.clock, rate / share, ahead, donors)
