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
from python_models.events.outputs import (
    GAP_LEVEL_METRICS,
    GIVEN_TIME_METRICS,
    LIKELIHOOD_METRICS,
)
from python_models.events.parts.cuts import Cuts
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.habits import MEMORIES, Habits, HabitStatistics, can_have_habits
from python_models.events.parts.starting_values import start_at, type_shares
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
        states = self.state.flatten(0, -2).split(size)
        log_factors = self.log_factors.flatten(0, -2).split(size)
        return map(History, states, log_factors)


class Denoised(NamedTuple):
    """S futures of N events, for each of R histories."""

    gaps: Tensor  # [R, S, N], in the data's unit
    types: Tensor  # [R, S, N]
    shares: Tensor  # [R, S, N, K], from which the types were drawn last


class Denoiser(nn.Module):
    """A transformer over a noisy future. `sees` says whether it is given the gaps, and the types."""

    def __init__(self, s: CDiffSettings, types: int, outputs: int, sees: tuple[bool, bool]) -> None:
        super().__init__()
        width = s.d_model
        sees_gaps, sees_types = sees
        self.gaps = nn.Linear(1, width) if sees_gaps else None
        self.types = nn.Embedding(types, width) if sees_types else None
        self.history = nn.Linear(width, s.length * width)
        self.step = nn.Linear(width, width)
        layers = [PlainAttention(width, s.heads, causal=False) for _ in range(s.layers)]
        self.blocks = Transformer(layers, width, s.d_hidden, s.dropout)
        self.out = nn.Linear(width, outputs)

    def context(self, history: Tensor, length: int) -> Tensor:
        """[R, d] -> [R, length, d]: what each position learns of the history."""
        width = history.shape[-1]
        positions = sinusoids(torch.arange(length, device=history.device), width)
        return self.history(history).view(len(history), -1, width)[:, :length] + positions

    def forward(
        self, context: Tensor, gaps: Tensor, types: Tensor, step: Tensor, real: Tensor | None = None
    ) -> Tensor:
        x = context + self.step(sinusoids(step, context.shape[-1]))
        if self.gaps is not None:
            x = x + self.gaps(gaps[..., None])
        if self.types is not None:
            x = x + self.types(types)
        return self.out(self.blocks(x, lambda layer, x: layer(x, real=real)))


class CDiff(EventModel[CDiffSettings]):
    """As in the paper, x stands for a future's noisy gaps, and e for its noisy types."""

    Settings = CDiffSettings
    Statistics = HabitStatistics
    unavailable: ClassVar = {
        **dict.fromkeys(LIKELIHOOD_METRICS, "a diffusion has no exact likelihood"),
        **dict.fromkeys(GAP_LEVEL_METRICS, "a diffusion has no distribution function"),
        **dict.fromkeys(GIVEN_TIME_METRICS, "gaps and types are drawn together"),
    }
    sampling_settings = ("sampling_steps", "first")
    left: Tensor  # alpha-bar: the share of the signal that is left at each step of the diffusion

    def __init__(self, settings: CDiffSettings, statistics: HabitStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        num_types = statistics.num_types
        self.span = settings.length
        self.embedding = EventEmbedding(statistics, width, gap_pieces=16)
        layers = [
            tk.HawkesAttention(width, settings.heads, num_types + 1) for _ in range(settings.layers)
        ]
        self.encoder = Transformer(layers, width, settings.d_hidden, settings.dropout)
        self.box_cox = BoxCox(
            shift=max(statistics.resolution / statistics.mean_gap / 2, 1e-7),
            largest=2 * statistics.max_gap / statistics.mean_gap,
        )
        self.for_gaps = Denoiser(settings, num_types, outputs=1, sees=(True, settings.coupled))
        self.for_types = Denoiser(settings, num_types, num_types, sees=(settings.coupled, True))
        self.habits = Habits(num_types) if statistics.has_habits else None
        if self.habits is not None:
            self.strengths = nn.Linear(width, len(MEMORIES))
        self.register_buffer("left", cosine_schedule(settings.diffusion_steps), persistent=False)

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
        state = self.encoder(self.embedding(scope), scope)
        if self.habits is None:
            return History(state, torch.zeros_like(state[..., :1]))
        strengths = self.strengths(state)
        return History(state, (strengths[..., None] * self.habits.evidence(scope)).sum(-2))

    def _one_hot(self, types: Tensor) -> Tensor:
        return nn.functional.one_hot(types, self.statistics.num_types).float()

    def _shortened(self, real: Tensor) -> Tensor:
        """The places [R, N] that futures fill. Some are cut short, so that it learns short ones too."""
        length = self.settings.length
        wanted = torch.randint(1, 3 * length + 1, (len(real),), device=self.device)
        return checks.present(torch.minimum(wanted, real.sum(1)).clamp(min=1), length)

    def loss(self, batch: EventBatch) -> Tensor:
        length = self.settings.length
        scope = self.scope(batch)
        cuts = Cuts.draw(batch, self.settings.cuts)
        truth = cuts.following(scope, length)
        real = self._shortened(truth.real)
        gaps = self.box_cox(truth.gaps)
        types = self._one_hot(truth.types.clamp(max=self.statistics.num_types - 1))
        history = self._encode(scope).at(cuts.rows, cuts.last)

        # Diffuse each future to a random step.
        step = torch.randint(1, len(self.left), (len(real), 1), device=self.device)
        left = self.left[step]
        left_before = self.left[step - 1]
        noise = torch.randn_like(gaps)
        x = noisy_gaps(gaps, noise, left)
        e = pick(noisy_types(types, left), torch.rand_like(gaps))

        # Denoise the types.
        context = self.for_types.context(history.state, length)
        logits = self.for_types(context, x, e, step, real) + history.log_factors[:, None]
        # The posterior multiplies in what a place's own noisy type tells. So the network's shares
        # must leave that out, or it would count twice, and draws would cling to their noise.
        noisy = self._one_hot(e)
        true = type_posterior(noisy, types, left, left_before)
        predicted = type_posterior(noisy, logits.softmax(-1), left, left_before)
        log_clean = (logits + noisy_types(noisy, left).log()).log_softmax(-1)
        divergence = torch.xlogy(true, true) - true * (predicted + 1e-12).log() - types * log_clean

        # Denoise the gaps, given the types of one step earlier.
        e_before = pick(predicted.detach(), torch.rand_like(gaps))
        context = self.for_gaps.context(history.state, length)
        velocity = self.for_gaps(context, x, e_before, step, real)[..., 0]
        true_velocity = left.sqrt() * noise - (1 - left).sqrt() * gaps
        error = (velocity - true_velocity).square()

        weights = real * cuts.weights[:, None] / length
        return ((divergence.sum(-1) + error) * weights).sum()

    def _denoise(
        self, history: History, noise: Tensor, uniform: Callable[[], Tensor], second_order: bool
    ) -> Denoised:
        """From R histories and noise [R, S, N]. `uniform` gives the levels at which types are picked."""
        settings = self.settings
        num_types = self.statistics.num_types
        rows, samples, length = noise.shape
        gap_context = self.for_gaps.context(history.state, length).repeat_interleave(samples, 0)
        type_context = self.for_types.context(history.state, length).repeat_interleave(samples, 0)
        log_factors = history.log_factors.repeat_interleave(samples, 0)[:, None]

        def levels() -> Tensor:
            return uniform().expand_as(noise).flatten(0, 1)

        x = noise.flatten(0, 1)
        e = (levels() * num_types).long().clamp(max=num_types - 1)
        count = min(settings.sampling_steps, settings.diffusion_steps)
        steps = torch.linspace(settings.diffusion_steps, 0, count + 1).round().long()
        signals = [self.left[step] for step in steps.tolist()]
        on_device = devices.send(steps, x.device)
        order = ("types", "gaps") if settings.first == "types" else ("gaps", "types")
        last_clean = None
        stages = zip(on_device, signals, signals[1:], extrapolations(signals), strict=False)
        for step, left, left_before, onward in stages:
            for part in order:
                if part == "types":
                    clean = (self.for_types(type_context, x, e, step) + log_factors).softmax(-1)
                    shares = type_posterior(self._one_hot(e), clean, left, left_before)
                    e = pick(shares, levels())
                else:
                    velocity = self.for_gaps(gap_context, x, e, step)[..., 0]
                    clean = self.box_cox.limit(left.sqrt() * x - (1 - left).sqrt() * velocity)
                    aim = clean if last_clean is None else clean + onward * (clean - last_clean)
                    implied_noise = (x - left.sqrt() * aim) / (1 - left).sqrt()
                    x = noisy_gaps(aim, implied_noise, left_before)
                    last_clean = clean if second_order else None
        return Denoised(
            gaps=self.box_cox.inverse(x).view(noise.shape) * self.statistics.mean_gap,
            types=e.view(noise.shape),
            shares=shares.unflatten(0, (rows, samples)),
        )

    def predict(self, batch: EventBatch) -> Prediction:
        histories = self._encode(self.scope(batch))
        nodes = (torch.arange(NODES, device=self.device) + 0.5) / NODES

        def denoise(history: History) -> Denoised:
            # Every event meets the same noise, so the result does not depend on the batch.
            generator = torch.Generator().manual_seed(0)
            noise = torch.special.ndtri(nodes)[:, None].expand(len(history.state), -1, -1)

            def levels() -> Tensor:
                return nodes[torch.randperm(NODES, generator=generator)][:, None]

            # With the full spread, the last of so few nodes would rule the mean.
            return self._denoise(history, noise, levels, second_order=False)

        gaps = []
        shares = []
        for chunk in histories.chunks(TOKENS // NODES):
            denoised = denoise(chunk)
            gaps.append(denoised.gaps[..., 0])
            shares.append(denoised.shares.mean((1, 2)))
        mean_gap = batch.real_gaps(torch.cat(gaps).unflatten(0, batch.types.shape)).mean(-1)
        return Prediction(None, mean_gap, torch.cat(shares).unflatten(0, batch.types.shape), None)

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        rows = torch.arange(len(batch), device=self.device)
        histories = self._encode(self.scope(batch)).at(rows, batch.lengths - 1)

        def denoise(history: History) -> Denoised:
            noise = history.state.new_empty(len(history.state), samples, steps)
            noise.normal_(generator=generator)

            def levels() -> Tensor:
                return torch.empty_like(noise).uniform_(generator=generator)

            return self._denoise(history, noise, levels, second_order=True)

        gaps = []
        types = []
        for chunk in histories.chunks(max(TOKENS // (samples * steps), 1)):
            denoised = denoise(chunk)
            gaps.append(denoised.gaps)
            types.append(denoised.types)
        yield from map(Step, torch.cat(gaps).unbind(2), torch.cat(types).unbind(2))
