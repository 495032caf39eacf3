"""Rough Bergomi, made Markov by a sum of exponentials. It uses the public interface alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.limits import MAX_DAYS
from hedging.core.tensors import column
from hedging.markets.base import Market, State

SPEEDS = np.geomspace(1e-4, 1.5, 8)  # of the factors, daily
# Days ahead at which the expected variance is exact. Between them it is interpolated.
HORIZONS = np.unique(np.geomspace(1, MAX_DAYS, 26).round().astype(int))
CEILING = 0.25  # on a day's variance


@dataclass(frozen=True, kw_only=True)
class RoughBergomi(Market):
    """One asset with v(t) = ξ exp(η Y(t) − η² Var Y(t) / 2), for Y(t) = √(2H) ∫ (t − s)^(H − ½)
    dW(s).

    W is correlated ρ to the asset, and v is held within each day. The last day's part of Y is
    exact, and the older days' is a sum of factors that each decay at their own speed. All figures
    are annual.

    Examples:
        >>> market = markets.RoughBergomi(hurst=0.07)
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([1, 5])
    """

    kind = "rough_bergomi"

    name: str = "rough_bergomi"
    hurst: float = 0.1
    xi: float = 0.235**2  # the flat forward variance
    eta: float = 1.9
    rho: float = -0.7
    drift: float = 0.0  # the expected return above the rate

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.size == 1, "market.assets", "must name one asset", list(self.assets))
        require_between("market.hurst", self.hurst, 0.01, 0.5)
        require_between("market.xi", self.xi, 1e-6, 9)
        require_between("market.eta", self.eta, 0.001, 5)
        require_between("market.rho", self.rho, -1, 1)
        require_between("market.drift", self.drift, -2, 2)

    @property
    def shock_size(self) -> int:
        return 3  # the asset's, the rest of W's, and the last day's shape

    @property
    def long_run_variance(self) -> tuple[float, ...]:
        return (self.xi / self.days_per_year,)

    @property
    def leverage(self) -> tuple[float, ...]:
        return (self.rho * self._kernel(1) * math.sqrt(self.long_run_variance[0]),)

    @property
    def variance_ceiling(self) -> float:
        return CEILING

    @property
    def _unit(self) -> float:
        """The deviation of η Y after one day."""
        return float(self.eta * self.days_per_year**-self.hurst)

    def _kernel(self, lags: Any) -> Any:
        """The weight in η Y of the normal that drove W so many days ago, from 1."""
        power = self.hurst + 0.5
        return self._unit * math.sqrt(2 * self.hurst) * (lags**power - (lags - 1) ** power) / power

    @cached_property
    def _loadings(self) -> np.ndarray:
        """[MAX_DAYS, K]: each factor's weight in η Y, from tomorrow on."""
        decay = np.exp(-SPEEDS * np.arange(MAX_DAYS)[:, None])
        lags = np.arange(2.0, MAX_DAYS + 2)
        scale = 1 / (self._kernel(lags) * np.sqrt(lags))
        weights, _ = optimize.nnls(decay * scale[:, None], 1 / np.sqrt(lags), maxiter=1000)
        return decay * weights

    @cached_property
    def _spread(self) -> tuple[float, ...]:
        """Var η Y on each day from the start."""
        older = np.square(self._loadings.sum(1))
        return (0.0, *(self._unit**2 + np.r_[0, older.cumsum()]).tolist())

    def _spread_at(self, age: Tensor) -> Tensor:
        table = column(self._spread, age.flatten()[:1])
        return table[age.long().clamp(0, len(table) - 1)]

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        state = super().start(count, device)
        return state.replace(
            factors=state.spot.new_zeros(len(SPEEDS), count), age=torch.zeros_like(state.spot)
        )

    def step(self, state: State, shocks: Tensor) -> State:
        asset, own, shape = shocks.split(1)
        driver, last = (self.rho * asset + math.sqrt(1 - self.rho**2) * own, self._kernel(1))
        older = (column(tuple(self._loadings[0].tolist()), state.factors) * state.factors).sum(0)
        y = older + last * driver + math.sqrt(max(self._unit**2 - last**2, 0)) * shape
        age = (state.age + 1).expand_as(y)
        growth = self.rate + self.drift / self.days_per_year - state.variance / 2
        return State(
            state.spot * (growth + state.variance.sqrt() * asset).exp(),
            (self.long_run_variance[0] * (y - self._spread_at(age) / 2).exp()).clamp(
                1e-14, CEILING
            ),
            factors=column(tuple(np.exp(-SPEEDS).tolist()), state.factors) * state.factors + driver,
            age=age,
        )

    def risk_neutral(self) -> Self:
        return replace(self, drift=0.0)

    @cached_property
    def _sums(self) -> Tensor:
        """[horizons, days + 1]: each horizon's weight in the sum over the days after today."""
        ahead = np.arange(1, MAX_DAYS)
        hats = np.stack([np.interp(ahead, HORIZONS, row) for row in np.eye(len(HORIZONS))])
        return torch.tensor(np.c_[np.zeros((len(hats), 2)), hats.cumsum(1)])

    def _summed(self, variance: Tensor, days: Tensor, log_level: Callable[[int], Tensor]) -> Tensor:
        """`log_level` gives the logarithm of the expected variance over ξ, so many days ahead."""
        weights = self._sums.to(variance)[:, days.long().clamp(0, MAX_DAYS)]
        total, needed = (
            variance * days.clamp(max=1),
            np.searchsorted(HORIZONS, float(days.max())) + 1,
        )
        for ahead, weight in zip(HORIZONS[:needed].tolist(), weights, strict=False):
            total = torch.addcmul(
                total, weight, log_level(ahead).exp(), value=self.long_run_variance[0]
            )
        return total

    def expected_variance(self, state: State, days: Tensor) -> Tensor:
        factors, age = state.factors.contiguous(), state.age.long().contiguous()
        spread = column(self._spread, state.age.flatten()[:1])

        def log_level(ahead: int) -> Tensor:
            known = (spread[ahead:] - spread[ahead]) / 2  # what the factors so far add to Var η Y
            loadings = factors.new_tensor(self._loadings[ahead - 1])
            return torch.tensordot(loadings, factors, 1) - known[age.clamp(max=len(known) - 1)]

        return self._summed(state.variance, days, log_level)

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        """Roughly, from today's variance alone: its news fades as the kernel does."""
        level = (variance / self.long_run_variance[0]).log() / self._kernel(1)
        return stress * self._summed(variance, days, lambda ahead: self._kernel(ahead + 1) * level)
