"""An event data set: its sequences and splits, and the names that forecasts go back to."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from python_models.data.clock import Clock
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics


@dataclass(frozen=True)
class EventData:
    sequences: Sequences  # all of them, whole; types from len(type_names) on are unknown
    splits: dict[str, Sequences]
    ids: list[str]
    type_names: list[str]
    clock: Clock = field(default_factory=Clock)
    columns: dict[str, str] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)

    def hash(self) -> str:
        """Of what was read and how it was split, not of how the file was saved."""
        whole = self.sequences
        digest = hashlib.sha256(json.dumps(self.type_names).encode())
        spans = [x for part in self.splits.values() for x in (part.starts, part.firsts, part.stops)]
        for array in (whole.times, whole.types, whole.ends, whole.features, *spans):
            if array is not None:
                digest.update(np.ascontiguousarray(array).tobytes())
        if whole.covariates is not None:
            digest.update(whole.covariates.digest())
        return digest.hexdigest()

    def vocabulary(self) -> dict[str, Any]:
        covariates = self.sequences.covariates
        names = {} if covariates is None else {"covariates": covariates.names}
        return {
            "types": self.type_names,
            "time_unit": self.clock.unit,
            "roles": self.columns,
            **names,
        }

    def statistics(self) -> EventStatistics:
        return EventStatistics.of(self.splits["train"], len(self.type_names))

    def summary(self) -> dict[str, Any]:
        """What `inspect` shows."""
        whole, gaps = self.sequences, self.sequences.gaps()
        counts = np.bincount(whole.types, minlength=len(self.type_names)).tolist()
        return {
            "sequences": len(whole),
            "events": len(whole.times),
            "types": len(self.type_names),
            "ties": int((gaps == 0).sum()),
            "mean_gap": float(gaps.mean()) if len(gaps) else None,
            "time_unit": self.clock.unit,
            "longest": int(whole.lengths.max()),
            "empty_sequences": int((whole.lengths == 0).sum()),
            "one_event_sequences": int((whole.lengths == 1).sum()),
            "splits": {
                k: {"sequences": len(x), "scored_events": x.count} for k, x in self.splits.items()
            },
            "type_counts": dict(zip(self.type_names, counts, strict=False)),
            "guesses": self.guesses,
        }
