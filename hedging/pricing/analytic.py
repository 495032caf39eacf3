"""The basket taken as lognormal, and the pricer interface."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from hedging.contracts import Contract
from hedging.core.tensors import column
from hedging.markets import packed
from hedging.markets.base import Market, State
from hedging.markets.paths import countdown, over_dates

Days = int | Tensor  # a tensor broadcasts against the batch axes


def as_days(days_left: Days, like: Tensor) -> Tensor:
    return days_left if isinstance(days_left, Tensor) else like.new_full((), days_left)


@dataclass(frozen=True)
class Black:
    """Black's formula for a basket, a discounted strike and a deviation to expiry, all [...]."""

    contract: Contract
    basket: Tensor
    strike: Tensor
    deviation: Tensor

    @cached_property
    def moneyness(self) -> Tensor:
        """Log basket over discounted strike, in deviations."""
        return (self.basket / self.strike).log() / self.deviation

    @cached_property
    def d1(self) -> Tensor:
        return torch.add(self.moneyness, self.deviation, alpha=0.5)

    @property
    def value(self) -> Tensor:
        return self.contract.value(self.basket, self.strike, self.d1, self.d1 - self.deviation)

    @property
    def delta(self) -> Tensor:
        return self.contract.delta(self.d1)

    @property
    def vega(self) -> Tensor:
        """∂value / ∂log deviation."""
        return self.basket * self.deviation * self.contract.delta_slope(self.d1)

    @property
    def intrinsic(self) -> Tensor:
        """The value with next to no deviation left."""
        return self.widen(self.deviation.new_full((), -10)).value

    def detach(self) -> "Black":
        return Black(self.contract, self.basket.detach(), self.strike, self.deviation.detach())

    def widen(self, log_factor: Tensor) -> "Black":
        return Black(self.contract, self.basket, self.strike, self.deviation * log_factor.exp())


class Lognormal:
    """A state seen as one lognormal basket, each asset with its expected variance to expiry.

    `stress` inflates every shock's variance, and `gross_up` the basket.
    """

    def __init__(
        self,
        market: Market,
        contract: Contract,
        state: State,
        days_left: Days,
        stress: float = 1.0,
        gross_up: float = 1.0,
    ) -> None:
        self.market, self.contract, self.state, self.stress = market, contract, state, stress
        self.days = as_days(days_left, state.spot)
        self.shares = column(contract.basket_weights, state.spot)  # that grow into one basket
        if market.dividends:
            self.shares = self.shares * torch.exp(-column(market.dividends, state.spot) * self.days)
        holdings = self.shares * state.spot
        basket = holdings.sum(0)
        self.mix = holdings / basket  # [N, ...], each asset's share of the basket
        total = market.variance_sum(state.variance, self.days, stress)
        self.asset_deviation = total * total.rsqrt()
        self.exposure = self.mix * self.asset_deviation
        self.covariance = self.exposure.detach()  # correlation · exposure
        deviation = self.exposure[0]
        if market.size > 1:
            scale = packed.diagonal(state.q).rsqrt()
            self.covariance = scale * packed.multiply(state.q, scale * self.exposure)
            variance = (self.exposure * self.covariance).sum(0)
            if variance.requires_grad:  # one factor of the quadratic form carried no gradient
                variance = 2 * variance - variance.detach()
            deviation = variance.clamp(min=1e-14).sqrt()
        strike = contract.strike * torch.exp(-market.rate * self.days)
        self.black = Black(contract, basket * gross_up, strike, deviation)

    def variance_sensitivity(self) -> Tensor:
        """∂value / ∂(each asset's variance today): [N, ...]."""
        one = column((1.0,) * self.market.size, self.mix)
        slope = self.market.variance_sum(one, self.days, self.stress)
        slope = slope - self.market.variance_sum(0 * one, self.days, self.stress)
        outer = self.black.vega / (2 * self.black.deviation.square())
        return outer * self.covariance * self.mix / self.asset_deviation * slope


def at_moneyness(lognormal: Lognormal, moneyness: Tensor) -> State:
    """The same states, their spots scaled together to the given moneyness [...]."""
    black, state = lognormal.black, lognormal.state
    factor = torch.exp((moneyness * black.deviation).clamp(-30, 30)) * black.strike / black.basket
    return state.replace(spot=state.spot * factor)


class Pricer(nn.Module):
    """Values the option. This one is the lognormal approximation; surrogates improve on it."""

    def __init__(self, market: Market, contract: Contract, stress: float = 1.0) -> None:
        super().__init__()
        self.market, self.contract, self.stress = market, contract, stress

    def forward(self, state: State, days_left: Days) -> Tensor:
        """The value [...] with at least one day left."""
        return Lognormal(self.market, self.contract, state, days_left, self.stress).black.value

    def along(self, paths: State) -> Tensor:
        """The values [T + 1, B] on paths that end at expiry, the payoff last."""
        days = countdown(paths.shape[0] - 1, paths.spot.device)
        values = over_dates(self.market, paths, lambda dates: self(paths[dates], days[dates]))
        return torch.cat([values, self.contract.settle(paths.spot, self.market.rate)[None]])
