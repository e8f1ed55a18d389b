"""Which columns hold the id and the type: by their names, and in a narrow table by their values."""

import re
from enum import IntEnum
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from python_models.data.tables import coded, pieces
from python_models.data.tables.names import key, last_part, listed, mentions, words
from python_models.data.tables.pieces import Piece
from python_models.data.tables.table import Table
from python_models.errors import InputError

# Of several such names, the earliest here wins.
CASE_NAMES = listed("caseconceptname caseid case sequenceid seqid seqidx sequence")
SURE_ID_NAMES = CASE_NAMES + listed(
    "seq seriesid uniqueid traceid sessionid session userid user customerid customer patientid "
    "patient subject entity"
)
ID_NAMES = (*SURE_ID_NAMES, "id")  # a bare id often names events
SURE_TYPE_NAMES = listed("conceptname eventtype typeevent activity activityname type eventname")
TYPE_NAMES = SURE_TYPE_NAMES + listed("event mark action category label class kind")
ACTORS = listed(
    "user actor customer cust visitor account member patient subject person people student learner player "
    "employee buyer shopper subscriber donor driver rider author case session trial cascade machine "
    "vehicle household participant email uid kunde kunden cliente usuario"
)
# These may end a run-together name. The rest also end other words, as actor ends factor.
_ACTOR_ENDINGS = tuple(word for word in ACTORS if len(word) > 3 and word != "actor")
# These may as well name a kind, such as mobile or desktop, so they need a word such as id.
ACTORS_OR_KINDS = listed("client device host agent server sensor card asset store station unit")
THINGS = listed(
    "item product sku movie page article category event transaction message record row log ad "
    "campaign song track video"
)
ID_ENDINGS = listed("identifier uuid guid number hash code name num key ref id no nr")
ACTION_WORDS = listed("event action activity interaction behavior behaviour operation")
TYPE_ENDINGS = listed("type kind name code id")
UNIT_WORDS = listed("cluster neuron unit channel")  # their numbers are names, however large
MEASURES = listed(
    "amount count depth level mag magnitude price qty quantity rating score size value volume"
)
_ORDINARY_WORDS_IN_ID = (
    r".*(valid|paid|liquid|fluid|humid|rapid|hybrid|solid|android|acid|grid|void|covid|mid|bid)"
)
MAGNITUDE_SCALES = ("magtype", "magnitudetype")  # how an earthquake was measured
_CATALOGUE = ("lat(itude)?(deg)?", "lon(g|gitude)?(deg)?", "mag(nitude)?", "dep(th)?(km|m)?")
MOST_TYPES = 100  # of a column that is chosen by its values alone
MOST_OTHERS = 3  # columns beside the roles, for values to settle what names did not


class NameScore(IntEnum):
    USUAL_NAME = 100  # less its place in the list
    PREFIXED = 50  # ocel:activity
    STRONG = 40  # visitorid, action_type
    NUMBERED_ACTOR = 31  # account_no
    LIKELY = 30  # payment_type
    CODED_ACTION = 29  # action_name, type_id
    DEVICE = 21  # device_id
    POSSIBLE = 20  # order_id
    BARE = 15  # account
    UNLIKELY = 10  # product_id


class Labels(NamedTuple):
    id: str | None
    type: str | None


def _stem(column: str, endings: tuple[str, ...]) -> str | None:
    """The name without such an ending, or without id at its start."""
    name = key(column)
    if words(column)[:1] == ["id"] and "id" in endings:
        return name[2:]
    return next((name.removesuffix(x) for x in endings if name.endswith(x)), None)


def id_score(column: str) -> int | None:
    """By its name alone."""
    name = key(column)
    if name in ID_NAMES:
        return NameScore.USUAL_NAME - ID_NAMES.index(name)
    stem = _stem(column, ID_ENDINGS)
    if stem is not None and (stem in ACTORS or stem.endswith(_ACTOR_ENDINGS)):
        says_id = name == f"id{stem}" or name.endswith("id")
        return NameScore.STRONG if says_id else NameScore.NUMBERED_ACTOR
    if name in ACTORS or last_part(column) in ACTORS:
        return NameScore.BARE
    if stem in ACTORS_OR_KINDS and not name.endswith(("name", "code")):
        return NameScore.DEVICE
    is_run_together = (
        len(name) > 5 and name.endswith("id") and not re.fullmatch(_ORDINARY_WORDS_IN_ID, name)
    )
    if is_run_together or words(column)[-1:] == ["id"]:
        return NameScore.UNLIKELY if name[:-2].endswith(THINGS) else NameScore.POSSIBLE
    return None


def type_score(column: str) -> int | None:
    """By its name alone."""
    name = key(column)
    if name in TYPE_NAMES:
        return NameScore.USUAL_NAME - TYPE_NAMES.index(name)
    if name in MAGNITUDE_SCALES:
        return None
    if last_part(column) in SURE_TYPE_NAMES and not column.startswith("case:"):
        is_general = last_part(column) == "type" and not mentions(column, ACTION_WORDS)
        return NameScore.LIKELY if is_general else NameScore.PREFIXED
    stem = _stem(column, TYPE_ENDINGS) or ""
    if name != "eventid" and stem.removesuffix("type") in ACTION_WORDS:
        return NameScore.STRONG if name.endswith(("type", "kind")) else NameScore.CODED_ACTION
    if name.endswith("type"):
        return NameScore.STRONG if mentions(column, ACTION_WORDS) else NameScore.LIKELY
    return NameScore.CODED_ACTION if stem == "type" else None


def _filled(table: Table, column: str) -> pd.Series:
    return table.frame[column][~table.is_empty(column)]


def _is_sparse(table: Table, column: str) -> bool:
    return bool(table.is_empty(column).mean() > 0.5)


def repeats(table: Table, column: str) -> bool:
    """A column without repeats names events, and not sequences or types."""
    if len(table) < 3 or not _filled(table.sample, column).is_unique:
        return True
    return not _filled(table, column).is_unique


def _mostly_unique(table: Table, column: str) -> bool:
    """As events' ids are, if a few rows were exported twice."""
    if len(table) < 20 or _filled(table.sample, column).nunique() < 0.9 * len(table.sample):
        return False
    return _filled(table, column).nunique() > 0.95 * len(table)


def _codes(table: Table, column: str) -> np.ndarray:
    return pd.factorize(table.sample.frame[column])[0]


def is_catalogue(table: Table) -> bool:
    """Whether it is a catalogue of earthquakes. Its ids name events and agencies."""
    names = [key(column) for column in table.columns]
    return all(any(re.fullmatch(wanted, name) for name in names) for wanted in _CATALOGUE)


def _refuse(table: Table, role: str, candidates: list[str]) -> NoReturn:
    raise InputError(
        f"{table.name}: any of {candidates[:20]} could be the {role} column. Pass `{role}_column`, "
        "which may be 'none'."
    )


def group_alike(table: Table, first: str, second: str) -> bool:
    """Whether two columns part the sample's rows in the same way, as a code and its name do."""
    return np.array_equal(_codes(table, first), _codes(table, second))


def _best(table: Table, role: str, scores: dict[str, int]) -> str | None:
    """The top scorer. A tie is refused, unless the columns group the rows alike."""
    tied = [column for column, score in scores.items() if score == max(scores.values())]
    if any(not group_alike(table, tied[0], x) for x in tied[1:]):
        _refuse(table, role, tied)
    return tied[0] if tied else None


def id_scores(table: Table, free: list[str]) -> dict[str, int]:
    scores = {}
    for column in free:
        score = id_score(column)
        if score is None or (score < NameScore.STRONG and is_catalogue(table)):
            continue
        is_usual = key(column) in SURE_ID_NAMES
        if not is_usual and (_is_sparse(table, column) or _mostly_unique(table, column)):
            continue
        if key(column) in CASE_NAMES or repeats(table, column):
            scores[column] = score
    return scores


def id_by_name(table: Table, free: list[str]) -> str | None:
    return _best(table, "id", id_scores(table, free))


def never_changes(table: Table, column: str, id_column: str | None) -> bool:
    """Whether it has one value in each sequence of the sample."""
    owners = np.zeros(len(table.sample)) if id_column is None else _codes(table, id_column)
    counts = table.sample.frame[column].groupby(owners).nunique()
    return bool(counts.max() <= 1)


def _is_wrapper(table: Table, column: str) -> bool:
    """Whether it has one value, beside a column that names the events.

    Examples are GeoJSON's type beside properties.type, and a tracker's type beside event.
    """
    if not never_changes(table, column, None):
        return False
    if any(other.endswith(f".{column}") for other in table.columns):
        return True
    names = [c for c in table.columns if key(c) in ("event", "eventname", "action")]
    return any(not never_changes(table, c, None) and repeats(table, c) for c in names)


def attributes_named_as_types(table: Table, free: list[str], id_column: str | None) -> list[str]:
    """Such as customer_type. One is the type only if no other column is."""
    named = [c for c in free if type_score(c) is not None and key(c) not in TYPE_NAMES]
    return [column for column in named if never_changes(table, column, id_column)]


def type_by_name(table: Table, free: list[str]) -> str | None:
    scores = {}
    for column in free:
        score = type_score(column)
        if score is None or _is_wrapper(table, column):
            continue
        is_usual = key(column) in TYPE_NAMES
        if is_usual or not (_is_sparse(table, column) or _mostly_unique(table, column)):
            scores[column] = score
    return _best(table, "type", scores)


def could_be_labels(table: Table, column: str) -> bool:
    """Names or whole numbers that repeat. A few cells may be empty or odd."""
    if table.is_counter(column) or not coded.nearly_all(~table.is_empty(column)):
        return False
    piece = pieces.piece_of(table, column)
    if piece is Piece.NUMBER:
        cells = table.sample.text(column).dropna()
        has_fractions = cells.str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*|-\d+.*|\d+[.,]0\d+").any()
        if has_fractions or not coded.nearly_all(cells.str.fullmatch(r"\d+(\.0)?")):
            return False
    if piece in (Piece.DATE, Piece.CLOCK):
        return False
    return repeats(table, column) and not _mostly_unique(table, column)


def is_measure(table: Table, column: str) -> bool:
    """Whether it holds numbers, and its name says that they measure or count something."""
    names = [word.removesuffix("s") for word in words(column)]
    is_named_so = names[:2] == ["number", "of"] or any(name in MEASURES for name in names)
    return is_named_so and table.is_numeric(column)


def is_grouped(table: Table, column: str) -> bool:
    """Whether the rows of each of its values stand together."""
    codes, names = pd.factorize(_filled(table, column))
    return int(np.count_nonzero(np.diff(codes))) < len(names)


def is_type_like(table: Table, column: str) -> bool:
    """Few values; and if they are numbers, small ones, unlike a price."""
    values = _filled(table, column).drop_duplicates()
    if id_score(column) and len(values) > max(len(table) / 4, 10):
        return False
    if len(values) > MOST_TYPES:
        return False
    if not table.is_numeric(column) or mentions(column, UNIT_WORDS):
        return True
    return bool(pd.to_numeric(values, errors="coerce").max() <= 2 * len(values) + 1)


def _id_of_two(table: Table, first: str, second: str) -> str:
    """An id has its rows together, or else more values than a type has, and usually comes first."""
    grouped = [column for column in (first, second) if is_grouped(table, column)]
    if len(grouped) == 1:
        return grouped[0]
    counts = {column: _filled(table, column).nunique() for column in (first, second)}
    if counts[first] > counts[second] or (grouped and counts[first] == counts[second]):
        return first
    if grouped or counts[second] >= 2 * counts[first]:
        return second
    _refuse(table, "id", [first, second])


def _likeliest_id(table: Table, columns: list[str]) -> str | None:
    """One whose rows stand together, or else one with too many names for a type."""
    best = max(columns, key=lambda c: (is_grouped(table, c), table.frame[c].nunique()))
    has_many_names = not table.is_numeric(best) and not is_type_like(table, best)
    return best if has_many_names or is_grouped(table, best) else None


def by_values(table: Table, free: list[str], needs_id: bool, needs_type: bool) -> Labels:
    """The roles that the names left open, in a table with little else in it."""
    free = [column for column in free if not table.is_counter(column)]
    if len(free) > MOST_OTHERS or not (needs_id or needs_type):
        return Labels(None, None)
    candidates = [column for column in free if could_be_labels(table, column)]
    names = [column for column in candidates if not is_measure(table, column)]
    id_column = None
    if needs_id and needs_type and len(names) == 2:
        id_column = _id_of_two(table, *names)
    elif needs_id and names:
        id_column = _likeliest_id(table, names)
    other_names = [column for column in names if column != id_column]
    rest = other_names or [column for column in candidates if column != id_column]
    has_types = needs_type and len(rest) == 1 and is_type_like(table, rest[0])
    return Labels(id_column, rest[0] if has_types else None)
