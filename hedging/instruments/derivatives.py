"""Listed options and a variance swap, quoted by the market's own model."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from hedging.contracts.formulas import black
from hedging.core.errors import require, require_between, require_choice
from hedging.core.limits import MAX_DAYS
from hedging.core.tensors import column, normal_cdf
from hedging.instruments.base import Instrument, Quotes
from hedging.instruments.smiles import implied_deviation
from hedging.markets.base import Market, State

SWAP_NOTIONAL = 100.0


def _dates(paths: State) -> Tensor:
    return torch.arange(paths.shape[0], device=paths.spot.device)


@dataclass(frozen=True, kw_only=True)
class ListedOption(Instrument):
    """A European option that is listed anew every `days`, struck at `moneyness` times the spot.

    It trades at its price under the market's risk-neutral twin, unless the market has an implied
    variance of its own. Its delta is Black's, at the volatility that the price implies.
    """

    side: ClassVar[int]

    days: int = 21
    moneyness: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(f"hedges.{self.kind}.days", self.days, 1, MAX_DAYS)
        require_between(f"hedges.{self.kind}.moneyness", self.moneyness, 0.2, 5)

    @property
    def roll_days(self) -> int:
        return self.days

    def quoted_since(self, date: int) -> int | None:
        return date - date % self.days if type(self).quotes is ListedOption.quotes else None

    def strikes(self, paths: State) -> Tensor:
        """[N, days + 1, B]."""
        dates = _dates(paths)
        return self.moneyness * paths.spot[:, dates - dates % self.days]

    def deviation(self, market: Market, paths: State, moneyness: Tensor, left: Tensor) -> Tensor:
        return implied_deviation(market, paths, moneyness, left, self.days)

    def quotes(self, market: Market, paths: State) -> Quotes:
        dates, spot = _dates(paths), paths.spot
        age = dates % self.days
        strike, left = self.strikes(paths), (self.days - age).to(spot)[:, None]
        kept = torch.exp(-column(market.dividends or (0.0,), spot) * left)
        prepaid, discounted = spot * kept, strike * torch.exp(-market.rate * left)
        moneyness = (prepaid / discounted).log()
        deviation = self.deviation(market, paths, moneyness, left)
        price = black(self.side, prepaid, discounted, deviation).clamp(min=0)
        d1 = moneyness / deviation + deviation / 2
        exercised = (self.side * (spot - strike.roll(1, 1))).clamp(min=0)
        proceeds = torch.where(((age == 0) & (dates > 0))[:, None], exercised, price)
        return Quotes(price, proceeds, self.side * kept * normal_cdf(self.side * d1))


class ListedCall(ListedOption):
    """A call that rolls.

    Examples:
        >>> round(float(instruments.ListedCall(days=21).quotes(gbm, paths).price[0, 0]), 2)
        2.3
    """

    kind = "call"
    side = 1


class ListedPut(ListedOption):
    """A put that rolls.

    Examples:
        >>> round(float(instruments.ListedPut(days=21).quotes(gbm, paths).delta[0, 0]), 2)
        -0.49
    """

    kind = "put"
    side = -1


@dataclass(frozen=True, kw_only=True)
class VarianceSwap(Instrument):
    """The floating leg: at the contract's expiry it pays 100 times the variance summed until then.

    That is the squared log `returns`, or the model's own `variance`, which real prices do not show.

    Examples:
        >>> round(float(instruments.VarianceSwap().quotes(gbm, paths).price[0, 0]), 4)
        0.0476
    """

    kind = "variance_swap"
    per_share = False
    expires_with_the_contract = True

    accrues: str = "returns"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("hedges.variance_swap.accrues", self.accrues, ("returns", "variance"))

    def require_use(self, market: Market) -> None:
        rule = f"must be returns in {market.name}, whose own variance never moves"
        moves = self.accrues == "returns" or not market.constant_variance
        require(not market.prices_contracts, "hedges", "must be options on a surface", self.kind)
        require(moves, "hedges.variance_swap.accrues", rule, self.accrues)

    def quotes(self, market: Market, paths: State) -> Quotes:
        spot, left = paths.spot, _dates(paths).flip(0).to(paths.spot)[:, None]
        squares = (spot[:, 1:] / spot[:, :-1]).log().square()
        daily = squares if self.accrues == "returns" else paths.variance[:, :-1]
        accrued = torch.cat([torch.zeros_like(spot[:, :1]), daily.cumsum(1)], 1)
        total = accrued + market.expected_variance(paths, left)
        price = SWAP_NOTIONAL * total * torch.exp(-market.rate * left)
        return Quotes(price, price, torch.zeros_like(price))
