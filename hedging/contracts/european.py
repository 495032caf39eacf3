"""European options on a weighted basket."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from hedging.contracts.base import Derivative
from hedging.contracts.outlook import Outlook
from hedging.core.errors import require_between
from hedging.core.settings import optional
from hedging.core.tensors import column, normal_cdf, normal_pdf


@dataclass(frozen=True, kw_only=True)
class European(Derivative):
    """A convex payoff on Σ weightᵢ · spotᵢ at expiry, with its value when that basket is lognormal.

    Every trainer can hedge one. Any other payoff is a `PathContract`.

    Examples:
        >>> contracts.Call(strike=100).payoff(torch.tensor([90.0, 110.0]))
        tensor([ 0., 10.])
    """

    closed_form = True
    _former_name = "Contract"
    side: ClassVar[int]  # the delta deep in the money

    strike: float = 100.0
    days: int = 252
    weights: tuple[float, ...] | None = None  # the market's own, else equal
    quantity: float = optional(1.0)  # how many were sold

    def __post_init__(self) -> None:
        require_between("contract.strike", self.strike, 0.001, 1_000_000)
        super().__post_init__()

    @abstractmethod
    def payoff(self, basket: Tensor) -> Tensor: ...

    @abstractmethod
    def value(self, basket: Tensor, strike: Tensor, d1: Tensor, d2: Tensor) -> Tensor:
        """Black's formula, given the discounted strike."""

    @abstractmethod
    def delta(self, d1: Tensor) -> Tensor:
        """∂value / ∂basket."""

    def delta_slope(self, d1: Tensor) -> Tensor:
        """∂delta / ∂d₁. Gamma and vega are multiples of it."""
        return normal_pdf(d1)

    def black(self, basket: Tensor, discount: Tensor, deviation: Tensor) -> "Black":
        return Black(self, basket, self.strike * discount, deviation)

    def settle(self, spots: Tensor, rate: float) -> Tensor:
        return self.payoff(self.basket(spots[:, -1]))

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        variance = outlook.basket(column(self.basket_weights, outlook.spot))[2]
        forward, deviation = self.basket(outlook.forward), (variance * outlook.days).sqrt()
        d1 = (forward / self.strike).log() / deviation + deviation / 2
        strike = forward.new_full((), self.strike)
        return outlook.discount * self.value(forward, strike, d1, d1 - deviation)

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        return [(self.basket(outlook.forward) / self.strike).log()]

    def in_one_unit(self) -> "European":
        size = abs(self.quantity)
        if size == 1 or type(self) not in (Call, Put):  # only these two are known to scale
            return self
        weights = tuple(size * weight for weight in self.basket_weights)
        return replace(
            self, strike=size * self.strike, weights=weights, quantity=self.quantity / size
        )


class Call(European):
    """Pays (basket − strike)₊.

    Examples:
        >>> contracts.Call(strike=100, days=3).settle(spots, 0.0)
        tensor([4.])
    """

    kind = "call"
    side = 1

    def payoff(self, basket: Tensor) -> Tensor:
        return (basket - self.strike).clamp(min=0)

    def value(self, basket: Tensor, strike: Tensor, d1: Tensor, d2: Tensor) -> Tensor:
        return basket * normal_cdf(d1) - strike * normal_cdf(d2)

    def delta(self, d1: Tensor) -> Tensor:
        return normal_cdf(d1)


class Put(European):
    """Pays (strike − basket)₊.

    Examples:
        >>> contracts.Put(strike=110, days=3).settle(spots, 0.0)
        tensor([6.])
    """

    kind = "put"
    side = -1

    def payoff(self, basket: Tensor) -> Tensor:
        return (self.strike - basket).clamp(min=0)

    def value(self, basket: Tensor, strike: Tensor, d1: Tensor, d2: Tensor) -> Tensor:
        return strike * normal_cdf(-d2) - basket * normal_cdf(-d1)

    def delta(self, d1: Tensor) -> Tensor:
        return -normal_cdf(-d1)


@dataclass(frozen=True)
class Black:
    """Black's formula for a basket, a discounted strike and a deviation to expiry, all [...]."""

    contract: European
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
