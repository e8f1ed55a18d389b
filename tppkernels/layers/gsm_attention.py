"""GSM kernel attention as a drop-in layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tppkernels.layers.projections import Projections
from tppkernels.ops import checks
from tppkernels.ops.gsm_attention import reference
from tppkernels.ops.gsm_attention.function import LENGTHSCALES, MAX_COMPONENTS, gsm_attention
from tppkernels.ops.gsm_attention.reference import Spectrum

FORMS = ("varying", "constant", "removed")


class Factor(nn.Module):
    """One parameter of the kernel as a function of time: [..., 1] -> [..., M], from near `start`."""

    start: Tensor

    def __init__(self, form: str, start: Tensor, neutral: float, width: int, relu: bool) -> None:
        super().__init__()
        self.form, self.relu = form, relu
        self.register_buffer(
            "start", torch.full_like(start, neutral) if form == "removed" else start
        )
        if form == "constant":
            self.value = nn.Parameter(torch.zeros_like(start))
        elif form == "varying":
            self.hidden, self.last = nn.Linear(1, width), nn.Linear(width, len(start))
            with torch.no_grad():
                self.last.weight.mul_(0.1)
                self.last.bias.zero_()

    def forward(self, x: Tensor) -> Tensor:
        if self.form == "removed":
            return self.start.expand(*x.shape[:-1], -1)
        if self.form == "constant":
            raw = self.value.expand(*x.shape[:-1], -1)
        else:
            raw = self.last((torch.relu if self.relu else torch.tanh)(self.hidden(x)))
        # Softplus has a gradient everywhere. A ReLU that reaches 0 stays there.
        gain = torch.relu(1 + raw) if self.relu else nn.functional.softplus(raw) / math.log(2)
        return self.start * gain


class GSMAttention(Projections):
    """Multi-head attention under a learned non-stationary kernel: layer(x, times, lengths=None).

    x and the result are [B, L, d_model]. Pass `memory` and `memory_times` for cross-attention.
    Times become (t - time_origin) / time_scale. By default the origin is each sequence's first
    key, and the scale is the longest span in the first batch that the layer sees; it is saved
    with the weights. Two-layer networks of that time give the kernel's three parameters. Each of
    `frequency`, `lengthscale` and `weight` may be "varying", "constant" or "removed", and
    `stationary` makes the varying ones constant. `activation="relu"` is the paper's, and can die.
    """

    time_scale: Tensor

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        components: int = 4,
        *,
        head_dim: int | None = None,
        dropout: float = 0.0,
        bias: bool = True,
        causal: bool = False,
        mode: str = "product",
        width: int = 16,
        activation: str = "softplus",
        stationary: bool = False,
        frequency: str = "varying",
        lengthscale: str = "varying",
        weight: str = "varying",
        time_scale: float | None = None,
        time_origin: float | None = None,
        backend: str | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias)
        checks.count("components", components, 1, MAX_COMPONENTS)
        checks.count("width", width)
        checks.number("time_scale", 1 if time_scale is None else time_scale, 1e-30, 1e30)
        checks.number("time_origin", time_origin or 0)
        checks.choice("mode", mode, ("product", "bias"))
        checks.choice("activation", activation, ("softplus", "relu"))
        self.causal, self.mode, self.time_origin, self.backend = causal, mode, time_origin, backend
        self.register_buffer("time_scale", torch.tensor(float(time_scale or 0)))
        # From a slow, wide component to fast, narrow and weaker ones.
        rank = torch.linspace(0, 1, components)
        factors = {
            "frequency": (frequency, 0.1 * 80**rank, 0.0),
            "lengthscale": (lengthscale, 0.1**rank, LENGTHSCALES[1]),
            "weight": (weight, 0.5**rank, components**-0.5),
        }
        self.factors = nn.ModuleDict()
        for name, (form, start, neutral) in factors.items():
            checks.choice(name, form, FORMS)
            form = "constant" if stationary and form == "varying" else form
            self.factors[name] = Factor(form, start, neutral, width, activation == "relu")

    def spectrum(self, times: Tensor) -> Spectrum:
        """The three parameters [B, L, M] at normalised times [B, L]."""
        x = times.asinh().to(self.qkv.weight.dtype)[..., None]
        with torch.autocast(times.device.type, enabled=False):
            frequency, lengthscale, weight = (factor(x) for factor in self.factors.values())
        return Spectrum(frequency, lengthscale + 1e-6, weight)

    def _normalise(self, times: Tensor, lengths: Tensor | None, keys: Tensor) -> Tensor:
        origin = (
            keys[:, :1].double().nan_to_num(0, 0, 0)
            if self.time_origin is None
            else self.time_origin
        )
        times = checks.zero_padding(times.double() - (origin if keys.shape[1] else 0), lengths)
        with torch.no_grad():
            span = nn.functional.pad(times.nan_to_num(0, 0, 0).abs().flatten(), (0, 1)).amax()
            scale = torch.where(
                self.time_scale > 0, self.time_scale, span.to(self.time_scale.dtype)
            )
            self.time_scale.copy_(scale)
        return times / torch.where(scale > 0, scale, 1)

    def kernel(self, times: Tensor) -> Tensor:
        """g [B, L, L] between the times [B, L], for plots."""
        times = self._normalise(times, None, times)
        return reference.kernel(times, self.spectrum(times), times, self.spectrum(times))

    def attend(self, q: Tensor, k: Tensor, v: Tensor, times: Tensor, **options: Any) -> Any:
        """The op with this layer's networks and settings; `options` add to them or override."""
        settings = {
            "causal": self.causal,
            "mode": self.mode,
            "dropout_p": self.dropout_p,
            "backend": self.backend,
            **options,
        }
        checks.tensor("times", times, "real", k.device, B=k.shape[0], L=k.shape[2])
        keys = self._normalise(times, options.get("lengths"), times)
        if options.get("query_times") is not None:
            checks.tensor(
                "query_times", options["query_times"], "real", q.device, B=q.shape[0], L=q.shape[2]
            )
            at = self._normalise(options["query_times"], options.get("query_lengths"), times)
            settings["query_times"] = at
            for name, x in zip(Spectrum._fields, self.spectrum(at), strict=True):
                settings[f"query_{name}"] = x
        return gsm_attention(q, k, v, keys, *self.spectrum(keys), **settings)

    def forward(
        self,
        x: Tensor,
        times: Tensor,
        lengths: Tensor | None = None,
        *,
        memory: Tensor | None = None,
        memory_times: Tensor | None = None,
        memory_lengths: Tensor | None = None,
    ) -> Tensor:
        q, k, v = self.split(x, lengths)
        if memory is None and memory_times is None:
            return self.merge(self.attend(q, k, v, times, lengths=lengths), lengths)
        if memory is None or memory_times is None:
            raise ValueError("memory and memory_times go together")
        _, k, v = self.split(memory, memory_lengths)
        heads = self.attend(
            q, k, v, memory_times, lengths=memory_lengths, query_times=times, query_lengths=lengths
        )
        return self.merge(heads, lengths)
