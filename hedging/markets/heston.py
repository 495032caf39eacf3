"""Heston's stochastic volatility."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from hedging.core.tensors import Rng, column, normal_cdf
from hedging.markets.base import State
from hedging.markets.correlated import CorrelatedMarket
from hedging.markets.hints import AdversaryHints

SWITCH = 1.5  # Andersen's: beyond this variance over squared mean, the law has an atom at zero
FASTEST_STEP, MOST_SUBSTEPS = 0.25, 32  # in κ dt, and in ξ² dt / θ
LEAST_VARIANCE = 1e-12
MEAN_ABSOLUTE_NORMAL = 0.8


@dataclass(frozen=True, kw_only=True)
class Heston(CorrelatedMarket):
    """dv = κ(θ − v) dt + ξ √v dW, with W correlated ρ to the asset. All figures are annual.

    v starts at θ, and moves by Andersen's quadratic-exponential scheme, in several steps a day
    where it is fast. The state's variance is the mean of its integral over the coming day. It earns
    no premium of its own. `correlation` is that of the assets.

    Examples:
        >>> market = markets.Heston(assets=["a", "b"], xi=0.5)
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([2, 5])
    """

    kind = "heston"
    revision = 1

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
        return 2 * self.size * self.substeps

    @cached_property
    def substeps(self) -> int:
        rows = zip(*map(self.by_asset, ("kappa", "xi", "theta")), strict=True)
        pace = max(max(kappa, xi * xi / theta) for kappa, xi, theta in rows) / self.days_per_year
        return min(math.ceil(pace / FASTEST_STEP), MOST_SUBSTEPS)

    @cached_property
    def _bridge(self) -> list[tuple[float, ...]]:
        """An orthogonal matrix, by rows, that spreads the first shock evenly over the substeps."""
        return [tuple(row) for row in linalg.helmert(self.substeps, full=True).T.tolist()]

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
        theta, kappa, _, _ = self._daily(shocks)
        share = -torch.expm1(-kappa) / kappa  # of today's gap to θ, in the day's mean
        v, growth = (theta + (state.variance - theta) / share).clamp(min=0), torch.zeros_like(theta)
        normals = shocks.unflatten(0, (self.substeps, -1))
        for row in self._bridge:
            own = (column(row, normals) * normals).sum(0) if self.substeps > 1 else shocks
            v, move = self._substep(v, own)
            growth = growth + move
        trend = self.rate + self.each("drift", shocks) / self.days_per_year
        variance = (theta + (v - theta) * share).clamp(min=LEAST_VARIANCE)
        return State(state.spot * (trend + growth).exp(), variance)

    @cached_property
    def _moments(self) -> list[tuple[float, ...]]:
        """A substep's constants by asset, in double precision: for small κ they nearly cancel."""
        theta = np.array(self.long_run_variance)
        kappa, xi = (np.array(self.by_asset(x)) / self.days_per_year for x in ("kappa", "xi"))
        dt = 1 / self.substeps
        kept, lost = np.exp(-kappa * dt), -np.expm1(-kappa * dt)
        lines = [
            (theta * lost, kept),  # the next v's mean
            (xi**2 * lost**2 / kappa * theta / 2, xi**2 * lost / kappa * kept),  # its variance
            (theta * (dt - lost / kappa), lost / kappa),  # the mean of ∫ v dt
            (xi * theta * (lost / kappa - dt * kept), xi * dt * kept),  # Cov(∫ √v dW, next v)
        ]
        rows = [x for line in lines for x in line] + [np.tanh(kappa * dt / 2) / kappa]
        return [tuple(row.tolist()) for row in rows]

    def _substep(self, v: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """The next v, and the log return without its trend.

        ∫ √v dW is regressed on the next v. What that leaves of its variance joins the asset's own.
        """
        *lines, response = (column(row, shocks) for row in self._moments)
        mean, spread, total, joint = (
            torch.addcmul(level, slope, v)
            for level, slope in zip(lines[::2], lines[1::2], strict=True)
        )
        common, own, rho = (
            self.correlated(shocks[: self.size]),
            shocks[self.size :],
            self.each("rho", shocks),
        )
        apart, loading = (1 - rho * rho).sqrt(), rho * joint / spread
        surprise = _surprise(mean, spread / mean.square(), rho * common + apart * own)
        integral = torch.addcmul(total, response, surprise).clamp(min=0)
        rest = (integral * (1 - rho * loading * joint / total)).clamp(min=0).sqrt()
        move = loading * surprise + rest * (apart * common - rho * own) - integral / 2
        return (mean + surprise).clamp(min=0), move

    def perturbed_start(self, count: int, rng: Rng) -> State:
        """It is v that is perturbed, and the day's mean follows."""
        start = super().perturbed_start(count, rng)
        theta, kappa, _, _ = self._daily(start.variance)
        share = -torch.expm1(-kappa) / kappa
        return start.replace(variance=theta + (start.variance - theta) * share)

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
        shocks[self.market.size : 2 * self.market.size] = 1
        return shocks


def _surprise(mean: Tensor, ratio: Tensor, normal: Tensor) -> Tensor:
    """The next variance less its mean. `ratio` is its variance over its squared mean."""
    inverse = 2 / ratio.clamp(1e-12, SWITCH)
    square = inverse - 1 + (inverse * (inverse - 1)).sqrt()
    quadratic = (2 * square.sqrt() * normal + normal.square() - 1) / (1 + square)
    alive = 2 / (ratio + 1)
    exponential = (alive / normal_cdf(-normal).clamp(min=1e-30)).log().relu() / alive - 1
    return mean * torch.where(ratio <= SWITCH, quadratic, exponential)
