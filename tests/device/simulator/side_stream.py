"""A second stream, which is as slow as can be: it does no work until another waits for it."""

from collections.abc import Callable

from tests.device.simulator import graphs


class SideStream(graphs.Graph):
    """It also stands for each event that is recorded on it."""

    is_capture = False
    is_done = False

    def query(self) -> bool:
        return self.is_done

    def finish(self) -> None:
        if not self.is_done and graphs.being_recorded() is not self:
            self.is_done = True
            self.replay()


def current() -> SideStream | None:
    """None on the usual stream, whose work is done at once."""
    recording = graphs.being_recorded()
    return recording if isinstance(recording, SideStream) else None


def on_slow_stream(function: Callable[[], object]) -> None:
    """Calls `function` with another stream as the current one, which is far behind."""
    graphs.record_into(SideStream(), function)
