"""XES (IEEE 1849), the event logs of process mining. Columns are named as pm4py names them."""

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.formats.cells import Cells, NoRows
from python_models.data.formats.markup import Handler
from python_models.errors import InputError

CASE = "case:concept:name"
TIME = "time:timestamp"
LIFECYCLE = "lifecycle:transition"
_ATTRIBUTES = ("string", "date", "int", "float", "boolean", "id")
Attributes = dict[str, str]


class _Log(Handler):
    """Keeps the attributes of events and traces, and not those nested in other attributes."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.events: list[Attributes] = []
        self.lines: list[int] = []
        self.keys: dict[str, None] = {}
        self.trace: Attributes = {}
        self.first_event = 0  # of the current trace
        self.cases: set[str] = set()
        self.traces = 0
        self.empty_traces: list[int] = []  # the line on which each ends

    def _keep(self, attributes: Attributes, key: str, value: str) -> None:
        attributes[key] = value
        if key not in self.keys:
            self.keys[key] = None
            limits.require(self.name, "columns", len(self.keys), limits.MAX_COLUMNS)

    def start(self, tag: str, attributes: Attributes) -> None:
        if not self.parents and tag != "log":
            raise InputError(f"{self.name} is XML, but no XES log: it begins with <{tag}>")
        if tag == "trace" and len(self.parents) == 1:
            self.trace = {}
            self.first_event = len(self.events)
        elif tag == "event" and self.parents[1:] in ([], ["trace"]):
            self.events.append({})
            self.lines.append(self.line)
            limits.require(self.name, "events or more", len(self.events), limits.MAX_EVENTS)
        elif tag in _ATTRIBUTES and "key" in attributes:
            value = attributes.get("value", "")
            if self.parents[1:] == ["trace"]:
                self._keep(self.trace, f"case:{attributes['key']}", value)
            elif self.parents[1:] in (["event"], ["trace", "event"]):
                self._keep(self.events[-1], attributes["key"], value)

    def end(self, tag: str) -> None:
        if tag != "trace" or len(self.parents) != 1:
            return
        self.traces += 1
        if self.first_event == len(self.events):
            self.empty_traces.append(self.line)
        case = self.trace.get(CASE) or f"trace {self.traces}"
        if case in self.cases:  # two traces of one name are two cases all the same
            case = f"{case} (trace {self.traces})"
        self.cases.add(case)
        self._keep(self.trace, CASE, case)
        for event in self.events[self.first_event :]:
            event.update(self.trace)


def read(name: str, content: bytes) -> Cells:
    """A row for each event. Its number is its line in the file."""
    log = _Log(name)
    log.parse(content)
    if not log.events:
        raise NoRows(f"{name} has no events")
    if TIME not in log.keys:
        notes.warn(f"the events have no {TIME!r} (`time_column`)")
    frame = pd.DataFrame(log.events, columns=list(log.keys), dtype="str")
    if LIFECYCLE in frame and (count := frame[LIFECYCLE].str.lower().nunique()) > 1:
        notes.warn(
            f"{LIFECYCLE!r} has {count} values, and each counts as an event. To count an activity "
            "once, keep only its completion"
        )
    if log.empty_traces:
        notes.warn(
            f"{len(log.empty_traces):,} traces have no event, and are left out. The first ends at "
            f"{name}, row {log.empty_traces[0]}"
        )
    return Cells(frame, np.array(log.lines))
