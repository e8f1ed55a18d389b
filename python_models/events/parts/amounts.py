"""The law of the next event's amount, given its type and gap.

An amount is one of the training data's bins, and then one of that bin's true amounts. So zeros,
refunds, list prices and heavy tails all come out as they went in. The size of an amount is its
normal score among those of its sign. Scores are normal around a level that each sequence has, as
spend is in the Gamma-Gamma model, and types and traits tilt the bins as they need.
"""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from python_models.data.amounts import EXAMPLES, AmountBins
from python_models.data.sequences import AMOUNT, Array
from python_models.data.statistics import EventStatistics
from python_models.events.laws.steps import draw_types
from python_models.events.parts.traits import count_traits, traits_of
from python_models.events.scope import Scope, Whole

TILT_SPREAD = 2.0  # of the normal prior on every fitted number
LARGEST_WEIGHT = 12.0
LOG_SPREADS = (-4, 4)  # list prices would drive the spread of scores to 0
ROUNDS = 150  # of L-BFGS
SIGNS = (-1, 0, 1)
LONG_GAP = 1.0  # in mean gaps. Longer ones count as this: a young log has too few to tell more


class Spending(NamedTuple):
    """What is known of a sequence's amounts at an event, [...] each."""

    types: Tensor
    traits: Tensor  # [..., Z]
    last: Tensor  # by how much this event's score exceeds the usual one
    excess: Tensor  # the same, summed over the events so far
    counted: Tensor  # how many amounts so far are not 0

    def of(self, chosen: Tensor) -> "Spending":
        return Spending(*(x[chosen] for x in self))


class AmountEvents(NamedTuple):
    """Events and their amounts, beside what was known before each."""

    before: Spending
    types: Tensor
    gaps: Tensor
    amounts: Tensor

    def of(self, chosen: Tensor) -> "AmountEvents":
        return AmountEvents(
            self.before.of(chosen), self.types[chosen], self.gaps[chosen], self.amounts[chosen]
        )

    @classmethod
    def joined(cls, parts: list["AmountEvents"]) -> "AmountEvents":
        by_field = zip(*(part.before for part in parts), strict=True)
        return cls(
            before=Spending(*map(torch.cat, by_field)),
            types=torch.cat([part.types for part in parts]),
            gaps=torch.cat([part.gaps for part in parts]),
            amounts=torch.cat([part.amounts for part in parts]),
        )


class Weights(NamedTuple):
    """What is fitted by maximum likelihood."""

    by_type: Tensor  # [K + 1, 2]: a shift of the mean score, and the log of the spread
    by_trait: Tensor  # [Z, 2]
    after_type: Tensor  # [K + 1]: a shift by the type of the event before
    slopes: Tensor  # [2]: on the last excess, and on the root of the gap
    log_doubt: Tensor  # []: a sequence's level is its excess over its count plus this doubt
    tilts: Tensor  # [bins]
    type_tilts: Tensor  # [K + 1, bins]
    trait_tilts: Tensor  # [Z, bins]


def _normal_scores(bins: AmountBins) -> Tensor:
    """Of the middle of each bin, among the sizes of its sign."""
    signs = np.sign(bins.means)
    counts = np.array(bins.counts)
    shares = np.empty(len(counts))
    for sign in np.unique(signs):
        of_sign = counts[signs == sign]
        shares[signs == sign] = (of_sign.cumsum() - of_sign / 2) / of_sign.sum()
    return torch.special.ndtri(torch.tensor(shares)).float() * torch.tensor(signs).float()


class Amounts(nn.Module):
    edges: Tensor
    means: Tensor
    examples: Tensor
    scores: Tensor
    log_counts: Tensor
    usual_by_type: Tensor
    usual_by_trait: Tensor  # the last is for a sequence's first event

    def __init__(self, bins: AmountBins, statistics: EventStatistics) -> None:
        super().__init__()
        self.statistics = statistics
        self.bins_by_sign = [int(np.sum(np.sign(bins.means) == sign)) for sign in SIGNS]
        tables = {
            "edges": torch.tensor(bins.edges, dtype=torch.float64),
            "means": torch.tensor(bins.means, dtype=torch.float64),
            "examples": torch.tensor(bins.examples, dtype=torch.float64),
            "scores": _normal_scores(bins),
            "log_counts": torch.tensor(bins.counts).log(),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        types = statistics.num_types + 1
        traits = count_traits(statistics)
        count = len(bins.means)
        shapes = {
            "usual_by_type": (types,),
            "usual_by_trait": (traits + 1,),
            "by_type": (types, 2),
            "by_trait": (traits, 2),
            "after_type": (types,),
            "slopes": (2,),
            "log_doubt": (),
            "tilts": (count,),
            "type_tilts": (types, count),
            "trait_tilts": (traits, count),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))

    @property
    def weights(self) -> Weights:
        return Weights(*(self.get_buffer(name) for name in Weights._fields))

    def bin_of(self, amounts: Tensor) -> Tensor:
        return torch.bucketize(amounts.contiguous(), self.edges)

    def _usual(self, types: Tensor, traits: Tensor) -> Tensor:
        return self.usual_by_type[types] + traits @ self.usual_by_trait[:-1]

    def spending(self, scope: Scope) -> Spending:
        """[B, N]"""
        assert scope.features is not None
        amounts = scope.features[..., AMOUNT]
        traits = traits_of(self.statistics, scope.features, amounts).float()
        usual = self._usual(scope.types, traits) + (scope.repeats == 0) * self.usual_by_trait[-1]
        counted = (amounts != 0).float()
        last = (self.scores[self.bin_of(amounts)] - usual) * counted
        new = torch.stack([last, counted], -1)
        sums = scope.carry(self, lambda: new.cumsum(1), lambda before: before + new)
        return Spending(scope.types, traits, last, excess=sums[..., 0], counted=sums[..., 1])

    def next_events(self, scope: Whole) -> AmountEvents:
        """[B, L]: at i, event i + 1."""
        assert scope.features is not None
        return AmountEvents(
            before=self.spending(scope),
            types=scope.types.roll(-1, 1),
            gaps=scope.gaps.clamp(min=0).roll(-1, 1),
            amounts=scope.features[..., AMOUNT].roll(-1, 1),
        )

    def log_shares(
        self, before: Spending, types: Tensor, gaps: Tensor, weights: Weights | None = None
    ) -> Tensor:
        """[..., bins], for next events of these types after these gaps [...]."""
        weights = weights or self.weights
        doubt = before.counted + weights.log_doubt.exp()
        shift, log_spread = (weights.by_type[types] + before.traits @ weights.by_trait).unbind(-1)
        mean = self._usual(types, before.traits) + before.excess / doubt + shift
        mean = mean + weights.after_type[before.types]
        mean = mean + weights.slopes[0] * before.last
        mean = mean + weights.slopes[1] * gaps.clamp(max=LONG_GAP).sqrt()
        variance = (2 * log_spread.clamp(*LOG_SPREADS)).exp() * (1 + 1 / doubt)

        # The density of the score, over that among all amounts. It shares out each sign's chance.
        distances = (self.scores - mean[..., None]).square() / variance[..., None]
        logits = self.log_counts + (self.scores.square() - distances) / 2
        sizes = self.bins_by_sign
        by_sign = zip(logits.split(sizes, -1), self.log_counts.split(sizes), strict=True)
        logits = torch.cat([x.log_softmax(-1) + counts.logsumexp(0) for x, counts in by_sign], -1)
        tilts = weights.tilts + weights.type_tilts[types] + before.traits @ weights.trait_tilts
        return (logits + tilts).log_softmax(-1)

    def mean(self, log_shares: Tensor) -> Tensor:
        return log_shares.double().softmax(-1) @ self.means

    def draw(self, log_shares: Tensor, generator: torch.Generator | None) -> Tensor:
        bins = draw_types(log_shares, generator)
        return self.examples[bins, torch.empty_like(bins).random_(EXAMPLES, generator=generator)]

    def draw_first(self, types: Tensor, generator: torch.Generator) -> Tensor:
        """Amounts of events [B] that open sequences, of which nothing else is known."""
        zeros = self.scores.new_zeros(len(types))
        traits = traits_of(self.statistics, None, zeros).float()
        unknown = Spending(types, traits, last=zeros, excess=zeros, counted=zeros)
        return self.draw(self.log_shares(unknown, types, gaps=zeros + LONG_GAP), generator)

    def quantile_of(self, log_shares: Tensor, amounts: Tensor) -> Tensor:
        """The chance of a smaller amount, plus half that of the same."""
        shares = log_shares.double().softmax(-1)
        bins = self.bin_of(amounts)[..., None]
        within = ((amounts[..., None] - self.examples[bins[..., 0]]).sign().mean(-1) + 1) / 2
        of_bin = shares.gather(-1, bins)[..., 0]
        through_bin = shares.cumsum(-1).gather(-1, bins)[..., 0]
        return (through_bin - of_bin * (1 - within)).clamp(0, 1)

    def fit_usual(self, types: Tensor, features: Tensor, is_first: Tensor) -> None:
        """The usual score by type, trait and being first, by ridge regression on these events."""
        counted = features[:, AMOUNT] != 0
        types = types[counted]
        features = features[counted]
        scores = self.scores[self.bin_of(features[:, AMOUNT])].double()
        traits = traits_of(self.statistics, features, types)
        inputs = torch.cat([traits, is_first[counted, None]], 1)
        counts = types.bincount(minlength=len(self.usual_by_type))[:, None] + 1

        def by_type(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(counts), values.shape[1]).index_add(0, types, values)
            return sums / counts

        centred = inputs - by_type(inputs)[types]
        gram = centred.T @ inputs + torch.eye(inputs.shape[1], device=inputs.device)
        slopes = torch.linalg.solve(gram, centred.T @ scores)
        self.usual_by_trait.copy_(slopes)
        self.usual_by_type.copy_(by_type((scores - inputs @ slopes)[:, None])[:, 0])

    @torch.enable_grad()
    def fit(self, events: AmountEvents) -> None:
        bins = self.bin_of(events.amounts)
        sizes = [x.numel() for x in self.weights]

        def weights_at(point: Tensor) -> Weights:
            parts = zip(point.split(sizes), self.weights, strict=True)
            return Weights(*(part.view_as(like) for part, like in parts))

        def loss_and_gradient(values: Array) -> tuple[float, Array]:
            point = self.scores.new_tensor(values, requires_grad=True)
            weights = weights_at(point)
            log_shares = self.log_shares(events.before, events.types, events.gaps, weights)
            likelihood = log_shares.gather(-1, bins[:, None]).double().sum()
            loss = ((point / TILT_SPREAD).square().sum() / 2 - likelihood) / len(bins)
            return loss.item(), torch.autograd.grad(loss, point)[0].double().cpu().numpy()

        best = scipy.optimize.minimize(
            loss_and_gradient,
            np.zeros(sum(sizes)),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(-LARGEST_WEIGHT, LARGEST_WEIGHT),
            options={"maxiter": ROUNDS, "ftol": 1e-7},
        )
        fitted = weights_at(self.scores.new_tensor(best.x))
        for kept, values in zip(self.weights, fitted, strict=True):
            kept.copy_(values)
