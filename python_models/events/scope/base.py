"""What a model may ask of its scope."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from python_models.blocks import Attend, ByHeads
from python_models.events.scope.background import Background
from tppkernels.layers.projections import Projections
from tppkernels.ops.thinning.readout import Keys

Update = Callable[[Tensor, Tensor, Tensor], Tensor]  # the state, an event's input, and its gap


class KeysInView(NamedTuple):
    """For attention by hand. The R rows are sequences in training, and futures in a roll-out."""

    k: Tensor  # [R, H, L, D]
    v: Tensor
    seen: Tensor  # [R, B N / R, L]: true at the keys up to and with each event
    earlier: Tensor  # the same, without the event itself


def attend_to_keys(layer: Projections, q: Tensor, keys: Keys, **options: object) -> Any:
    """The layer's `attend`, which gives the output, or that and the log normaliser if asked."""
    attend: Callable[..., object] = layer.attend  # type: ignore[assignment]
    return attend(q, keys.k, keys.v, keys.times, keys.types, lengths=keys.lengths, **options)


class Scope:
    """The events that a model sees, and the one way in which it may look back in time.

    In training, `N` runs along each of `B` sequences. In a roll-out, it runs over the futures of
    each of `B` histories, and holds one new event of each. So never mix values along `N` yourself:
    call `attend`, `recur`, `fold` or `carry`, which keep the state from step to step.

    A model is handed its scope. To try a layer by hand, make a `Whole(times, types, lengths)`.

    Attributes:
        times: `[B, N]` float64, since the row's first event. The unit of time is the mean gap of
            the training data. Padding repeats a row's last event.
        gaps: `[B, N]` float32, since the event before, in the same unit. -1 where there is none.
        types: `[B, N]` int64. `K`, the number of types, stands for one that was not in training.
        positions: `[B, N]` int64, each event's place in its row, from 0.
        features: `[B, N, F]` further columns, NaN where missing or not yet known; or None.

    Examples:
        >>> from python_models.events.scope import Whole
        >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
        >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
        >>> scope.gaps.tolist(), scope.positions.tolist()
        ([[-1.0, 1.0, 2.0]], [[0, 1, 2]])
    """

    times: Tensor
    gaps: Tensor
    types: Tensor
    positions: Tensor
    features: Tensor | None
    background: Background  # of a scope of events; one of tokens has none

    @property
    def repeats(self) -> Tensor:
        """`[B, N]`: how many events came before each, with those that are out of the model's sight."""
        return self.background.skipped + self.positions

    @property
    def ages(self) -> Tensor:
        """`[B, N]`: like `times`, but since the first event of the whole sequence."""
        return self.background.age + self.times

    def attend(self, layer: Projections, x: Tensor) -> Tensor:
        """Causal self-attention: each event attends to itself and to those before it.

        Args:
            layer: A `tk.HawkesAttention` or `tk.LagBiasAttention`. Give it `K + 1` types, for the
                unknown one. `PlainAttention` and `EventGSMAttention` of `python_models.blocks`
                work too.
            x: `[B, N, d]`, the input at each event.

        Returns:
            `[B, N, d]`.

        Examples:
            >>> from python_models.events.scope import Whole
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> scope.attend(tk.HawkesAttention(8, 2, 3), torch.randn(1, 3, 8)).shape
            torch.Size([1, 3, 8])
        """
        return ByHeads(self.attend_heads)(layer, x)

    def recur(self, rnn: nn.RNNBase, x: Tensor) -> Tensor:
        """Runs one of PyTorch's recurrent networks over the events, from a state of zeros.

        Args:
            rnn: An `nn.RNN`, `nn.GRU` or `nn.LSTM` with `batch_first=True`, in one direction.
            x: `[B, N, d]`, the input at each event.

        Returns:
            `[B, N, hidden_size]`, the output after each event.

        Examples:
            >>> from python_models.events.scope import Whole
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> scope.recur(torch.nn.GRU(8, 4, batch_first=True), torch.randn(1, 3, 8)).shape
            torch.Size([1, 3, 4])
        """
        raise NotImplementedError

    def fold(self, owner: Hashable, update: Update, width: int, inputs: Tensor) -> Tensor:
        """Runs a cell that is written by hand over the events, from a state of zeros.

        Args:
            owner: The key under which the state is kept, usually the module. Each state needs its own.
            update: Maps a state `[..., width]`, an event's input `[..., d]` and its gap `[...]` to
                the next state. A first event's gap is -1.
            width: Of the state.
            inputs: `[B, N, d]`, the input at each event.

        Returns:
            `[B, N, width]`, the state after each event.

        Examples:
            A count of events that halves in each unit of time:

            >>> from python_models.events.scope import Whole
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> def update(count, event, gap):
            ...     return count * 0.5 ** gap.clamp(min=0)[..., None] + event
            >>> scope.fold("count", update, 1, torch.ones(1, 3, 1)).flatten()
            tensor([1.0000, 1.5000, 1.3750])
        """

        def whole() -> Tensor:
            states = [inputs.new_zeros(len(inputs), width)]
            for event, gap in zip(inputs.unbind(1), self.gaps.unbind(1), strict=True):
                states.append(update(states[-1], event, gap))
            return torch.stack(states[1:], 1)

        return self.carry(owner, whole, lambda state: update(state, inputs, self.gaps))

    def carry(
        self, owner: Hashable, whole: Callable[[], Tensor], step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Keeps a state that has a faster form than `fold`'s loop, such as a running sum.

        Args:
            owner: The key under which the state is kept, usually the module. Each state needs its own.
            whole: Gives the states `[B, N, F]` along whole sequences. Training calls it.
            step: Maps the states `[B, N, F]` before the scope's events to those after them. A roll-out
                calls it, with zeros before a first event. It may write into its argument, and return that.

        Returns:
            `[B, N, F]`, the state after each event.

        Examples:
            How many events of type 0 there have been:

            >>> from python_models.events.scope import Whole
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> new = (scope.types == 0).float()[..., None]
            >>> scope.carry("count", lambda: new.cumsum(1), lambda count: count + new).flatten()
            tensor([1., 1., 2.])
        """
        raise NotImplementedError

    def unchanging(self, owner: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """Computes a value that depends on weights alone. A roll-out does so once, not at each step.

        Args:
            owner: The key under which the value is kept.
            make: Computes the value.

        Returns:
            What `make` returns.

        Examples:
            >>> from python_models.events.scope import Whole
            >>> scope = Whole(torch.zeros(1, 1).double(), torch.tensor([[0]]), torch.tensor([1]))
            >>> log_decay = torch.zeros(2)
            >>> scope.unchanging("decay", log_decay.exp)
            tensor([1., 1.])
        """
        return make()

    # The steps of `attend`, for models that attend in other ways.

    @property
    def fusable_attend(self) -> Attend:
        """`attend`, in a form whose linear maps a block can fuse, unless a subclass overrides it."""
        return ByHeads(self.attend_heads) if type(self).attend is Scope.attend else self.attend

    def attend_heads(self, layer: Projections, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """`attend` between the layer's linear maps, on [B, H, N, D]."""
        keys = self.remember(layer, k, v)
        no_delay = self.gaps.new_zeros(*self.gaps.shape, 1)
        return self.attend_later(layer, q[:, :, :, None], keys, no_delay)[:, :, :, 0]

    def remember(self, owner: Hashable, k: Tensor, v: Tensor) -> list[Keys]:
        """Adds these events' k and v, [B, H, N, D], and returns all the keys that they can see."""
        raise NotImplementedError

    def attend_later(
        self, layer: Projections, q: Tensor, keys: list[Keys], tau: Tensor, **options: object
    ) -> Tensor:
        """Attention from each event moved on by tau [B, N, Q]. q and the result: [B, H, N, Q, D]."""
        raise NotImplementedError

    def in_view(self, keys: list[Keys]) -> KeysInView:
        """What `remember` gave, as plain tensors with masks."""
        raise NotImplementedError

    def times_in_view(self, keys: list[Keys]) -> Tensor:
        """[R, L]: the times of the keys that `in_view` gives."""
        raise NotImplementedError
