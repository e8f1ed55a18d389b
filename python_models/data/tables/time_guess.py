"""Which columns hold the time.

A candidate is taken if it clearly wins, or if its rivals agree with it. Of those that agree, the
finest is.
"""

from python_models.data.tables.names import is_anonymous, mentions
from python_models.data.tables.table import Table
from python_models.data.tables.time_candidates import Search
from python_models.data.tables.time_names import BIRTH_WORDS, END_WORDS
from python_models.data.tables.time_trials import CLEAR_LEAD, Candidate, Score, Trials
from python_models.errors import InputError

MOST_RIVALS = 40  # that are compared with the best


def _rivals(best: Candidate, other: Candidate) -> bool:
    """Plain numbers under a mere name never win clearly over dates."""
    doubted = not best.dated and best.score < Score.STAMP_NAME and other.is_own_date
    return doubted or other.score > best.score - CLEAR_LEAD


def _choose(table: Table, candidates: list[Candidate], trials: Trials) -> Candidate:
    best = max(candidates, key=lambda candidate: candidate.score)
    rivals = [x for x in candidates if x is not best and _rivals(best, x)]
    if conflicting := [x for x in rivals[:MOST_RIVALS] if not trials.agree(best, x)]:
        choices = ", ".join(map(str, [best, *conflicting]))
        lines = ", or `layout='lines'` if each line is a sequence"
        raise InputError(
            f"{table.name}: cannot tell the time. Any of these could be it, and they disagree: "
            f"{choices}. Pass `time_column`{lines if is_anonymous(table.columns[-1]) else ''}."
        )
    in_parts = (x for x in rivals if len(x.columns) > 2 and not best.dated)
    return next(in_parts, best)


def _finer(best: Candidate, candidates: list[Candidate], trials: Trials) -> list[Candidate]:
    """Those that agree with the best and are finer. A start goes before an end."""
    finer = [
        other
        for other in candidates
        if other.is_own_date
        and trials.resolution(other.columns) < trials.resolution(best.columns)
        and trials.is_full(other.columns)
        and trials.agree(best, other)
    ]
    return [x for x in finer if not mentions(x.columns[-1], END_WORDS)] or finer


def guess(table: Table, free: list[str], ids: str | None, is_series: bool) -> list[str]:
    """Among the `free` columns. `ids` is the likely id column. A series may have no time."""
    trials = Trials(table, ids)
    candidates = Search(table, free, trials, is_series).candidates()
    if not candidates and is_series:
        return []
    births = [column for column in free if mentions(column, BIRTH_WORDS)]
    if not candidates or (births and max(x.score for x in candidates) <= Score.FINE_NUMBERS):
        raise InputError(
            f"{table.name}: cannot tell the time among {table.columns[:40]}. Pass `time_column`."
        )
    best = _choose(table, candidates, trials)
    tells_rows_apart = is_series and not table.sample.frame[list(best.columns)].duplicated().any()
    if best.dated and not tells_rows_apart and (finer := _finer(best, candidates, trials)):
        best = _choose(table, finer, trials)
    return list(best.columns)
