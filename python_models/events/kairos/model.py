"""Kairos: a decoder-only language model over event types and quantised gaps."""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from python_models import devices
from python_models.blocks import PlainAttention, plain_transformer, sinusoids
from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import (
    EventModel,
    Hindsight,
    Prediction,
    Step,
    TransformerSettings,
    of_type,
)
from python_models.events.censored_gaps import (
    CensoredGaps,
    GapRange,
    observable_range,
    silence_so_far,
)
from python_models.events.kairos.tokens import GapTokenizer, truncated
from python_models.events.laws.steps import draw_types
from python_models.events.outputs import LIKELIHOOD_METRICS
from python_models.events.scope import Branches, Scope, Whole
from python_models.events.scope.base import attend_to_keys
from python_models.events.stepping import further_steps
from tppkernels.ops.runtime import checks

NODES = 16  # time tokens that a type's probability is averaged over when the time is not known
OVERDUE = 1e-3  # the share of the last bin that outlasts any silence, so that none is impossible


class KairosSettings(TransformerSettings):
    context: int = Field(128, ge=4, le=32768)
    bins: int = Field(32, ge=1, le=512)
    binning: Literal["quantile", "equal"] = "quantile"
    separate_embeddings: bool = False  # one position and two heads per event
    top_k: int = Field(0, ge=0)
    top_p: float = Field(1.0, gt=0, le=1)
    temperature: float = Field(1.0, ge=1e-3, le=1e3)
    greedy: bool = False


class Kairos(EventModel[KairosSettings]):
    """The vocabulary is K types, the unknown type, and the bins. Tokens go type, gap, type, ...

    Where sequences can end, a last gap token stands for "never". A silence is scored as the chance
    of a longer gap, or of that token.
    """

    Settings = KairosSettings
    unavailable: ClassVar = dict.fromkeys(
        LIKELIHOOD_METRICS, "gaps are tokens, which have no density"
    )
    ignored_options = ("covariates", "features", "amount")
    sampling_settings = ("top_k", "top_p", "temperature", "greedy")
    heeds_silence = True

    def __init__(self, settings: KairosSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        num_types = statistics.num_types
        self.tokenizer = GapTokenizer(statistics, settings.bins, settings.binning)
        self.first_bin = num_types + 1
        size = self.first_bin + len(self.tokenizer) + (1 if self.can_end else 0)
        self.embedding = nn.Embedding(size, width, padding_idx=num_types)
        self.join = nn.Linear(2 * width, width) if settings.separate_embeddings else None
        self.decoder = plain_transformer(settings)
        self.out = nn.Linear(width, size)

    @property
    def floats_per_event(self) -> int:
        return max(self.statistics.num_types, self.settings.d_model)

    def prepare(self, train: Sequences) -> None:
        gaps = train.gaps() / self.statistics.mean_gap
        self.tokenizer.prepare(gaps)
        if self.can_end:
            # A silence fits "never" and the longest bins alike. Only gaps tell that those are rare.
            bins = self.tokenizer.encode(torch.tensor(gaps).float())
            counts = torch.bincount(bins, minlength=len(self.tokenizer) + 1) + 0.1
            counts[-1] = int(train.open_ended().sum())
            self.out.bias.data[self.first_bin :] = (counts / counts.mean()).log()

    def _stream(self, events: Whole, record: bool = False) -> Whole:
        """The tokens, as a scope whose times are positions. A pair is coded as one number."""
        bins = self.tokenizer.encode(events.gaps) + self.first_bin
        if self.join is None:
            tokens = torch.stack([bins, events.types], 2).flatten(1)[:, 1:]
            lengths = 2 * events.lengths - 1
        else:
            tokens = bins * self.first_bin + events.types
            lengths = events.lengths
        positions = torch.arange(tokens.shape[1], device=tokens.device).double().expand_as(tokens)
        last = tokens.gather(1, lengths[:, None] - 1)
        tokens = torch.where(positions < lengths[:, None], tokens, last)
        return Whole(positions, tokens, lengths, record=record)

    def _embed(self, tokens: Tensor, positions: Tensor) -> Tensor:
        if self.join is None:
            x = self.embedding(tokens)
        else:
            pair = torch.stack([tokens // self.first_bin, tokens % self.first_bin], -1)
            x = self.join(self.embedding(pair).flatten(-2))
        return x + sinusoids(positions, x.shape[-1])

    def _logits(self, scope: Scope) -> Tensor:
        x = self._embed(scope.types, scope.positions)
        return self.out(self.decoder(x, scope))

    def _bins(self, logits: Tensor) -> Tensor:
        """This and `_types` mask the vocabulary, so that the two kinds always alternate."""
        return logits[..., self.first_bin :].log_softmax(-1)

    def _types(self, logits: Tensor) -> Tensor:
        return logits[..., : self.first_bin - 1].log_softmax(-1)

    def _next_tokens(self, stream: Whole) -> tuple[Tensor, Tensor]:
        """[B, L, ...]: log-probabilities of the next gap, and of the next type given the true gap."""
        logits = self._logits(stream)
        if self.join is not None:
            return self._bins(logits), self._types(logits)
        return self._bins(logits[:, ::2]), self._types(logits.roll(-1, 1)[:, ::2])

    def _log_shares_beyond(self, waits: Tensor) -> Tensor:
        """[...] -> [..., gap tokens]: how much of each token outlasts these waits."""
        shares = self.tokenizer.shares_beyond(waits)
        shares[..., -1].clamp_(min=OVERDUE)
        never_tokens = 1 if self.can_end else 0
        return nn.functional.pad(shares, (0, never_tokens), value=1).log()

    def loss(self, batch: EventBatch) -> Tensor:
        events = self.scope(batch)
        bins, types = self._next_tokens(self._stream(events))
        gaps = CensoredGaps.of(batch, events)
        terms = of_type(bins, self.tokenizer.encode(gaps.lengths)) + of_type(types, gaps.types)
        if self.statistics.silence is None:
            return -devices.sum_where(gaps.came, terms)
        silence = (bins + self._log_shares_beyond(gaps.lengths)).logsumexp(-1)
        entry = torch.zeros_like(gaps.lengths) if gaps.entry is None else gaps.entry
        given = (bins + self._log_shares_beyond(entry)).logsumexp(-1)
        return -devices.sum_where(gaps.counted, torch.where(gaps.came, terms, silence) - given)

    def _types_after(self, stream: Whole, bins: Tensor) -> Tensor:
        """[B, L, Q, K]: type probabilities if the gap after each event were each of bins [B, L, Q]."""
        events = torch.arange(bins.shape[1], device=bins.device)
        seen = (2 * events + 1)[:, None].expand_as(bins).flatten(1)

        def attend(layer: PlainAttention, x: Tensor) -> Tensor:
            q, k, v = layer.split(x)
            keys = stream.recorded_keys[layer]._replace(lengths=None)
            past, log_sum = attend_to_keys(
                layer, q, keys, query_times=seen, visible=seen, return_log_normalizer=True
            )
            # Each candidate token attends to itself too.
            self_score = (q * k).sum(-1) / math.sqrt(q.shape[-1])
            return layer.merge(torch.lerp(past, v, torch.sigmoid(self_score - log_sum)[..., None]))

        hidden = self.decoder(self._embed(bins.flatten(1) + self.first_bin, seen), attend)
        return self._types(self.out(hidden)).exp().unflatten(1, bins.shape[1:])

    def _gaps_in_view(self, batch: EventBatch, bins: Tensor) -> tuple[Tensor, Tensor]:
        """[B, L, bins]: each bin's probability and mean gap, within the `observable_range`."""
        bins = bins[..., : len(self.tokenizer)]
        gap_range = observable_range(batch, self.statistics)
        if gap_range is None:
            return bins / bins.sum(-1, keepdim=True), self.tokenizer.centres.expand_as(bins)
        start, limit = gap_range
        inside = self.tokenizer.shares_beyond(start) - self.tokenizer.shares_beyond(limit)
        bins = bins * inside + 1e-20
        low, high = self.tokenizer.extents()
        low = low.double().clamp(start[..., None], limit[..., None])
        high = high.double().clamp(start[..., None], limit[..., None])
        return bins / bins.sum(-1, keepdim=True), (low + high) / 2

    def predict(self, batch: EventBatch) -> Prediction:
        stream = self._stream(self.scope(batch), record=True)
        tokens, given_time = (x.exp() for x in self._next_tokens(stream))
        bins, gaps = self._gaps_in_view(batch, tokens)
        types = given_time
        if self.join is None:
            nodes = (torch.arange(NODES, device=self.device) + 0.5) / NODES
            levels = nodes.repeat(*bins.shape[:2], 1)
            chosen = torch.searchsorted(bins.cumsum(-1), levels).clamp(max=bins.shape[-1] - 1)
            types = self._types_after(stream, chosen).mean(2)
        mean = (bins * batch.real_gaps(gaps.double() * self.statistics.mean_gap)).sum(-1)
        return Prediction(None, mean, types, given_time.argmax(-1))

    def hindsight(self, batch: EventBatch) -> Hindsight:
        events = self.scope(batch)
        tokens, types = (x.exp() for x in self._next_tokens(self._stream(events)))
        bins = tokens[..., : len(self.tokenizer)]

        def beyond(waits: Tensor) -> Tensor:
            return (bins * self.tokenizer.shares_beyond(waits)).sum(-1)

        waits = CensoredGaps.of(batch, events).lengths
        any_gap = GapRange(torch.zeros_like(waits), torch.full_like(waits, math.inf))
        start, limit = observable_range(batch, self.statistics) or any_gap
        shorter = beyond(start) - beyond(waits)
        in_range = beyond(start) - beyond(limit)
        return Hindsight(shorter / (in_range + 1e-30), types)

    def _draw(self, log_shares: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Tokens, and minus their log-probabilities before truncation."""
        settings = self.settings
        top_k = 1 if settings.greedy else settings.top_k
        logits = truncated(log_shares, top_k, settings.top_p, settings.temperature)
        tokens = draw_types(logits, generator)
        return tokens, -of_type(log_shares, tokens)

    def _next_gaps(self, logits: Tensor, silence: Tensor | None, goes_on: bool) -> Tensor:
        """Log-probabilities of the next gap's token, given what is known."""
        log_shares = self._bins(logits)
        if silence is not None:
            log_shares = (log_shares + self._log_shares_beyond(silence)).log_softmax(-1)
        return log_shares[..., :-1].log_softmax(-1) if self.can_end and goes_on else log_shares

    def _gaps_of(
        self, tokens: Tensor, silence: Tensor | None, generator: torch.Generator | None
    ) -> Tensor:
        """In the data's unit. A bin is an interval, but the paper's is its centre if no silence counts."""
        bins = tokens.clamp(max=len(self.tokenizer) - 1)
        gaps = self.tokenizer.decode(bins)
        has_silence = silence is not None or self.statistics.silence is not None
        if has_silence or self.settings.binning == "quantile":
            waits = torch.zeros_like(gaps) if silence is None else silence.float()
            gaps = self.tokenizer.draw_beyond(bins, waits, generator)
        return gaps.masked_fill(tokens > bins, math.inf).double() * self.statistics.mean_gap

    def _draw_step(
        self,
        branches: Branches,
        goes_on: bool,
        generator: torch.Generator | None,
        silence: Tensor | None = None,
    ) -> Step:
        """Draws one more event of every future, and moves `branches` on to its last token."""
        with checks.trusting_gpu(branches.count > 1):
            logits = self._logits(branches)
            bins, gap_surprise = self._draw(self._next_gaps(logits, silence, goes_on), generator)
            if self.join is None:
                branches.push(branches.times + 1, bins + self.first_bin)
                logits = self._logits(branches)
            types, type_surprise = self._draw(self._types(logits), generator)
        gaps = self._gaps_of(bins, silence, generator)
        tokens = types if self.join is None else (bins + self.first_bin) * self.first_bin + types
        branches.push(branches.times + 1, tokens)
        return Step(gaps, types, surprise=(gap_surprise + type_surprise) / 2)

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        history = self._stream(self.scope(batch), record=True)
        branches = Branches.after(history, self._logits, samples, 2 * steps + 1)
        silence = silence_so_far(batch, self.statistics, samples)
        if steps > 0:
            yield self._draw_step(branches, batch.goes_on, generator, silence)
        draw = functools.partial(self._draw_step, branches, batch.goes_on, generator)
        yield from further_steps(self, branches, draw, steps - 1, generator)

    def attention_weights(self, batch: EventBatch) -> Tensor:
        """[B, T, T] over the tokens, averaged over layers and heads."""
        stream = self._stream(self.scope(batch))
        maps = []

        def attend(layer: PlainAttention, x: Tensor) -> Tensor:
            q, k, _ = layer.split(x)
            scores = q @ k.mT / math.sqrt(q.shape[-1])
            causal_mask = torch.full_like(scores, -math.inf).triu(1)
            maps.append((scores + causal_mask).softmax(-1).mean(1))
            return layer(x)

        self.decoder(self._embed(stream.types, stream.positions), attend)
        return torch.stack(maps).mean(0)
