"""Calls and puts at a market's own implied volatilities."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hedging.contracts import Call, Derivative, European, Put
from hedging.contracts.formulas import black
from hedging.core.errors import InputError
from hedging.core.tensors import Days, as_days, normal_cdf, normal_pdf
from hedging.markets.base import Market, State
from hedging.pricing.analytic import Pricer

SKEW_STEP = 0.05  # in deviations, for the smile's slope


class Greeks(NamedTuple):
    """[1, ...] each."""

    value: Tensor
    delta: Tensor  # Black's, at the option's own implied volatility
    gamma: Tensor
    vega: Tensor  # in the daily deviation
    smile: Tensor  # what the minimum-variance delta adds


def option_greeks(
    market: Market, state: State, side: int, strike: Tensor | float, days: Tensor
) -> Greeks:
    """Of an option on one share. The spot moves its volatility along the smile's slope."""
    spot, kept = state.spot, torch.exp(-sum(market.dividends) * days)
    prepaid, discounted = spot * kept, strike * torch.exp(-market.rate * days)
    moneyness = (prepaid / discounted).log()

    def daily(x: Tensor) -> Tensor:
        variance = market.implied_variance(state, x, days)
        assert variance is not None
        return variance.sqrt()

    deviation = daily(moneyness) * days.sqrt()
    d1, step = moneyness / deviation + deviation / 2, SKEW_STEP * deviation
    slope = (daily(moneyness + step) - daily(moneyness - step)) / (2 * step)
    vega = prepaid * normal_pdf(d1) * days.sqrt()
    gamma = kept * normal_pdf(d1) / (spot * deviation)
    value = black(side, prepaid, discounted, deviation)
    return Greeks(value, side * kept * normal_cdf(side * d1), gamma, vega, -vega * slope / spot)


def vanilla_legs(contract: Derivative) -> list[tuple[float, European]] | None:
    """The calls and puts that one contract is made of, with their quantities, if that is all."""
    if type(contract) in (Call, Put):
        return [(1.0, contract)]  # type: ignore[list-item]
    legs = getattr(contract, "legs", ())
    return (
        [(x.quantity, x) for x in legs]
        if legs and all(type(x) in (Call, Put) for x in legs)
        else None
    )


def on_the_surface(market: Market, contract: Derivative) -> bool:
    return market.prices_contracts and vanilla_legs(contract) is not None


def contract_greeks(market: Market, contract: Derivative, state: State, days_left: Days) -> Greeks:
    """Of one contract that is `on_the_surface`. A leg that has expired counts for nothing."""
    parts = []
    for quantity, leg in vanilla_legs(contract) or ():
        days, (shares,) = (
            as_days(days_left, state.spot) - (contract.days - leg.days),
            leg.basket_weights,
        )
        found = option_greeks(market, state, leg.side, leg.strike / shares, days.clamp(min=1))
        parts.append([x * (quantity * shares * (days > 0)) for x in found])
    return Greeks(*(sum(rest, first) for first, *rest in zip(*parts, strict=True)))


class QuotedPricer(Pricer):
    def forward(self, state: State, days_left: Days) -> Tensor:
        return contract_greeks(self.market, self.contract, state, days_left).value[0]


class GivenPricer(Pricer):
    def __init__(self, market: Market, contract: Any, premium: float) -> None:
        super().__init__(market, contract)
        self.premium = premium

    def forward(self, state: State, days_left: Days) -> Tensor:
        if isinstance(days_left, Tensor) or days_left != self.contract.days:
            raise InputError("a premium that was given says nothing of the value on a later day")
        return torch.full_like(state.spot[0], self.premium)
