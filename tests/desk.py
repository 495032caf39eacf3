"""Classes as a user would write them, outside the package."""

from dataclasses import dataclass

import torch

from hedging.contracts import Call, PathContract
from hedging.markets import Market, State
from hedging.policies import Network, Rule
from hedging.risk import RiskMeasure, Score
from hedging.trainers import Static


@dataclass(frozen=True)
class Cliquet(PathContract):
    cap: float = 0.05

    def payoff(self, spots):
        basket = self.basket(spots)
        return 100 * (basket[1:] / basket[:-1] - 1).clamp(0, self.cap).sum(0)


@dataclass(frozen=True)
class Lognormal(Market):
    daily: float  # it has no default, though the base's fields have

    def step(self, state, shocks):
        return State(state.spot * torch.exp(self.daily * shocks - self.daily**2 / 2))


class Sqrt(Score):
    def g(self, u):
        return -(u**0.5)

    def dg(self, u):
        return -0.5 * u**-0.5

    def d2g(self, u):
        return 0.25 * u**-1.5


class TwoCalls(Call):
    """It has no kind of its own."""

    def payoff(self, basket):
        return 2 * super().payoff(basket)

    def value(self, basket, strike, d1, d2):
        return 2 * super().value(basket, strike, d1, d2)

    def delta(self, d1):
        return 2 * super().delta(d1)


class SemiDeviation(RiskMeasure):
    """The mean plus half the mean excess over it. It has no score."""

    def value(self, losses, weights):
        mean = losses @ weights
        return mean + 0.5 * (losses - mean[..., None]).relu() @ weights


class Exponential(RiskMeasure):
    """The entropic measure at an aversion of one, with a value and a score and nothing else."""

    def value(self, losses, weights):
        return (losses + weights.log()).logsumexp(-1)

    def score(self, forecast, outcome):
        return (outcome - forecast).exp() + forecast


@dataclass(frozen=True)
class StopLoss(Rule):
    level: float = 100.0

    def hold(self, day):
        return (day.spot > self.level).to(day.spot)


@dataclass(frozen=True)
class Convolution(Network):
    """It looks ahead unless it is `causal`."""

    causal: bool = True

    def build(self, inputs, outputs):
        return _Convolution(inputs, outputs, self.causal)


class _Convolution(torch.nn.Module):
    def __init__(self, inputs, outputs, causal):
        super().__init__()
        self.layer, self.padding = torch.nn.Conv1d(inputs, outputs, 3), (2, 0) if causal else (1, 1)
        self.dropout = torch.nn.Dropout(0.1)

    def forward(self, x):
        padded = torch.nn.functional.pad(self.dropout(x).permute(1, 2, 0), self.padding)
        return 0.1 * self.layer(padded).permute(2, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Brief(Static):
    epochs: int = 2
    steps: int = 2
