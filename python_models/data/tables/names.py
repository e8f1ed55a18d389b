"""What the name of a column says."""

import re
import unicodedata
from collections.abc import Collection

_WORD = re.compile(r"[A-Z]+(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*")
# These only seem to end in date or time.
_ONE_WORD = ("candidate", "mandate", "validate", "lifetime", "overtime", "runtime", "downtime")
SHORTEST_INSIDE = 4  # letters of a word that is still found where words are run together


def key(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def words(name: str) -> list[str]:
    """Of order_date, OrderDate or 'Order Date'."""
    return [word.casefold() for word in _WORD.findall(unicodedata.normalize("NFKC", name))]


def last_part(name: str) -> str:
    """The `key` of a name without its prefix, as in ocel:timestamp, or its unit, as in time (s)."""
    return key(re.split(r"[:.]", re.sub(r"[(\[].*", "", name))[-1])


def mentions(name: str, wanted: Collection[str]) -> bool:
    """Whether a name has one of the `wanted` words, even if it is run together with another."""
    long_words = tuple(word for word in wanted if len(word) >= SHORTEST_INSIDE)
    return any(
        word in wanted or word.startswith(long_words) or word.endswith(long_words)
        for word in words(name)
        if word not in _ONE_WORD
    )


def is_anonymous(name: str) -> bool:
    return re.fullmatch(r"column \d+", name) is not None


def listed(text: str) -> tuple[str, ...]:
    return tuple(text.split())
