"""The intensity that Hawkes attention reads out of a history. csrc/thinning/readout.h has the bound."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from tppkernels.ops.lag_table.function import tabulate
from tppkernels.ops.lag_table.phi import Phi, check_heads
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import checks
from tppkernels.ops.thinning.families import Intensity, in_range


class Keys(NamedTuple):
    """Events that a query may attend to."""

    k: Tensor  # [rows, H, L, D]
    v: Tensor
    times: Tensor  # [rows, L]
    # Tensors or None. They are `Any` because the models' decoders know which, and use them unchecked.
    types: Any  # [rows, L], or None for one type
    lengths: Any = None  # [rows], or None without padding


class _CheckedKeys(NamedTuple):
    """`Keys` with nothing left out, and with float64 times that are 0 in the padding."""

    k: Tensor
    v: Tensor
    times: Tensor
    types: Tensor
    lengths: Tensor


class _SeenKeys(NamedTuple):
    """The keys as the queries of n rows see them."""

    products: Tensor  # [n, H, L]: scale q.k
    v: Tensor  # [n, H, L, K]
    lags: Tensor  # [n, L], at tau = 0
    types: Tensor  # [n, L]
    is_real: Tensor  # [n, L]: false in the padding

    def followed_by(self, other: "_SeenKeys") -> "_SeenKeys":
        return _SeenKeys(
            products=torch.cat([self.products, other.products], 2),
            v=torch.cat([self.v, other.v], 2),
            lags=torch.cat([self.lags, other.lags], 1),
            types=torch.cat([self.types, other.types], 1),
            is_real=torch.cat([self.is_real, other.is_real], 1),
        )


class AttentionReadout(Intensity):
    """The rates that Hawkes attention reads out of each row's history.

    The query is the last event, moved on by `tau`:

        rates(tau) = softplus(bias + sum over heads of hawkes_attention at t_last + tau)

    Args:
        q: `[B, H, D]`, the query of each row's last event.
        k: `[B, H, L, D]`, the keys of its events, the last one included.
        v: `[B, H, L, K]`, their values, already projected to the K logits.
        times: `[B, L]`, not decreasing.
        types: `[B, L]` integers, or None if `phi` has one type.
        phi: a callable or a table, as in `hawkes_attention`. Past the table's `max_lag` it is held
            constant. A callable is tabulated to a million times the longest history.
        bias: `[B, K]`, added to the logits.
        lengths: `[B]`, for a right-padded batch. A row needs at least one event.
        scale: of the scores. By default, `1 / sqrt(D)`.
        prefix: `(k, v, times, types, lengths)` of earlier events, with R rows, where R divides B.
            Each is shared by B / R consecutive rows of the batch, such as the futures of one history.

    Raises:
        TypeError: if an argument has the wrong type or dtype.
        ValueError: if shapes do not fit, a value is out of range, or the prefix ends after a row's
            last event.

    Examples:
        A single event gets all the attention, so the rate is `softplus(bias + phi(tau) v)`:

        >>> readout = tk.intensity.AttentionReadout(
        ...     q=torch.ones(1, 1, 4),
        ...     k=torch.ones(1, 1, 1, 4),
        ...     v=torch.full((1, 1, 1, 1), 30.0),
        ...     times=torch.zeros(1, 1),
        ...     types=None,
        ...     phi=lambda lags: 1 / (1 + lags[None, None]),
        ...     bias=torch.zeros(1, 1),
        ... )
        >>> readout(torch.tensor([0, 0, 0]), torch.tensor([0.0, 1.0, 2.0])).round().tolist()
        [[30.0], [15.0], [10.0]]
    """

    rows_at_once = 256

    def __init__(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        times: Tensor,
        types: Tensor | None,
        phi: Phi,
        bias: Tensor,
        *,
        lengths: Tensor | None = None,
        scale: float | None = None,
        prefix: Keys | tuple[Tensor, ...] | None = None,
    ) -> None:
        checks.tensor("q", q, "floating-point", None, B=None, H=None, D=None)
        batch, heads, dim = q.shape
        checks.tensor("bias", bias, "floating-point", q.device, B=batch, K=None)
        self.q = q.detach()
        self.bias = bias.detach()
        self._set_attributes_from(bias, q)
        checks.count("q's heads times channels", heads * dim)
        self.scale = dim**-0.5 if scale is None else scale
        checks.number("scale", self.scale)

        recent = self._checked_keys("", Keys(k, v, times, types, lengths), rows=batch)
        checks.within("lengths", recent.lengths, 1, math.inf, "must be at least 1")
        key_sets = [recent]
        if prefix is not None:
            key_sets.append(self._checked_prefix(Keys(*prefix)))
        last = recent.lengths[:, None].long() - 1
        self.last_time = recent.times.gather(1, last)

        self._set_table(phi, self._longest_history(key_sets))
        kernels = self.coefficients.shape[1]
        if types is None and kernels != 1:
            raise ValueError(f"types is None, but phi has {kernels} types")
        self.key_sets = [
            keys._replace(types=checks.clean_types("types", keys.types, keys.lengths, kernels))
            for keys in key_sets
        ]
        self.last_type = self.key_sets[0].types.gather(1, last)

    def _checked_keys(self, label: str, keys: Keys, rows: int | None) -> _CheckedKeys:
        """`label` goes before each name in an error."""
        k, v, times, types, lengths = keys
        _, heads, dim = self.q.shape
        device = self.device
        checks.tensor(f"{label}k", k, "floating-point", device, B=rows, H=heads, L=None, D=dim)
        rows, _, count, _ = k.shape
        checks.tensor(
            f"{label}v", v, "floating-point", device, B=rows, H=heads, L=count, K=self.num_types
        )
        checks.tensor(f"{label}times", times, "real", device, B=rows, L=count)
        if types is None:
            types = torch.zeros_like(times, dtype=torch.int32)
        checks.tensor(f"{label}types", types, "integer", device, B=rows, L=count)
        if lengths is None:
            lengths = torch.full((rows,), count, device=device)
        checks.tensor(f"{label}lengths", lengths, "integer", device, B=rows)
        checks.lengths_fit(f"{label}lengths", lengths, count)
        times = checks.clean_times(f"{label}times", times.detach(), lengths)
        return _CheckedKeys(k.detach(), v.detach(), times, types, lengths.int().contiguous())

    def _checked_prefix(self, prefix: Keys) -> _CheckedKeys:
        checked = self._checked_keys("prefix ", prefix, rows=None)
        rows = len(checked.k)
        if rows == 0 or self.batch_size % rows:
            raise ValueError(f"prefix has {rows} rows, which do not divide B={self.batch_size}")
        return checked

    def _longest_history(self, key_sets: list[_CheckedKeys]) -> float:
        """From a row's first event to its last, and at least 1. Raises if a key comes later."""
        longest = 1.0
        for keys in key_sets:
            if self.batch_size == 0 or keys.times.numel() == 0:
                continue
            last_times = self.last_time.view(len(keys.k), -1)  # of the rows that share these keys
            is_real = checks.present(keys.lengths, keys.times.shape[1])
            is_late = is_real & (keys.times > last_times.amin(1, keepdim=True))
            rule = "must not be after the row's last event"
            checks.refuse("prefix times", keys.times, is_late, rule)
            spans = (last_times.amax(1) - keys.times[:, 0]) * is_real[:, 0]
            longest = max(longest, float(spans.max()))
        return longest

    def _set_table(self, phi: Phi, longest_history: float) -> None:
        """Sets `table`, and its `coefficients` [H, types, pieces, 4] for the lags from 0 up."""
        if isinstance(phi, LagTable):
            self.table = phi
        else:
            with torch.no_grad():
                self.table = tabulate(phi, min(longest_history * 2**20, 1e30), device=self.device)
        heads = self.q.shape[1]
        _, table_heads, _, pieces, _ = self.table.coefficients.shape
        check_heads("phi", table_heads, heads)
        if self.table.signed:
            pieces //= 2
        coefficients = self.table.coefficients[0, :, :, :pieces].detach()
        self.coefficients = coefficients.expand(heads, -1, -1, -1).to(self.device)

    def check(self) -> None:
        in_range("q", self.q)
        in_range("bias", self.bias)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        keys = self._all_keys_seen_by(rows)
        lags = keys.lags + tau[:, None]
        query_phi = self._phi_range(self._query_types(rows, keys), lags, lags)[0]
        key_phi = self._phi_range(keys.types, lags, lags)[0]
        scores = keys.products * query_phi * key_phi
        weights = scores.masked_fill(~keys.is_real[:, None], -math.inf).softmax(2) * key_phi
        logits = (weights[..., None] * keys.v).sum((1, 2))
        return softplus(self.bias[rows] + logits).to(tau.dtype)

    def upper_bound(self, rows: Tensor, start: Tensor, end: Tensor) -> Tensor:
        # Interval arithmetic. On the window, each key's softmax term lies in [e_low, e_high], and
        # its weighted value is at most u. For any m, the attention's result is at most
        #     m + sum_j max(e_low (u - m), e_high (u - m)) / sum_j e_low
        # Here m is the mean of u under e_high.
        keys = self._all_keys_seen_by(rows)
        first_lags = keys.lags + start[:, None]
        last_lags = keys.lags + end[:, None]
        query_phi = self._phi_range(self._query_types(rows, keys), first_lags, last_lags)
        key_phi = self._phi_range(keys.types, first_lags, last_lags)

        # [4, n, H, L]: the score at each pair of the two ranges' ends.
        scores = (keys.products * query_phi[:, None] * key_phi).flatten(0, 1)
        scores = scores.masked_fill(~keys.is_real[:, None], -math.inf)
        top_score = scores.amax((0, 3))[..., None]
        e = (torch.stack(scores.aminmax(dim=0)) - top_score).exp()[..., None]
        e_low, e_high = e

        u = (key_phi[..., None] * keys.v).amax(0)
        mean = (e_high * u).sum(2) / e_high.sum(2)
        excess = (e * (u - mean[:, :, None])).amax(0).sum(2).clamp(min=0)
        bound = mean + excess / (e_low.sum(2) + 1e-37)
        highest_u = u.masked_fill(~keys.is_real[:, None, :, None], -math.inf).amax(2)
        return softplus(self.bias[rows] + torch.minimum(bound, highest_u).sum(1))

    def _query_types(self, rows: Tensor, keys: _SeenKeys) -> Tensor:
        """[n, L]: the type of each row's last event, once for each key."""
        return self.last_type[rows].long().expand_as(keys.types)

    def _all_keys_seen_by(self, rows: Tensor) -> _SeenKeys:
        parts = [self._keys_seen_by(rows, keys) for keys in self.key_sets]
        return functools.reduce(_SeenKeys.followed_by, parts)

    def _keys_seen_by(self, rows: Tensor, keys: _CheckedKeys) -> _SeenKeys:
        key_rows = rows // (self.batch_size // len(keys.k))
        lengths = keys.lengths[key_rows]
        is_real = checks.present(lengths, keys.times.shape[1])
        k = checks.zero_padding(keys.k[key_rows].double(), lengths, 2)
        return _SeenKeys(
            products=self.scale * (k @ self.q[rows, :, :, None].double())[..., 0],
            v=checks.zero_padding(keys.v[key_rows].double(), lengths, 2),
            lags=(self.last_time[rows] - keys.times[key_rows]) * is_real,
            types=keys.types[key_rows].long(),
            is_real=is_real,
        )

    def _phi_range(self, types: Tensor, first_lags: Tensor, last_lags: Tensor) -> Tensor:
        """[2, n, H, L]: the least and the most that phi[types] can be between those lags."""
        start = self.table.position(first_lags.clamp(max=self.table.max_lag))
        end = self.table.position(last_lags.clamp(max=self.table.max_lag))
        pieces = self.coefficients.shape[2]
        first_piece = start.floor().clamp(max=pieces - 1)
        last_piece = end.floor().clamp(max=pieces - 1)
        lows = []
        highs = []
        for step in range(int((last_piece - first_piece).max()) + 1):
            piece = torch.minimum(first_piece + step, last_piece)
            c0, c1, c2, c3 = self.coefficients[:, types, piece.long()].double().unbind(-1)
            x = torch.stack([start - piece, end - piece]).clamp(0, 1)[:, None]  # within the piece
            at_ends = ((c3 * x + c2) * x + c1) * x + c0
            # A cubic p leaves its chord on a stretch of length s by at most s^2 max|p''| / 8.
            bulge = (x[1] - x[0]) ** 2 * (c2.abs() + 3 * c3.abs()) / 4
            lows.append(at_ends.amin(0) - bulge)
            highs.append(at_ends.amax(0) + bulge)
        least = torch.stack(lows).amin(0)
        most = torch.stack(highs).amax(0)
        return torch.stack([least, most]).transpose(1, 2)
