"""Which columns hold the time.

A candidate is taken if it clearly wins, or if its rivals agree with it. Of those that agree, the
finest is.
"""

from python_models import notes
from python_models.data.tables.names import is_anonymous, mentions
from python_models.data.tables.table import Table
from python_models.data.tables.time_candidates import CandidateSearch
from python_models.data.tables.time_names import (
    AFTERMATH_WORDS,
    BIRTH_WORDS,
    END_WORDS,
    hints_at_time,
)
from python_models.data.tables.time_trials import CLEAR_LEAD, Candidate, TimeScore, Trials
from python_models.errors import InputError

MOST_RIVALS = 40  # that are compared with the best


def _is_rival(best: Candidate, other: Candidate) -> bool:
    """Whether `other` is close to the best.

    Dates always are, if the best holds plain numbers under a name weaker than timestamp.
    """
    is_best_weak = not best.dated and best.score < TimeScore.STAMP_NAME
    return (is_best_weak and other.is_event_date) or other.score > best.score - CLEAR_LEAD


def _choose(table: Table, candidates: list[Candidate], trials: Trials) -> Candidate:
    best = max(candidates, key=lambda candidate: candidate.score)
    rivals = [x for x in candidates if x is not best and _is_rival(best, x)]
    if conflicting := [x for x in rivals[:MOST_RIVALS] if not trials.agree(best, x)]:
        choices = ", ".join(map(str, [best, *conflicting]))
        advice = "Pass `time_column`"
        if is_anonymous(table.columns[-1]):
            advice += ", or `layout='lines'` if each line is a sequence"
        raise InputError(
            f"{table.name}: cannot tell the time. Any of these could be it, and they disagree: "
            f"{choices}. {advice}."
        )
    if best.dated:
        return best
    in_parts = (rival for rival in rivals if len(rival.columns) > 2)
    return next(in_parts, best)


def _finer(best: Candidate, candidates: list[Candidate], trials: Trials) -> list[Candidate]:
    """Those that agree with the best and are finer. A start goes before an end."""
    if best.score >= TimeScore.PREFIXED_STAMP and trials.resolution(best.columns) <= 60:
        return []
    finer = [
        other
        for other in candidates
        if other.is_event_date
        and not mentions(other.columns[0], AFTERMATH_WORDS)
        and trials.resolution(other.columns) < trials.resolution(best.columns)
        and trials.is_full(other.columns)
        and trials.agree(best, other)
    ]
    return [x for x in finer if not mentions(x.columns[-1], END_WORDS)] or finer


def _candidates(table: Table, free: list[str], trials: Trials, is_series: bool) -> list[Candidate]:
    """A date of birth is one only as a last resort, as in a register of births."""
    births = [column for column in free if mentions(column, BIRTH_WORDS)]
    others = [column for column in free if column not in births]
    found = CandidateSearch(table, others, trials, is_series).candidates()
    has_likely = any(candidate.score > TimeScore.FINE_NUMBERS for candidate in found)
    if has_likely or not births:
        return found
    found = CandidateSearch(table, births, trials, is_series).candidates()
    found = [candidate for candidate in found if candidate.is_event_date]
    if found:
        notes.warn("the time may be a date of birth, for want of another (`time_column`)")
    return found


def _rests_on_values(best: Candidate, candidates: list[Candidate]) -> bool:
    """Whether no name speaks for it. A table's only dates leave nothing to guess."""
    if not best.dated:
        return best.score <= TimeScore.EPOCHS
    has_other_dates = any(other.dated and other is not best for other in candidates)
    is_named = best.score > TimeScore.DATES or len(best.columns) > 1
    return has_other_dates and not (is_named or hints_at_time(best.columns[0]))


def guess(table: Table, free: list[str], id_column: str | None, is_series: bool) -> list[str]:
    """Among the `free` columns. `id_column` is the likely id column. If none holds a time, it is []."""
    trials = Trials(table, id_column)
    candidates = _candidates(table, free, trials, is_series)
    if not candidates:
        return []
    best = _choose(table, candidates, trials)
    tells_rows_apart = is_series and not table.sample.frame[list(best.columns)].duplicated().any()
    if best.dated and not tells_rows_apart and (finer := _finer(best, candidates, trials)):
        best = _choose(table, finer, trials)
    if _rests_on_values(best, candidates):
        notes.warn(
            f"{best} is taken for the time by its values alone. Pass `time_column` to confirm it, "
            "or to name another"
        )
    return list(best.columns)
