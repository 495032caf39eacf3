"""States as a desk's formulas see them: lognormal from here to expiry."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hedging.core.tensors import Days, as_days, column
from hedging.markets import Market, State, packed

if TYPE_CHECKING:
    from hedging.contracts.european import Black

LEAST_VARIANCE = 1e-14


@dataclass(init=False, eq=False)
class Outlook:
    """A batch of states, each asset with its expected variance to expiry.

    Examples:
        >>> call, state = contracts.Call(weights=[1]), gbm.initial_state(1)
        >>> round(float(contracts.Outlook.of(gbm, call, state, 252).deviation), 3)
        0.2
    """

    spot: Tensor  # [N, ...]
    daily_variance: Tensor  # [N, ...], the mean to expiry
    correlation: Tensor  # [N, N, ...]
    days: Tensor  # left, broadcasting against [...]
    rate: float
    dividends: Tensor  # [N, 1, ...], daily

    if TYPE_CHECKING:  # what `of` made it from
        market: Market
        contract: Any
        state: State
        stress: float
        gross_up: float
        total_variance: Tensor

    def __init__(
        self,
        spot: Tensor,
        daily_variance: Tensor,
        correlation: Tensor,
        days: Tensor,
        rate: float,
        dividends: Tensor,
    ) -> None:
        """`correlation` may also be a state's packed Q, which is far smaller."""
        self.spot, self.daily_variance, self.days = spot, daily_variance, days
        self.rate, self.dividends = rate, dividends
        self.q = packed.pack(correlation) if correlation.dim() > spot.dim() else correlation

    @staticmethod
    def of(
        market: Market,
        contract: Any,
        state: State,
        days_left: Days,
        stress: float = 1.0,
        gross_up: float = 1.0,
    ) -> "Outlook":
        """For a contract's basket. `stress` inflates each variance, `gross_up` the basket."""
        days, spot = as_days(days_left, state.spot), state.spot
        total = market.variance_sum(state.variance, days, stress)
        dividends = column(market.dividends or (0.0,), spot)
        outlook = Outlook(spot, total / days, state.q, days, market.rate, dividends)
        outlook.market, outlook.contract, outlook.state = market, contract, state
        outlook.stress, outlook.gross_up, outlook.total_variance = stress, gross_up, total
        return outlook

    def until(self, days: Tensor) -> "Outlook":
        """The same, for another day than expiry."""
        return Outlook(self.spot, self.daily_variance, self.q, days, self.rate, self.dividends)

    if not TYPE_CHECKING:

        @cached_property
        def correlation(self) -> Tensor:
            scale = packed.diagonal(self.q).rsqrt()
            return packed.unpack(self.q) * scale * scale[:, None]

    @property
    def discount(self) -> Tensor:
        return torch.exp(-self.rate * self.days)

    @property
    def forward(self) -> Tensor:
        """[N, ...]."""
        return self.spot * torch.exp((self.rate - self.dividends) * self.days)

    def basket(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The spot, daily drift and daily variance [...] of the basket with weights [N, 1, ...]."""
        holdings = weights * self.spot
        spot = holdings.sum(0)
        mix = (holdings / spot).detach()
        exposure = mix * self.daily_variance.sqrt()
        variance = _variance(exposure, self._correlated(exposure))
        return spot, self.rate - (mix * self.dividends).sum(0), variance

    def _correlated(self, exposure: Tensor) -> Tensor:
        """correlation · exposure [N, ...], without a gradient."""
        if len(exposure) == 1:
            return exposure.detach()
        scale = packed.diagonal(self.q).rsqrt()
        return scale * packed.multiply(self.q, scale * exposure)

    # The rest is about the contract's own basket, as it will stand at expiry.

    @cached_property
    def shares(self) -> Tensor:
        """Those [N, ...] that grow into one basket, with dividends reinvested."""
        weights = column(self.contract.basket_weights, self.spot)
        return (
            weights * torch.exp(-self.dividends * self.days) if self.market.dividends else weights
        )

    @cached_property
    def _holdings(self) -> tuple[Tensor, Tensor]:
        holdings = self.shares * self.spot
        return holdings, holdings.sum(0)

    @cached_property
    def mix(self) -> Tensor:
        """Each asset's share [N, ...] of the basket."""
        return torch.div(*self._holdings)

    @cached_property
    def asset_deviation(self) -> Tensor:
        return self.total_variance * self.total_variance.rsqrt()

    @cached_property
    def exposure(self) -> Tensor:
        return self.mix * self.asset_deviation

    @cached_property
    def _covariance(self) -> Tensor:
        return self._correlated(self.exposure)

    @cached_property
    def deviation(self) -> Tensor:
        """Of the basket's logarithm at expiry [...]."""
        if len(self.spot) == 1:
            return self.exposure[0]
        return _variance(self.exposure, self._covariance).sqrt()

    @cached_property
    def black(self) -> "Black":
        """For a contract with a closed form."""
        basket = self._holdings[1] * self.gross_up
        black: Black = self.contract.black(basket, self.discount, self.deviation)
        return black

    def variance_sensitivity(self, slope: Tensor | float | None = None) -> Tensor:
        """∂value / ∂(each asset's variance today) [N, ...], if the sum to come has this `slope` in
        it.
        """
        if slope is None:
            usual = column(self.market.long_run_variance, self.mix)
            low, high = (
                self.market.variance_sum(x * usual, self.days, self.stress) for x in (1, 2)
            )
            slope = (high - low) / usual
        outer = self.black.vega / (2 * self.deviation.square())
        return outer * self._covariance * self.mix / self.asset_deviation * slope

    def at_moneyness(self, moneyness: Tensor) -> State:
        """The same states, their spots scaled together to the given moneyness [...]."""
        black = self.black
        factor = (moneyness * black.deviation).clamp(-30, 30).exp() * black.strike / black.basket
        return self.state.replace(spot=self.spot * factor)


def _variance(exposure: Tensor, covariance: Tensor) -> Tensor:
    variance = (exposure * covariance).sum(0)
    if variance.requires_grad:  # one factor of the quadratic form carried no gradient
        variance = 2 * variance - variance.detach()
    return variance.clamp(min=LEAST_VARIANCE)
