"""Heston-Nandi GARCH assets, joined by DCC correlations and a Student-t copula."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hedging.core.errors import require
from hedging.core.tensors import column
from hedging.markets.base import State
from hedging.markets.dcc import DccMarket

LOG2_E = math.log2(math.e)


@dataclass(frozen=True, kw_only=True)
class DccGarch(DccMarket):
    """For each asset, with z standard normal,

        log return = rate + λ h + √h z,        h′ = ω + β h + α (z − γ √h)².

    The defaults are the preset `heston_nandi`'s: one asset, with BAC's parameters.

    Examples:
        >>> market = markets.DccGarch()
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([1, 5])
    """

    kind = "dcc_garch"

    omega: tuple[float, ...] = (1.5791048799e-07,)
    alpha: tuple[float, ...] = (1.4140334837e-05,)
    beta: tuple[float, ...] = (0.8562905611,)
    gamma: tuple[float, ...] = (84.93676360,)
    risk_premium: tuple[float, ...] = (1.346817433,)  # λ

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_each("omega", "alpha", "beta", "gamma", "risk_premium")
        for name in ("omega", "alpha", "beta"):
            values = getattr(self, name)
            require(min(values) >= 0, f"market.{name}", "must not be negative", list(values))
        for i, asset in enumerate(self.assets):
            worst = max(self.persistence[i], self._neutral_persistence[i])
            key = f"market.beta + market.alpha * market.gamma^2 of {asset}"
            rule = "must be below 1 under both measures for the GARCH to be stationary"
            require(worst < 1, key, rule, f"{worst:.6g}")
            level = self.omega[i] + self.alpha[i]
            require(level > 0, f"market.omega + market.alpha of {asset}", "must be positive", level)

    def _persistence(self, gamma: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(b + a * g * g for a, b, g in zip(self.alpha, self.beta, gamma, strict=True))

    @cached_property
    def persistence(self) -> tuple[float, ...]:
        return self._persistence(self.gamma)

    @cached_property
    def _neutral_gamma(self) -> tuple[float, ...]:
        return tuple(g + p + 0.5 for g, p in zip(self.gamma, self.risk_premium, strict=True))

    @cached_property
    def _neutral_persistence(self) -> tuple[float, ...]:
        return self._persistence(self._neutral_gamma)

    @cached_property
    def long_run_variance(self) -> tuple[float, ...]:
        terms = zip(self.omega, self.alpha, self.persistence, strict=True)
        return tuple((omega + alpha) / (1 - kept) for omega, alpha, kept in terms)

    @cached_property
    def leverage(self) -> tuple[float, ...]:
        return tuple(-2 * a * g for a, g in zip(self.alpha, self._neutral_gamma, strict=True))

    def step(self, state: State, shocks: Tensor) -> State:
        z, q = self.joined(state, shocks)
        deviation = state.variance.rsqrt() * state.variance
        growth = torch.addcmul(deviation * z, column(self.risk_premium, z), state.variance)
        spot = growth.add_(self.rate).mul_(LOG2_E).exp2_().mul_(state.spot)
        return State(spot, self._next_variance(state.variance, deviation, z), q)

    def observe(self, state: State, spot: Tensor) -> State:
        deviation = state.variance.sqrt()
        drift = self.rate + column(self.risk_premium, spot) * state.variance
        z = ((spot / state.spot).log() - drift) / deviation
        q = self.observed_q(state.q, z)
        return State(spot, self._next_variance(state.variance, deviation, z), q)

    def _next_variance(self, variance: Tensor, deviation: Tensor, z: Tensor) -> Tensor:
        news = torch.addcmul(z, column(self.gamma, z), deviation, value=-1).square_()
        carried = torch.addcmul(column(self.omega, z), column(self.beta, z), variance)
        return torch.addcmul(carried, column(self.alpha, z), news).clamp_min_(1e-14)

    def squared_surprise(self, today: State, tomorrow: State) -> Tensor | None:
        if type(self).step is not DccGarch.step:  # a subclass's returns may not be normal
            return None
        returns = (self.with_dividends(tomorrow.spot) / today.spot).log()
        return (returns - self.rate + today.variance / 2).square() - today.variance

    def risk_neutral(self) -> "DccGarch":
        return replace(self, gamma=self._neutral_gamma, risk_premium=(-0.5,) * self.size)

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        # The gap is taken in double precision: persistence can be within rounding of one.
        gap = column(tuple(1 - kept for kept in self._neutral_persistence), variance)
        level = (column(self.omega, variance) + stress * column(self.alpha, variance)) / gap
        memory = -torch.expm1(days * torch.log1p(-gap.clamp(max=1 - 1e-7))) / gap
        to_come = (level * (days - memory)).clamp(min=0)
        return torch.addcmul(stress * to_come, stress * memory, variance)
