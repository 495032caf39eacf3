"""What every contract provides."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.limits import MAX_DAYS
from hedging.core.settings import Settings, optional
from hedging.core.tensors import column


@dataclass(frozen=True)
class Outlook:
    """A batch of states as a desk's formulas see them: lognormal from here to expiry."""

    spot: Tensor  # [N, ...]
    daily_variance: Tensor  # [N, ...], the mean to expiry
    correlation: Tensor  # [N, N, ...]
    days: Tensor  # left, broadcasting against [...]
    rate: float
    dividends: Tensor  # [N, 1, ...], daily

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
        variance = (exposure * (self.correlation * exposure).sum(1)).sum(0).clamp(min=1e-14)
        return spot, self.rate - (mix * self.dividends).sum(0), variance


@dataclass(frozen=True)
class Derivative(Settings):
    """Anything that can be sold and hedged. Subclass `PathContract`, or `Contract` for more."""

    if TYPE_CHECKING:  # each branch declares them in its own order
        days: int
        weights: tuple[float, ...] | None
        quantity: float

    def __post_init__(self) -> None:
        require_between("contract.days", self.days, 1, MAX_DAYS)
        require(1e-6 <= abs(self.quantity) <= 1e6, "contract.quantity", QUANTITY, self.quantity)
        if self.weights is not None:
            valid = all(0 <= w < math.inf for w in self.weights) and sum(self.weights) > 0
            require(valid, "contract.weights", "must be at least 0, not all 0", list(self.weights))

    @abstractmethod
    def settle(self, spots: Tensor, rate: float) -> Tensor:
        """What one contract has paid by expiry [B], on paths [N, days + 1, B]."""

    def memory(self, spots: Tensor) -> Tensor | None:
        """Running statistics [K, days + 1, B] for the policy, each date's from the past alone."""
        return None

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor | None:
        """A rough value [...] of one contract. Its gradient in the spots is the delta hedge."""
        return None

    def landmarks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        """The log distances [...] from today's prices to where the payoff bends."""
        return []

    @property
    def basket_weights(self) -> tuple[float, ...]:
        assert self.weights is not None, "a run fills in the market's weights"
        return self.weights

    def on(self, weights: tuple[float, ...]) -> Self:
        """The contract with these weights, unless it has its own."""
        return self if self.weights is not None else replace(self, weights=weights)

    def in_one_unit(self) -> "Derivative":
        """The same position, as a contract whose quantity is 1 or −1 where that is possible."""
        return self

    def basket(self, spot: Tensor) -> Tensor:
        """Σ weightᵢ · spotᵢ: [N, ...] to [...]."""
        return spot.mean(0) if self.weights is None else (column(self.weights, spot) * spot).sum(0)


QUANTITY = "must be between 1e-6 and 1e6 in size: positive if sold, negative if bought"


@dataclass(frozen=True, kw_only=True)
class PathContract(Derivative):
    """A contract that pays any function of the path at expiry. `payoff` is all that it needs."""

    days: int = 252
    weights: tuple[float, ...] | None = None  # the market's own, else equal
    quantity: float = optional(1.0)  # how many were sold

    @abstractmethod
    def payoff(self, spots: Tensor) -> Tensor:
        """[N, days + 1, B] to [B]."""

    def settle(self, spots: Tensor, rate: float) -> Tensor:
        return self.payoff(spots)
