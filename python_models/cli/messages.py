"""The jobs' messages in the command line's terms: a keyword is shown as its flag."""

import re

from python_models.data.options import ReadOptions

_SAME_NAME = (
    *ReadOptions.model_fields,
    *("by", "decoder", "device", "events", "folds", "from_run", "level", "max_events"),
    *("model", "now", "out", "overwrite", "part", "plot", "raw", "resume", "samples", "seed"),
    *("protocol", "sequences", "tolerance", "until", "window"),
    *("discount", "every", "final", "rows_out"),
    *("metric", "space", "time_limit", "trials", "types"),
)
FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME}
FLAGS |= {"settings": "--set", "data": "DATA (--data in evaluate and report)"}
_KEYWORD = re.compile(r"`(\w+)(?:=([^`]*))?`")


def _as_flag(mention: re.Match[str]) -> str:
    keyword, value = mention.groups()
    if keyword not in FLAGS:
        return mention[0]
    if value in (None, "True"):
        return FLAGS[keyword]
    unquoted = value.strip("'")
    return f"{FLAGS[keyword]} {unquoted}"


def with_flags(message: str) -> str:
    """Turns `end_time='log'` into --end-time log, and `overwrite=True` into --overwrite."""
    return _KEYWORD.sub(_as_flag, message)
