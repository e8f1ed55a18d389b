"""CDiff: the next N gaps and types at once, from two diffusions that see each other's state."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn

import tppkernels as tk
from python_models import devices
from python_models.blocks import PlainAttention, Transformer, sinusoids
from python_models.data.events.dataset import EventData
from python_models.data.sequences import EventBatch, Sequences
from python_models.events.base import EventModel, Prediction, Step, TransformerSettings
from python_models.events.cdiff.diffusion import (
    BoxCox,
    cosine_schedule,
    extrapolations,
    noisy_gaps,
    noisy_types,
    pick,
    type_posterior,
)
from python_models.events.event_model import (
    GAP_LEVEL_METRICS,
    GIVEN_TIME_METRICS,
    LIKELIHOOD_METRICS,
)
from python_models.events.parts.cuts import Cuts
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.habits import MEMORIES, Habits, HabitStatistics, can_have_habits
from python_models.events.parts.heads import start_at, type_shares
from python_models.events.scope import Whole
from python_models.settings import Depth, Fraction
from tppkernels.ops.runtime import checks

NODES = 12  # evenly spread noises behind a next-event mean
TOKENS = 2**14  # denoised at once, so that they stay in the cache


class CDiffSettings(TransformerSettings):
    layers: Depth = 1
    dropout: Fraction = 0.0
    length: int = Field(20, ge=1, le=512)  # N
    diffusion_steps: int = Field(100, ge=1, le=10_000)
    sampling_steps: int = Field(10, ge=1, le=10_000)
    cuts: int = Field(6, ge=1, le=256)  # histories drawn from each training sequence in a step
    coupled: bool = True
    first: Literal["types", "gaps"] = "types"
    box_cox: bool = True
    habits: bool = True  # whether the types' denoiser is given counts of each sequence's own types


class History(NamedTuple):
    """What the denoisers know of the past."""

    state: Tensor  # [..., d]
    log_factors: Tensor  # [..., K], on the shares of the clean types

    def at(self, *index: Tensor) -> "History":
        return History(self.state[index], self.log_factors[index])

    def chunks(self, size: int) -> Iterator["History"]:
        return map(History, *(x.flatten(0, -2).split(size) for x in self))


class Denoiser(nn.Module):
    def __init__(self, s: CDiffSettings, types: int, outputs: int, sees: tuple[bool, bool]) -> None:
        super().__init__()
        self.gaps = nn.Linear(1, s.d_model) if sees[0] else None
        self.types = nn.Embedding(types, s.d_model) if sees[1] else None
        self.history = nn.Linear(s.d_model, s.length * s.d_model)
        self.step = nn.Linear(s.d_model, s.d_model)
        layers = [PlainAttention(s.d_model, s.heads, causal=False) for _ in range(s.layers)]
        self.blocks = Transformer(layers, s.d_model, s.d_hidden, s.dropout)
        self.out = nn.Linear(s.d_model, outputs)

    def context(self, history: Tensor, length: int) -> Tensor:
        """[R, d] -> [R, length, d]: what each position learns of the history."""
        width = history.shape[-1]
        positions = sinusoids(torch.arange(length, device=history.device), width)
        return self.history(history).view(len(history), -1, width)[:, :length] + positions

    def forward(
        self, context: Tensor, gaps: Tensor, types: Tensor, step: Tensor, real: Tensor | None = None
    ) -> Tensor:
        x = context + self.step(sinusoids(step, context.shape[-1]))
        x = x if self.gaps is None else x + self.gaps(gaps[..., None])
        x = x if self.types is None else x + self.types(types)
        return self.out(self.blocks(x, lambda layer, x: layer(x, real=real)))


class CDiff(EventModel):
    Settings = CDiffSettings
    Statistics = HabitStatistics
    unavailable: ClassVar = {
        **dict.fromkeys(LIKELIHOOD_METRICS, "a diffusion has no exact likelihood"),
        **dict.fromkeys(GAP_LEVEL_METRICS, "a diffusion has no distribution function"),
        **dict.fromkeys(GIVEN_TIME_METRICS, "gaps and types are drawn together"),
    }
    sampling_settings = ("sampling_steps", "first")
    left: Tensor

    def __init__(self, settings: CDiffSettings, statistics: HabitStatistics) -> None:
        super().__init__(settings, statistics)
        s, known, unit = settings, statistics.num_types, statistics.mean_gap
        self.span = s.length
        self.embedding = EventEmbedding(statistics, s.d_model, 16)
        layers = [tk.HawkesAttention(s.d_model, s.heads, known + 1) for _ in range(s.layers)]
        self.encoder = Transformer(layers, s.d_model, s.d_hidden, s.dropout)
        self.box_cox = BoxCox(
            max(statistics.resolution / unit / 2, 1e-7), 2 * statistics.max_gap / unit
        )
        self.for_gaps = Denoiser(s, known, 1, (True, s.coupled))
        self.for_types = Denoiser(s, known, known, (s.coupled, True))
        self.habits = Habits(known) if statistics.has_habits else None
        if self.habits is not None:
            self.strengths = nn.Linear(s.d_model, len(MEMORIES))
        self.register_buffer("left", cosine_schedule(s.diffusion_steps), persistent=False)

    @classmethod
    def measure(cls, data: EventData, settings: CDiffSettings) -> HabitStatistics:
        plain = data.statistics()
        has_habits = settings.habits and can_have_habits(plain)
        return HabitStatistics(**plain.model_dump(), has_habits=has_habits)

    def examples(self, split: Sequences) -> Sequences:
        return super().examples(split.without_silence())

    def prepare(self, train: Sequences) -> None:
        self.box_cox.prepare(train.gaps() / self.statistics.mean_gap, self.settings.box_cox)
        if self.habits is not None:
            shares = type_shares(train, self.statistics.num_types)
            start_at(self.strengths, self.habits.prepare(shares))

    def _encode(self, scope: Whole) -> History:
        state = self.encoder(self.embedding(scope), scope.fusable_attend)
        if self.habits is None:
            return History(state, torch.zeros_like(state[..., :1]))
        strengths = self.strengths(state)
        return History(state, (strengths[..., None] * self.habits.evidence(scope)).sum(-2))

    def _one_hot(self, types: Tensor) -> Tensor:
        return nn.functional.one_hot(types, self.statistics.num_types).float()

    def _some_of(self, real: Tensor) -> Tensor:
        """The places [R, N] that futures fill. Some are cut short, to serve shorter forecasts."""
        length = self.settings.length
        wanted = torch.randint(1, 3 * length + 1, (len(real),), device=self.device)
        return checks.present(torch.minimum(wanted, real.sum(1)).clamp(min=1), length)

    def loss(self, batch: EventBatch) -> Tensor:
        s = self.settings
        device = self.device
        scope = self.scope(batch)
        cuts = Cuts.draw(batch, s.cuts)
        truth = cuts.following(scope, s.length)
        real = self._some_of(truth.real)
        gaps = self.box_cox(truth.gaps)
        types = self._one_hot(truth.types.clamp(max=self.statistics.num_types - 1))
        history = self._encode(scope).at(cuts.rows, cuts.last)

        step = torch.randint(1, s.diffusion_steps + 1, (len(real), 1), device=device)
        left, before, noise = self.left[step], self.left[step - 1], torch.randn_like(gaps)
        x, e = noisy_gaps(gaps, noise, left), pick(noisy_types(types, left), torch.rand_like(gaps))
        context = self.for_types.context(history.state, s.length)
        logits = self.for_types(context, x, e, step, real) + history.log_factors[:, None]
        # The posterior multiplies in what a place's own noisy type tells. So the network's shares
        # must leave that out, or it would count twice, and draws would cling to their noise.
        noisy = self._one_hot(e)
        true = type_posterior(noisy, types, left, before)
        own = type_posterior(noisy, logits.softmax(-1), left, before)
        log_clean = (logits + noisy_types(noisy, left).log()).log_softmax(-1)
        divergence = torch.xlogy(true, true) - true * (own + 1e-12).log() - types * log_clean
        earlier = pick(own.detach(), torch.rand_like(gaps))
        context = self.for_gaps.context(history.state, s.length)
        velocity = self.for_gaps(context, x, earlier, step, real)[..., 0]
        error = (velocity - (left.sqrt() * noise - (1 - left).sqrt() * gaps)).square()
        weights = real * cuts.weights[:, None] / s.length
        return ((divergence.sum(-1) + error) * weights).sum()

    def _denoise(
        self, history: History, x: Tensor, uniform: Callable[[], Tensor], second_order: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From R histories and noise x [R, S, N]: gaps, types, and the types' last shares."""
        s, (_, samples, length) = self.settings, x.shape
        contexts = [
            net.context(history.state, length).repeat_interleave(samples, 0)
            for net in (self.for_gaps, self.for_types)
        ]
        log_factors = history.log_factors.repeat_interleave(samples, 0)[:, None]
        shape, x = x.shape, x.flatten(0, 1)

        def levels() -> Tensor:
            return uniform().expand(shape).flatten(0, 1)

        e = (levels() * self.statistics.num_types).long().clamp(max=self.statistics.num_types - 1)
        count = min(s.sampling_steps, s.diffusion_steps)
        steps = torch.linspace(s.diffusion_steps, 0, count + 1).round().long()
        signals = [self.left[step] for step in steps.tolist()]
        on_device = devices.send(steps, x.device)
        last_clean = None
        stages = zip(on_device, signals, signals[1:], extrapolations(signals), strict=False)
        for step, left, before, onward in stages:
            for part in ("types", "gaps") if s.first == "types" else ("gaps", "types"):
                if part == "types":
                    clean = (self.for_types(contexts[1], x, e, step) + log_factors).softmax(-1)
                    shares = type_posterior(self._one_hot(e), clean, left, before)
                    e = pick(shares, levels())
                else:
                    velocity = self.for_gaps(contexts[0], x, e, step)[..., 0]
                    clean = self.box_cox.limit(left.sqrt() * x - (1 - left).sqrt() * velocity)
                    aim = clean if last_clean is None else clean + onward * (clean - last_clean)
                    x = noisy_gaps(aim, (x - left.sqrt() * aim) / (1 - left).sqrt(), before)
                    last_clean = clean if second_order else None
        return (
            self.box_cox.inverse(x).view(shape) * self.statistics.mean_gap,
            e.view(shape),
            shares.unflatten(0, shape[:2]),
        )

    def predict(self, batch: EventBatch) -> Prediction:
        histories = self._encode(self.scope(batch))
        device = self.device
        nodes = (torch.arange(NODES, device=device) + 0.5) / NODES

        def part(history: History) -> tuple[Tensor, Tensor]:
            # Every event meets the same noise, so the result does not depend on the batch.
            generator = torch.Generator().manual_seed(0)
            noise = torch.special.ndtri(nodes)[:, None].expand(len(history.state), -1, -1)

            def levels() -> Tensor:
                return nodes[torch.randperm(NODES, generator=generator)][:, None]

            # With the full spread, the last of so few nodes would rule the mean.
            gaps, _, shares = self._denoise(history, noise, levels, second_order=False)
            return gaps[..., 0], shares.mean((1, 2))

        parts = zip(*map(part, histories.chunks(TOKENS // NODES)), strict=True)
        gaps, shares = (torch.cat(x).unflatten(0, batch.types.shape) for x in parts)
        return Prediction(None, batch.real_gaps(gaps).mean(-1), shares, None)

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        rows = torch.arange(len(batch), device=self.device)
        last = self._encode(self.scope(batch)).at(rows, batch.lengths - 1)

        def part(history: History) -> tuple[Tensor, Tensor]:
            noise = last.state.new_empty(len(history.state), samples, steps)
            noise.normal_(generator=generator)

            def levels() -> Tensor:
                return torch.empty_like(noise).uniform_(generator=generator)

            return self._denoise(history, noise, levels, second_order=True)[:2]

        parts = zip(*map(part, last.chunks(max(TOKENS // (samples * steps), 1))), strict=True)
        yield from map(Step, *(torch.cat(x).unbind(2) for x in parts))
