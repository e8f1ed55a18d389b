"""`nn.MultiheadAttention`, with a lag kernel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from tppkernels.layers import weights
from tppkernels.layers.added_bias import HARMONICS, MAX_DISTANCE, AddedBias, added_bias
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.layers.multihead import layouts, requests
from tppkernels.layers.multihead.batch import Batch
from tppkernels.layers.multihead.held_times import HeldTimes
from tppkernels.layers.multihead.torch_masks import read_masks
from tppkernels.layers.saved_options import SavesOptions
from tppkernels.ops.attention import joined
from tppkernels.ops.attention.front_end import Request
from tppkernels.ops.hawkes_attention import function as hawkes
from tppkernels.ops.lag_bias_attention import function as lag_bias
from tppkernels.ops.lag_bias_attention.bias import Bias, checked_bias
from tppkernels.ops.lag_bias_attention.cycles import checked_periods
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.table_attention import tables

KINDS = ("lag_bias", "hawkes")


class TimeOptions(NamedTuple):
    """The keywords that `MultiheadAttention` has beyond PyTorch's."""

    kind: str = "lag_bias"
    num_types: int = 1
    periods: Sequence[float] = ()
    harmonics: int = HARMONICS
    position_bias: bool = False
    max_distance: int = MAX_DISTANCE
    phi_width: int = 8
    phi_depth: int = 2
    log_lag: bool = True
    need_weights: bool = True
    backend: str | None = None

    def new_parts(self, heads: int, like: Tensor) -> tuple[LagKernel, AddedBias | None]:
        """They change no score until they are trained. They get the device and dtype of `like`."""
        checks.choice("kind", self.kind, KINDS)
        is_hawkes = self.kind == "hawkes"
        added = added_bias(
            heads,
            self.periods,
            self.harmonics,
            self.position_bias,
            self.max_distance,
            like.device,
            like.dtype,
        )
        if is_hawkes and added is not None:
            raise ValueError('periods and position_bias need kind="lag_bias"')
        phi = LagKernel(
            self.num_types,
            heads,
            self.phi_width,
            self.phi_depth,
            log_lag=self.log_lag,
            start=1 if is_hawkes else 0,
            flat=True,
            device=like.device,
            dtype=like.dtype,
        )
        return phi, added


def _keep_off_fast_path(module: nn.Module, arguments: object) -> None:
    """In `eval()`, an encoder layer skips its attention's `forward`, unless that has a hook."""


class MultiheadAttention(SavesOptions, nn.MultiheadAttention):
    """`nn.MultiheadAttention` with a learned kernel of the lag, which starts as no change at all.

    It has PyTorch's constructor, call and weights, and loads PyTorch's state dicts. Its times come
    from `set_times`. `patch` puts it into an existing model.

    Args:
        embed_dim: as in PyTorch.
        num_heads: as in PyTorch.
        dropout: as in PyTorch.
        bias: as in PyTorch.
        add_bias_kv: as in PyTorch. The added key counts as an event at its row's first time.
        add_zero_attn: as in PyTorch, and likewise.
        kdim: as in PyTorch.
        vdim: as in PyTorch.
        batch_first: as in PyTorch. Times are `[B, L]` either way.
        device: of the parameters.
        dtype: of the parameters.
        kind: "lag_bias" adds the kernel to the scores, and "hawkes" scales scores and values by it.
        num_types: K. Each type of event has its own kernel. With 1, types are ignored.
        periods: cycles in the unit of the times, such as `(1, 7)` for a day and a week. Each head
            learns the amplitudes and phases of their harmonics.
        harmonics: of each period. With more, a cycle can have sharper peaks.
        position_bias: whether each head also learns a bias by how many real events apart two are.
        max_distance: events that are further apart share the bias of this distance.
        phi_width: the units in each hidden layer of the `LagKernel` in `phi`.
        phi_depth: its number of hidden layers.
        log_lag: whether it reads the lag on a log scale. See `LagKernel`.
        need_weights: False returns None for the weights, whatever a call asks. That is faster, for
            a model that asks for them and drops them.
        backend: None for the fastest, or "reference", "cpu" or "triton".

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if it is out of range.

    Examples:
        >>> plain = torch.nn.MultiheadAttention(8, 2, batch_first=True)
        >>> layer = tk.MultiheadAttention(8, 2, batch_first=True, periods=(1, 7))
        >>> layer.load_state_dict(plain.state_dict())
        <All keys matched successfully>
        >>> tk.set_times(layer, torch.tensor([[0.0, 1.0, 2.5]]))
        >>> x = torch.randn(1, 3, 8)
        >>> torch.allclose(layer(x, x, x)[0], plain(x, x, x)[0], atol=1e-5)
        True
    """

    time_options: TimeOptions
    phi: LagKernel
    added_bias: AddedBias | None
    held_times: HeldTimes | None

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        kind: str = "lag_bias",
        num_types: int = 1,
        periods: Sequence[float] = (),
        harmonics: int = HARMONICS,
        position_bias: bool = False,
        max_distance: int = MAX_DISTANCE,
        phi_width: int = 8,
        phi_depth: int = 2,
        log_lag: bool = True,
        need_weights: bool = True,
        backend: str | None = None,
    ) -> None:
        super().__init__(
            embed_dim,
            num_heads,
            dropout,
            bias,
            add_bias_kv,
            add_zero_attn,
            kdim,
            vdim,
            batch_first,
            device,
            dtype,
        )
        options = TimeOptions(
            kind=kind,
            num_types=num_types,
            periods=checked_periods(periods),
            harmonics=harmonics,
            position_bias=position_bias,
            max_distance=max_distance,
            phi_width=phi_width,
            phi_depth=phi_depth,
            log_lag=log_lag,
            need_weights=need_weights,
            backend=backend,
        )
        self._add_time_parts(options, *options.new_parts(num_heads, like=self.out_proj.weight))

    def _add_time_parts(
        self, options: TimeOptions, phi: LagKernel, added: AddedBias | None
    ) -> None:
        """All that it has beyond PyTorch's module."""
        self.time_options = options
        self.phi = phi.train(self.training)
        self.added_bias = None if added is None else added.train(self.training)
        self.held_times = None
        self.register_forward_pre_hook(_keep_off_fast_path)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """PyTorch's call, at the times that `set_times` last gave.

        Args:
            query: `[L, B, E]`, or `[B, L, E]` if `batch_first`, or `[L, E]`, or nested.
            key: like `query`.
            value: like `key`.
            key_padding_mask: `[B, L]`, True or `-inf` at padding. Times there are ignored.
            need_weights: whether to return the weights too. It takes several times as long.
            attn_mask: `[Lq, L]` or `[B H, Lq, L]`. Any but a causal one runs on the reference.
            average_attn_weights: whether the weights are averaged over the heads.
            is_causal: says that `attn_mask` is the causal mask, which may then be left out.

        Returns:
            The output, in the shape of `query`, and the weights or None. For "hawkes", the weights
                include the kernel of the values, and so need not sum to 1.

        Raises:
            RuntimeError: if it has no times.
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong, or the times are those of another batch.

        Examples:
            >>> layer = tk.MultiheadAttention(8, 2)
            >>> tk.set_times(layer, torch.tensor([[0.0, 1.0, 2.5]]))
            >>> x = torch.randn(3, 1, 8)
            >>> out, weights = layer(x, x, x, is_causal=True)
            >>> weights[0, 0].round(decimals=3).tolist()
            [1.0, 0.0, 0.0]
        """
        if self.held_times is None:
            raise RuntimeError("this attention has no times: call tk.set_times(model, times) first")
        memo = self.held_times.memo
        inputs = layouts.as_batch_first(query, key, value, key_padding_mask, self.batch_first)
        q, k, v = self._project(inputs)
        masks = read_masks(q, k, attn_mask, inputs.key_padding_mask, is_causal, memo)
        batch, is_cross = self.held_times.for_this_call(q, k, inputs.has_one_input)
        batch = inputs.cut_to_size(self._with_needed_types(batch), is_cross)

        dropout_p = self.dropout if self.training else 0.0
        backend = self.time_options.backend
        request = Request(q, k, v, batch.events.times, dropout_p=dropout_p, backend=backend)
        if is_cross:
            request = requests.of_cross_attention(request, batch, masks, memo, self.phi.num_types)
        else:
            request = requests.of_self_attention(request, batch.events, masks, memo)
        added_keys = int(self.bias_k is not None) + int(self.add_zero_attn)
        if added_keys:
            request = requests.with_keys_in_front(request, *self._added_keys(k))

        attention_weights = None
        if need_weights and self.time_options.need_weights:
            heads, attention_weights = self._attend_with_weights(request)
            if added_keys:  # PyTorch has them last
                attention_weights = attention_weights.roll(-added_keys, 3)
            if average_attn_weights:
                attention_weights = attention_weights.mean(1)
        else:
            heads = self._attend(request)
        joined_heads = inputs.as_query(heads.transpose(1, 2).flatten(2))
        out = linear(joined_heads, self.out_proj.weight, self.out_proj.bias)
        return out, inputs.as_weights(attention_weights)

    def _project(self, inputs: layouts.Inputs) -> joined.Heads:
        """q, k and v, [B, H, L, D] each."""
        widths = {"query": self.embed_dim, "key": self.kdim, "value": self.vdim}
        inputs.check_shapes(widths)
        if inputs.query is inputs.key is inputs.value and self._qkv_same_embed_dim:
            qkv = linear(inputs.query, self.in_proj_weight, self.in_proj_bias)
            return joined.cut(qkv, self._heads_of) if modes.is_eager(qkv) else self._heads_of(qkv)
        if self._qkv_same_embed_dim:
            maps = self.in_proj_weight.chunk(3)
        else:
            maps = (self.q_proj_weight, self.k_proj_weight, self.v_proj_weight)
        biases = (None,) * 3 if self.in_proj_bias is None else self.in_proj_bias.chunk(3)
        q, k, v = [
            self._as_heads(linear(x, weight, bias))
            for x, weight, bias in zip(inputs[:3], maps, biases, strict=True)
        ]
        return q, k, v

    def _heads_of(self, qkv: Tensor) -> joined.Heads:
        q, k, v = self._as_heads(qkv).chunk(3, 1)
        return q, k, v

    def _as_heads(self, x: Tensor) -> Tensor:
        return x.unflatten(2, (x.shape[2] // self.head_dim, self.head_dim)).transpose(1, 2)

    def _added_keys(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `add_bias_kv` and `add_zero_attn`, and their values."""

        def heads(learned: Tensor | None) -> Tensor:
            rows = [] if learned is None else [learned.to(k.dtype)]
            if self.add_zero_attn:
                rows.append(k.new_zeros(1, 1, self.embed_dim))
            return self._as_heads(torch.cat(rows, 1)).expand(k.shape[0], -1, -1, -1)

        return heads(self.bias_k), heads(self.bias_v)

    def _with_needed_types(self, batch: Batch) -> Batch:
        if self.phi.num_types > 1:
            if batch.events.types is None:
                raise ValueError(f"num_types is {self.phi.num_types}: give set_times the types")
            return batch
        memory = None if batch.memory is None else batch.memory._replace(types=None)
        return batch._replace(events=batch.events._replace(types=None), memory=memory)

    def _attend_with_weights(self, request: Request) -> tuple[Tensor, Tensor]:
        backend = weights.backend_for_weights(request.backend, request.v)
        request = request._replace(v=weights.with_one_hots(request.v), backend=backend)
        return weights.heads_and_weights(self._attend(request), self.head_dim)

    def _attend(self, request: Request) -> Tensor:
        if self.time_options.kind == "hawkes":
            phis: dict[str, Phi] = {"phi": self.phi}
            call = tables.prepare_for("hawkes_attention", request, phis)
            out, _ = hawkes.attend(call, phis)
            return call.output(out)
        bias = Bias(self.phi)
        if self.added_bias is not None:
            has_no_positions = request.query_times is not None and request.visible is None
            if self.time_options.position_bias and has_no_positions:
                raise ValueError(
                    "position_bias needs a causal mask in cross-attention, and with add_bias_kv or "
                    "add_zero_attn. Patch this attention by itself, without position_bias"
                )
            bias = checked_bias(self.phi, *self.added_bias.keywords(request.causal))
        call = lag_bias.prepare(request, bias)
        out, _ = lag_bias.attend(call, bias, is_silu=False)
        return call.output(out)

    def _saved_options(self) -> dict[str, object]:
        return {"kind": self.time_options.kind}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *arguments: Any
    ) -> None:
        """PyTorch's own state dict has no kernel, and so stands for one that changes nothing."""
        own_prefixes = (prefix + "phi.", prefix + "added_bias.")
        like = state_dict.get(prefix + "out_proj.weight")
        if isinstance(like, Tensor) and not any(key.startswith(own_prefixes) for key in state_dict):
            with torch.random.fork_rng(devices=[]):
                on_cpu = torch.empty(0, dtype=like.dtype, device="cpu")
                parts = self.time_options.new_parts(self.num_heads, like=on_cpu)
            for part, own_prefix in zip(parts, own_prefixes, strict=True):
                if part is not None:
                    state_dict.update(part.to(like.device).state_dict(prefix=own_prefix))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def extra_repr(self) -> str:
        return f"kind={self.time_options.kind}"
