"""Classes as a user would write them, outside the package."""

from dataclasses import dataclass

import torch

from hedging.contracts import Call, PathContract
from hedging.markets import Market, State
from hedging.risk import RiskMeasure, Score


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
