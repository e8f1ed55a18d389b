"""What the name of a column says of a time."""

from python_models.data.tables.names import key, last_part, listed, mentions, words

STAMP_NAMES = listed("timetimestamp timestamp datetime eventtime timesincestart")
TIME_NAMES = ("time", "date")
SHORT_NAMES = listed("ds t ts when")
TIME_WORDS = listed("time times date stamp epoch ts dt at unix utc zeit datum fecha hora heure")
DATE_WORDS = listed("date datum fecha")
CLOCK_WORDS = listed("time clock stamp hhmm hhmmss hms zeit hora heure ora")
EVENT_WORDS = listed("event occurred happened")
END_WORDS = listed("end ended finish finished stop stopped completed closed until")
BOOKKEEPING_WORDS = listed(
    "updated modified loaded ingested imported exported processed inserted synced signup "
    "registered registration joined expiry expires expiration due deadline planned first last"
)
BIRTH_WORDS = listed("birth born dob geburt naissance nacimiento")
LENGTH_WORDS = listed(
    "duration elapsed length latency delay spent taken wait response dwell hold talk pace lap air"
)
AFTERMATH_WORDS = listed("delivered shipped received resolved refunded returned approved")
ZONE_WORDS = listed("zone tz offset")


def is_time_name(name: str) -> bool:
    return bool({key(name), last_part(name)} & {*STAMP_NAMES, *TIME_NAMES, *SHORT_NAMES})


def hints_at_time(name: str) -> bool:
    return is_time_name(name) or mentions(name, TIME_WORDS)


def qualifiers(name: str) -> set[str]:
    """Such as pickup, in pickup_date and pickup_time."""
    return set(words(name)) - set(TIME_WORDS)
