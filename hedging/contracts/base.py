"""What every contract provides."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from torch import Tensor

from hedging.contracts.outlook import Outlook
from hedging.core.errors import require, require_between
from hedging.core.limits import MAX_DAYS
from hedging.core.settings import Settings, optional
from hedging.core.tensors import column
from hedging.core.units import START_SPOT


@dataclass(frozen=True)
class Derivative(Settings):
    """Anything that can be sold and hedged. Subclass `PathContract`, or `European` for more.

    Examples:
        >>> contracts.Call(days=3).on((0.5, 0.5)).notional
        200.0
    """

    # Whether Black's formula values it from today's state alone, as the daily trainers need.
    closed_form: ClassVar[bool] = False
    # The fields that are sums of money, and so grow with the basket. The rest are not rescaled.
    money_terms: ClassVar[tuple[str, ...]] = ("strike",)
    _renamed: ClassVar = {"landmarks": "kinks"}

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
        """All that one contract pays [B] on paths [N, days + 1, B], with interest until expiry."""

    def cash_flows(self, spots: Tensor) -> Tensor | None:
        """What it pays on each date [days + 1, B] beside its payoff, from the past alone."""
        return None

    def ended(self, spots: Tensor) -> Tensor | None:
        """True [days + 1, B] from the date after which it can pay nothing more."""
        return None

    def memory(self, spots: Tensor) -> Tensor | None:
        """Running statistics [K, days + 1, B] for the policy, each date's from the past alone."""
        return None

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor | None:
        """A rough value [...] of what is still to be paid. Its gradient is the delta hedge."""
        return None

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        """The log distances [...] from today's prices to where the payoff bends."""
        return []

    @property
    def basket_weights(self) -> tuple[float, ...]:
        assert self.weights is not None, "a run fills in the market's weights"
        return self.weights

    @property
    def notional(self) -> float:
        """The money that figures are measured against: the basket and any strike together."""
        basket = START_SPOT * sum(self.basket_weights)
        return abs(self.quantity) * (basket + (getattr(self, "strike", 0) or basket))

    def on(self, weights: tuple[float, ...]) -> Self:
        """The contract with these weights, unless it has its own."""
        return self if self.weights is not None else replace(self, weights=weights)

    def simplest(self) -> "Derivative":
        """The plainest contract that is this very position."""
        return self

    def in_one_unit(self) -> "Derivative":
        """The same position, as a contract whose quantity is 1 or −1 where that is possible."""
        return self

    def basket(self, spot: Tensor) -> Tensor:
        """Σ weightᵢ · spotᵢ: [N, ...] to [...]."""
        return spot.mean(0) if self.weights is None else (column(self.weights, spot) * spot).sum(0)


QUANTITY = "must be between 1e-6 and 1e6 in size: positive if sold, negative if bought"


@dataclass(frozen=True, kw_only=True)
class PathContract(Derivative):
    """A contract that pays any function of the path at expiry. `payoff` is all that it needs.

    Examples:
        >>> class Range(contracts.PathContract):
        ...     def payoff(self, spots):
        ...         return self.basket(spots).amax(0) - self.basket(spots).amin(0)
        >>> Range(days=3).settle(spots, 0.0)
        tensor([15.])
    """

    days: int = 252
    weights: tuple[float, ...] | None = None  # the market's own, else equal
    quantity: float = optional(1.0)  # how many were sold

    @abstractmethod
    def payoff(self, spots: Tensor) -> Tensor:
        """[N, days + 1, B] to [B]."""

    def settle(self, spots: Tensor, rate: float) -> Tensor:
        flows, payoff = self.cash_flows(spots), self.payoff(spots)
        return payoff if flows is None else payoff + accrued(flows.to(spots), rate)[-1]


def accrued(flows: Tensor, rate: float) -> Tensor:
    """The balance [dates, B] of an account that is paid `flows` [dates, B]."""
    growth = torch.exp(rate * torch.arange(len(flows)).to(flows))[:, None]
    return (flows / growth).cumsum(0) * growth
