"""One asset in geometric Brownian motion: the market of Black and Scholes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.settings import optional
from hedging.markets.base import Market, State


@dataclass(frozen=True, kw_only=True)
class Gbm(Market):
    """One asset with constant volatility. Its expected return is the rate plus `drift`.

    Examples:
        >>> market = markets.Gbm(volatility=0.3)
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([1, 5])
    """

    kind = "gbm"

    name: str = "gbm"
    volatility: float = 0.2  # annual
    drift: float = optional(0.0)  # annual, above the rate

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.size == 1, "market.assets", "must name one asset", list(self.assets))
        require_between("market.volatility (annual, 0.2 for 20%)", self.volatility, 0.001, 3)
        require_between("market.drift (annual, 0.05 for 5%)", self.drift, -2, 2)

    @property
    def lognormal(self) -> bool:
        return True

    @property
    def long_run_variance(self) -> tuple[float, ...]:
        return (self.volatility**2 / self.days_per_year,)

    def step(self, state: State, shocks: Tensor) -> State:
        mean = self.rate + self.drift / self.days_per_year
        growth = mean - state.variance / 2 + state.variance.sqrt() * shocks
        return self.observe(state, state.spot * torch.exp(growth))

    def observe(self, state: State, spot: Tensor) -> State:
        return State(spot, state.variance.expand_as(spot), state.q.expand_as(spot))

    def risk_neutral(self) -> "Gbm":
        return replace(self, drift=0.0)
