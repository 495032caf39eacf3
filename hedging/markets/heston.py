"""Heston's stochastic volatility."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from hedging.core.tensors import column, normal_cdf
from hedging.markets.base import State
from hedging.markets.correlated import CorrelatedMarket
from hedging.markets.hints import AdversaryHints

SWITCH = 1.5  # Andersen's: beyond this variance over squared mean, the law has an atom at zero
LEAST_VARIANCE = 1e-12
MEAN_ABSOLUTE_NORMAL = 0.8


@dataclass(frozen=True, kw_only=True)
class Heston(CorrelatedMarket):
    """dv = κ(θ − v) dt + ξ √v dW, with W correlated ρ to the asset. All figures are annual.

    The variance starts at θ, moves by Andersen's quadratic-exponential scheme, and is held within
    each day. It earns no premium of its own. `correlation` is that of the assets.
    """

    kind = "heston"

    name: str = "heston"
    theta: tuple[float, ...] = (0.04,)
    kappa: tuple[float, ...] = (2.0,)
    xi: tuple[float, ...] = (0.3,)
    rho: tuple[float, ...] = (-0.7,)
    drift: tuple[float, ...] = (0.0,)  # the expected return above the rate

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_within("theta", 1e-6, 9)
        self.require_within("kappa", 0.001, 1000)
        self.require_within("xi", 0.001, 10)
        self.require_within("rho", -1, 1)
        self.require_within("drift", -2, 2)

    @property
    def shock_size(self) -> int:
        return 2 * self.size

    @cached_property
    def long_run_variance(self) -> tuple[float, ...]:
        return tuple(theta / self.days_per_year for theta in self.by_asset("theta"))

    @cached_property
    def leverage(self) -> tuple[float, ...]:
        pairs = zip(self.by_asset("rho"), self.by_asset("xi"), strict=True)
        return tuple(rho * xi / self.days_per_year for rho, xi in pairs)

    def _daily(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """θ, κ, ξ and ρ for a variance and a clock in days."""
        kappa, xi = (self.each(name, like) / self.days_per_year for name in ("kappa", "xi"))
        return column(self.long_run_variance, like), kappa, xi, self.each("rho", like)

    def step(self, state: State, shocks: Tensor) -> State:
        (theta, kappa, xi, rho), today = self._daily(shocks), state.variance
        common, own = self.correlated(shocks[: self.size]), shocks[self.size :]
        apart, lost = (1 - rho * rho).sqrt(), -torch.expm1(-kappa)
        mean = today + (theta - today) * lost
        spread = xi * xi * lost / kappa * (today * (1 - lost) + theta * lost / 2)
        surprise = _surprise(mean, spread / mean.square(), rho * common + apart * own)
        diffusion = apart * today.sqrt() * (apart * common - rho * own) + rho / xi * surprise
        trend = self.rate + self.each("drift", own) / self.days_per_year - today / 2
        return State(
            state.spot * (trend + diffusion).exp(), (mean + surprise).clamp(min=LEAST_VARIANCE)
        )

    def observe(self, state: State, spot: Tensor) -> State:
        """Prices only hint at the variance. This is a steady-state linear filter for it."""
        (theta, kappa, xi, rho), today = self._daily(spot), state.variance
        trend = self.rate + self.each("drift", spot) / self.days_per_year - today / 2
        surprise = (spot / state.spot).log() - trend
        gain = (xi * ((1 - rho * rho) / (2 * today.maximum(theta / 4))).sqrt()).clamp(max=0.5)
        seen = today + gain * (surprise.square() - today) + rho * xi * surprise
        return State(spot, (seen + (theta - seen) * -torch.expm1(-kappa)).maximum(theta / 100))

    def risk_neutral(self) -> Self:
        return replace(self, drift=(0.0,))

    def _push(self, like: Tensor, stress: float) -> Tensor:
        """What a day of stressed shocks adds to √v: the part that the stock cannot hedge."""
        _, _, xi, rho = self._daily(like)
        return xi * (1 - rho * rho).sqrt() / 2 * max(stress - 1, 0) ** 0.5 * MEAN_ABSOLUTE_NORMAL

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        theta, kappa, _, _ = self._daily(variance)

        def memory(rate: Tensor) -> Tensor:
            return torch.expm1(-rate * days) / torch.expm1(-rate)

        total = (theta * (days - memory(kappa))).clamp(min=0) + variance * memory(kappa)
        if stress == 1:
            return total
        # √v gains g(t) = rise · (1 − e^(−κt/2)). By Cauchy-Schwarz the two parts add as deviations.
        push, later = self._push(variance, stress), (days - 1).clamp(min=0)
        extra = (
            push * (later * days * (2 * days - 1) / 6).clamp(min=0).sqrt() / (1 + kappa * days / 4)
        )
        return stress * (total.sqrt() + extra).square()

    @cached_property
    def adversary_hints(self) -> AdversaryHints:
        return _HestonHints(self)


class _HestonHints(AdversaryHints):
    market: Heston

    def variance_news(self, variance: Tensor, stress: float) -> Tensor:
        return (variance.sqrt() + self.market._push(variance, stress)).square() - variance

    def variance_shocks(self) -> Tensor:
        shocks = torch.zeros(self.market.shock_size, 1)
        shocks[self.market.size :] = 1
        return shocks


def _surprise(mean: Tensor, ratio: Tensor, normal: Tensor) -> Tensor:
    """The next variance less its mean. `ratio` is its variance over its squared mean."""
    inverse = 2 / ratio.clamp(1e-12, SWITCH)
    square = inverse - 1 + (inverse * (inverse - 1)).sqrt()
    quadratic = (2 * square.sqrt() * normal + normal.square() - 1) / (1 + square)
    alive = 2 / (ratio + 1)
    exponential = (alive / normal_cdf(-normal).clamp(min=1e-30)).log().relu() / alive - 1
    return mean * torch.where(ratio <= SWITCH, quadratic, exponential)
