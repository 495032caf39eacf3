"""What every hedging instrument provides, and the plainest one."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.settings import Settings
from hedging.markets.base import Market, State


class Quotes(NamedTuple):
    """One unit on each asset, on each date, from the past alone: [N, days + 1, B] each.

    Examples:
        >>> instruments.Stock().quotes(gbm, paths).price.flatten()
        tensor([100., 110.,  95., 104.])
    """

    price: Tensor  # at which it trades today
    proceeds: Tensor  # what yesterday's unit is worth today, with any cash that it paid
    delta: Tensor  # in shares of its asset


@dataclass(frozen=True, kw_only=True)
class Instrument(Settings):
    """Each setting is one number, or one for each asset.

    Trading x units at the price P costs P · (cost · |x| + quadratic_cost · x²).

    Examples:
        >>> class Half(instruments.Instrument):
        ...     def quotes(self, market, paths):
        ...         return instruments.Quotes(paths.spot / 2, paths.spot / 2, 0 * paths.spot + 0.5)
        >>> hedging.check(Half)
    """

    # Whether one unit is on one share, as an option is, and not on a sum of money, as a swap is.
    per_share: ClassVar[bool] = True
    # Whether it earns just the interest rate under the risk-neutral twin. `check` holds it to that.
    fair: ClassVar[bool] = True
    # Whether it is settled in cash at the contract's expiry, and so needs no closing trade.
    expires_with_the_contract: ClassVar[bool] = False

    cost: tuple[float, ...] | None = None  # None: the run's transaction_cost
    quadratic_cost: tuple[float, ...] = (0.0,)
    min_position: tuple[float, ...] | None = None
    max_position: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        key = f"hedges.{self.kind}"
        for cost in self.cost or ():
            require_between(f"{key}.cost (0.001 for 0.1%)", cost, 0, 0.5)
        for cost in self.quadratic_cost:
            require_between(f"{key}.quadratic_cost", cost, 0, 1000)
        for low in self.min_position or ():
            require(low <= 0, f"{key}.min_position", "must allow holding none", low)
        for high in self.max_position or ():
            require(high >= 0, f"{key}.max_position", "must allow holding none", high)

    @abstractmethod
    def quotes(self, market: Market, paths: State) -> Quotes: ...

    def quoted_since(self, date: int) -> int | None:
        """The date from which a piece of a path must run to give the quotes from `date` on.

        None if they need the contract's whole life.
        """
        return None

    def require_use(self, market: Market) -> None:
        """Refuse a market in which it can hedge nothing."""

    @property
    def roll_days(self) -> int | None:
        """Every so many days it is settled in cash, and a new one is listed."""
        return None

    def by_asset(self, name: str, size: int, otherwise: float) -> tuple[float, ...]:
        values = getattr(self, name) or (otherwise,)
        rule = f"must hold one number, or one for each of the {size} assets"
        require(len(values) in (1, size), f"hedges.{self.kind}.{name}", rule, list(values))
        return tuple(values * (size // len(values)))


class Stock(Instrument):
    """A share of each asset, with its dividends.

    Examples:
        >>> stock = instruments.Stock(max_position=0.25)
        >>> limited = fit("gbm", contracts.Call(days=3), hedges=[stock])
        >>> float(limited.replay(spots[..., 0].T).max())
        0.25
    """

    kind = "stock"

    def quoted_since(self, date: int) -> int | None:
        return date if type(self).quotes is Stock.quotes else None

    def quotes(self, market: Market, paths: State) -> Quotes:
        spot = paths.spot
        return Quotes(spot, market.with_dividends(spot), spot.new_ones(()).expand_as(spot))
