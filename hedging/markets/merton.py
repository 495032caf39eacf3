"""Merton's jump diffusion."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hedging.core.errors import require_between
from hedging.core.tensors import column
from hedging.markets.base import State
from hedging.markets.correlated import CorrelatedMarket
from hedging.markets.quantiles import NORMALS, Quantiles

MOST_JUMPS = 12  # in one day


def _jump_chances(intensity: float) -> np.ndarray:
    counts = np.arange(MOST_JUMPS + 1)
    return np.asarray(np.exp(-intensity) * intensity**counts / special.factorial(counts))


def _return_quantiles(variance: float, intensity: float, mean: float, spread: float) -> np.ndarray:
    """Of a day's diffusion and jumps together, at `NORMALS`."""
    counts, chances = np.arange(MOST_JUMPS + 1), _jump_chances(intensity)
    means, deviations = counts * mean, np.sqrt(variance + counts * spread**2)
    points = np.unique((means + deviations * np.linspace(-9, 9, 2001)[:, None])[:, chances > 1e-16])
    distance = (points[:, None] - means) / deviations
    below, above = special.ndtr(distance) @ chances, special.ndtr(-distance) @ chances
    normals = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    return np.asarray(np.interp(NORMALS, normals.clip(-40, 40), points))


@dataclass(frozen=True, kw_only=True)
class Merton(CorrelatedMarket):
    """Each asset diffuses, and its logarithm jumps by normal amounts at Poisson times.

    A Gaussian copula joins the assets' daily returns, so large falls tend to come together. Jumps
    earn no premium of their own. All figures are annual.

    Examples:
        >>> market = markets.Merton(jump_intensity=1)
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([1, 5])
    """

    kind = "merton"

    name: str = "merton"
    volatility: tuple[float, ...] = (0.15,)  # of the diffusion
    drift: tuple[float, ...] = (0.0,)  # the expected return above the rate
    jump_intensity: tuple[float, ...] = (0.25,)
    jump_mean: tuple[float, ...] = (-0.1,)
    jump_deviation: tuple[float, ...] = (0.1,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_within("volatility", 0.001, 3)
        self.require_within("drift", -2, 2)
        self.require_within("jump_intensity", 0, self.days_per_year)
        self.require_within("jump_mean", -2, 2)
        self.require_within("jump_deviation", 0, 1)

    @cached_property
    def _days(self) -> list[tuple[float, float, float, float]]:
        """Each asset's daily variance and intensity, and its jumps' mean and deviation."""
        names = ("volatility", "jump_intensity", "jump_mean", "jump_deviation")
        rows, year = zip(*map(self.by_asset, names), strict=True), self.days_per_year
        return [(volatility**2 / year, jumps / year, *size) for volatility, jumps, *size in rows]

    @cached_property
    def _trend(self) -> tuple[float, ...]:
        """What the log return needs, beside the shocks, for the right expected growth."""
        return tuple(
            self.rate + drift / self.days_per_year - h / 2 - jumps * math.expm1(m + s * s / 2)
            for drift, (h, jumps, m, s) in zip(self.by_asset("drift"), self._days, strict=True)
        )

    @cached_property
    def _returns(self) -> Quantiles:
        return Quantiles(np.stack([_return_quantiles(*day) for day in self._days]))

    @cached_property
    def long_run_variance(self) -> tuple[float, ...]:
        return tuple(h + jumps * (m * m + s * s) for h, jumps, m, s in self._days)

    def step(self, state: State, shocks: Tensor) -> State:
        returns = self._returns(self.correlated(shocks)) + column(self._trend, shocks)
        return State(state.spot * returns.exp())

    def risk_neutral(self) -> Self:
        return replace(self, drift=(0.0,))


@dataclass(frozen=True, kw_only=True)
class MertonWithImpliedVolatility(Merton):
    """Merton's assets, whose listed options trade at a volatility that moves by itself.

    Its logarithm x changes daily by reversion · (log level − x) + noise · Z, where Z is correlated
    with the asset's diffusion. Here only the diffusions are correlated across assets.
    """

    kind = "merton_implied"

    implied_level: float = 0.15
    implied_reversion: float = 0.15
    implied_noise: float = 0.06
    implied_correlation: float = -0.6

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("market.implied_level", self.implied_level, 0.001, 3)
        require_between("market.implied_reversion", self.implied_reversion, 0, 1)
        require_between("market.implied_noise", self.implied_noise, 0, 1)
        require_between("market.implied_correlation", self.implied_correlation, -1, 1)

    @property
    def shock_size(self) -> int:
        return 4 * self.size

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        state = super().start(count, device)
        return state.replace(implied=torch.full_like(state.spot, self._usual))

    @property
    def _usual(self) -> float:
        return self.implied_level**2 / self.days_per_year

    @cached_property
    def _jump_thresholds(self) -> list[tuple[float, ...]]:
        """A normal below the kth of these means at least k jumps."""
        tails = [_jump_chances(day[1])[:0:-1].cumsum()[::-1] for day in self._days]
        levels = special.ndtri(np.array(tails)).T
        return [tuple(row.tolist()) for row in levels if row.max() > -6]

    def step(self, state: State, shocks: Tensor) -> State:
        diffusion, arrival, size, own = shocks.chunk(4)
        diffusion, jumps = self.correlated(diffusion), torch.zeros_like(size)
        for threshold in self._jump_thresholds:
            jumps = jumps + (arrival < column(threshold, size))
        returns = self.each("volatility", size) / math.sqrt(self.days_per_year) * diffusion
        returns = returns + jumps * self.each("jump_mean", size) + column(self._trend, size)
        returns = returns + jumps.sqrt() * self.each("jump_deviation", size) * size
        rho = self.implied_correlation
        news = 2 * self.implied_noise * (rho * diffusion + math.sqrt(1 - rho * rho) * own)
        gap = (1 - self.implied_reversion) * (state.implied / self._usual).log()
        return State(state.spot * returns.exp(), implied=self._usual * (gap + news).exp())
