"""The intensity that Hawkes attention reads out of a history. csrc/thinning/readout.h has the bound."""

import math
from collections.abc import Sequence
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
    k: Tensor  # [rows, H, L, D]
    v: Tensor
    times: Tensor  # [rows, L]
    types: Any  # [rows, L], or None for one type
    lengths: Any = None  # [rows], or None without padding


class AttentionReadout(Intensity):
    """softplus(bias + sum over heads of `hawkes_attention`), the query being the last event at +tau.

    Args:
        q: [B, H, D], the query of each row's last event.
        k, v: [B, H, L, D] and [B, H, L, K]. Values are already projected to the K logits.
        times, types, lengths: as in `hawkes_attention`. A row needs at least one event.
        phi: a callable, or a table. Past the table's `max_lag` it is held constant. A callable is
            tabulated to a million times the longest history.
        bias: [B, K].
        prefix: (k, v, times, types, lengths) of earlier events, with fewer rows: each serves as
            many consecutive rows of the batch. Futures of one history share it this way.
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
        prefix: Sequence[Any] | None = None,
    ) -> None:
        self.q = checks.tensor("q", q, "floating-point", None, B=None, H=None, D=None).detach()
        self.bias = checks.tensor(
            "bias", bias, "floating-point", q.device, B=len(q), K=None
        ).detach()
        self._set_attributes_from(bias, q)
        checks.count("q's heads times channels", q.shape[1] * q.shape[2])
        self.scale = q.shape[2] ** -0.5 if scale is None else scale
        checks.number("scale", self.scale)
        sets = [self._keys("", len(q), k, v, times, types, lengths)]
        checks.within("lengths", sets[0].lengths, 1, math.inf, "must be at least 1")
        if prefix is not None:
            sets.append(self._keys("prefix ", None, *prefix))
            if not len(sets[1].k) or len(q) % len(sets[1].k):
                raise ValueError(
                    f"prefix has {len(sets[1].k)} rows, which do not divide B={len(q)}"
                )
        last = sets[0].lengths[:, None].long() - 1
        self.now = sets[0].times.gather(1, last)
        span = 1.0
        for keys in sets if len(q) else ():
            now = self.now.view(len(keys.k), -1)
            if keys.times.numel():
                real = checks.present(keys.lengths, keys.times.shape[1])
                late = real & (keys.times > now.amin(1, keepdim=True))
                checks.refuse(
                    "prefix times", keys.times, late, "must not be after the row's last event"
                )
                span = max(span, float(((now.amax(1) - keys.times[:, 0]) * real[:, 0]).max()))
        with torch.no_grad():
            reach = min(span * 2**20, 1e30)
            self.table = phi if isinstance(phi, LagTable) else tabulate(phi, reach, device=q.device)
        _, heads, kernels, pieces, _ = self.table.coefficients.shape
        check_heads("phi", heads, q.shape[1])
        if types is None and kernels != 1:
            raise ValueError(f"types is None, but phi has {kernels} types")
        side = self.table.coefficients[0, :, :, : pieces // (1 + self.table.signed)]
        self.coefficients = side.detach().expand(q.shape[1], -1, -1, -1).to(q.device)
        self.sets = [
            x._replace(types=checks.clean_types("types", x.types, x.lengths, kernels)) for x in sets
        ]
        self.last_type = self.sets[0].types.gather(1, last)

    def _keys(
        self,
        name: str,
        rows: int | None,
        k: Tensor,
        v: Tensor,
        times: Tensor,
        types: Any,
        lengths: Any = None,
    ) -> Keys:
        _, heads, dim = self.q.shape
        checks.tensor(f"{name}k", k, "floating-point", self.device, B=rows, H=heads, L=None, D=dim)
        rows, count = k.shape[0], k.shape[2]
        checks.tensor(
            f"{name}v", v, "floating-point", self.device, B=rows, H=heads, L=count, K=self.num_types
        )
        checks.tensor(f"{name}times", times, "real", self.device, B=rows, L=count)
        types = torch.zeros_like(times, dtype=torch.int32) if types is None else types
        checks.tensor(f"{name}types", types, "integer", self.device, B=rows, L=count)
        lengths = torch.full((rows,), count, device=self.device) if lengths is None else lengths
        checks.tensor(f"{name}lengths", lengths, "integer", self.device, B=rows)
        checks.lengths_fit(f"{name}lengths", lengths, count)
        times = checks.clean_times(f"{name}times", times.detach(), lengths)
        return Keys(k.detach(), v.detach(), times, types, lengths.int().contiguous())

    def check(self) -> None:
        in_range("q", self.q)
        in_range("bias", self.bias)

    def _gather(self, rows: Tensor) -> tuple[Tensor, ...]:
        """scale q.k [n, H, L], v, lags [n, L], types, and which keys are real."""
        parts = []
        for keys in self.sets:
            k, v, times, types, lengths = (x[rows // (self.batch_size // len(x))] for x in keys)
            real = checks.present(lengths, times.shape[1])
            k, v = (checks.zero_padding(x.double(), lengths, 2) for x in (k, v))
            products = self.scale * (k @ self.q[rows, :, :, None].double())[..., 0]
            parts.append((products, v, (self.now[rows] - times) * real, types.long(), real))
        dims = (2, 2, 1, 1, 1)
        return tuple(
            torch.cat(x, dim) for x, dim in zip(zip(*parts, strict=True), dims, strict=True)
        )

    def _range(self, types: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """[2, n, H, L]: the least and the most that phi[types] can be on lags [start, end]."""
        start, end = (self.table.position(x.clamp(max=self.table.max_lag)) for x in (start, end))
        last_piece = self.coefficients.shape[2] - 1
        piece, last = start.floor().clamp(max=last_piece), end.floor().clamp(max=last_piece)
        lows, highs = [], []
        for step in range(int((last - piece).max()) + 1):
            at = torch.minimum(piece + step, last)
            c = self.coefficients[:, types, at.long()].double()
            f = torch.stack([start - at, end - at]).clamp(0, 1)[:, None]
            ends = ((c[..., 3] * f + c[..., 2]) * f + c[..., 1]) * f + c[..., 0]
            bulge = (f[1] - f[0]) ** 2 * (c[..., 2].abs() + 3 * c[..., 3].abs()) / 4
            lows.append(ends.amin(0) - bulge)
            highs.append(ends.amax(0) + bulge)
        return torch.stack([torch.stack(lows).amin(0), torch.stack(highs).amax(0)]).transpose(1, 2)

    def upper_bound(self, rows: Tensor, start: Tensor, end: Tensor) -> Tensor:
        products, v, lags, types, real = self._gather(rows)
        window = lags + start[:, None], lags + end[:, None]
        query = self._range(self.last_type[rows].long().expand_as(types), *window)
        key = self._range(types, *window)
        scores = (
            (products * query[:, None] * key).flatten(0, 1).masked_fill(~real[:, None], -math.inf)
        )
        e = (torch.stack(scores.aminmax(dim=0)) - scores.amax((0, 3))[..., None]).exp()[..., None]
        u = (key[..., None] * v).amax(0)
        mean = (e[1] * u).sum(2) / e[1].sum(2)
        excess = (e * (u - mean[:, :, None])).amax(0).sum(2).clamp(min=0) / (e[0].sum(2) + 1e-37)
        highest = u.masked_fill(~real[:, None, :, None], -math.inf).amax(2)
        return softplus(self.bias[rows] + torch.minimum(mean + excess, highest).sum(1))

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        products, v, lags, types, real = self._gather(rows)
        lags = lags + tau[:, None]
        query = self._range(self.last_type[rows].long().expand_as(types), lags, lags)[0]
        key = self._range(types, lags, lags)[0]
        weights = (products * query * key).masked_fill(~real[:, None], -math.inf).softmax(2) * key
        return softplus(self.bias[rows] + (weights[..., None] * v).sum((1, 2))).to(tau.dtype)
