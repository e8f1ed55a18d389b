"""The events that a layer is called on, or those of its memory, as the user gave them."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.timeline.jagged import Rows
from tppkernels.ops.timeline.timeline import Timeline, as_timeline


class Stream(NamedTuple):
    x: Tensor
    times: Tensor | Timeline
    types: Tensor | None = None
    lengths: Tensor | None = None
    offsets: Tensor | None = None
    key_padding_mask: Tensor | None = None
    next_times: Tensor | None = None

    # Not a property: torch 2.10 compiles that of a named tuple as if it were never None.
    def padding(self) -> Tensor | Timeline | None:
        """As `split` and `merge` take it. A mask must first go into a Timeline."""
        return self.times if isinstance(self.times, Timeline) else self.lengths

    def timeline(self) -> Timeline:
        return as_timeline(*self[1:])

    def on_timeline(self) -> "Stream":
        """The same, with all but `x` in a Timeline."""
        return Stream(self.x, self.timeline())

    def for_attend(self) -> "Stream":
        """Without a mask or next times of its own, which a subclass's `attend` need not know."""
        is_plain = self.key_padding_mask is None and self.next_times is None
        return self if is_plain else self.on_timeline()

    def dense(self, rows: Rows, prefix: str = "") -> "Stream":
        """Without jagged tensors. `prefix` starts the arguments' names."""
        if rows.jagged_offsets is None:
            return self
        padding = {prefix + "lengths": self.lengths, "key_padding_mask": self.key_padding_mask}
        lengths, offsets = rows.lengths_and_offsets(self.times, offsets=self.offsets, **padding)
        return Stream(
            rows.dense(rows.name, self.x),
            rows.dense(prefix + "times", self.times),
            rows.dense(prefix + "types", self.types),
            lengths,
            offsets,
            next_times=rows.dense("next_times", self.next_times),
        )


def with_memory(
    events: Stream,
    memory: Tensor | None,
    times: Tensor | Timeline | None,
    types: Tensor | None,
    lengths: Tensor | None,
) -> tuple[Stream, Stream | None]:
    """The events, and the memory if there is one. A mask is that of the keys, so it goes there."""
    if memory is None and times is None:
        return events, None
    if memory is None or times is None:
        raise ValueError("memory and memory_times go together")
    keys = Stream(memory, times, types, lengths, key_padding_mask=events.key_padding_mask)
    return events._replace(key_padding_mask=None), keys
