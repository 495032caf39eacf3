"""One asset in geometric Brownian motion, with no risk premium."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.errors import require, require_between
from hedging.markets.base import DAYS_PER_YEAR, Market, State


@dataclass(frozen=True)
class Gbm(Market):
    kind = "gbm"

    volatility: float  # annual

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.size == 1, "market.assets", "must name one asset", list(self.assets))
        require_between("market.volatility (annual, 0.2 for 20%)", self.volatility, 0.001, 3)

    @property
    def lognormal(self) -> bool:
        return True

    @property
    def long_run_variance(self) -> tuple[float, ...]:
        return (self.volatility**2 / DAYS_PER_YEAR,)

    @property
    def long_run_q(self) -> tuple[float, ...]:
        return (1.0,)

    @property
    def leverage(self) -> tuple[float, ...]:
        return (0.0,)

    def step(self, state: State, shocks: Tensor) -> State:
        growth = self.rate - state.variance / 2 + state.variance.sqrt() * shocks
        return self.observe(state, state.spot * torch.exp(growth))

    def observe(self, state: State, spot: Tensor) -> State:
        return State(spot, state.variance.expand_as(spot), state.q.expand_as(spot))

    def risk_neutral(self) -> "Gbm":
        return self

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        return stress * variance * days
