"""European options on a weighted basket."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from hedging.errors import require, require_between
from hedging.limits import MAX_DAYS
from hedging.tensors import column, normal_cdf, normal_pdf


@dataclass(frozen=True)
class Contract(ABC):
    """A convex payoff on Σ weightᵢ · spotᵢ, with its value when that basket is lognormal."""

    kind: ClassVar[str]
    side: ClassVar[int]  # the delta deep in the money

    strike: float
    days: int
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        require_between("contract.strike", self.strike, 0.001, 1_000_000)
        require_between("contract.days", self.days, 1, MAX_DAYS)
        valid = all(0 <= w < math.inf for w in self.weights) and sum(self.weights) > 0
        require(valid, "contract.weights", "must be at least 0, not all 0", list(self.weights))

    def basket(self, spot: Tensor) -> Tensor:
        """[N, ...] to [...]."""
        return (column(self.weights, spot) * spot).sum(0)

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


class Call(Contract):
    kind = "call"
    side = 1

    def payoff(self, basket: Tensor) -> Tensor:
        return (basket - self.strike).clamp(min=0)

    def value(self, basket: Tensor, strike: Tensor, d1: Tensor, d2: Tensor) -> Tensor:
        return basket * normal_cdf(d1) - strike * normal_cdf(d2)

    def delta(self, d1: Tensor) -> Tensor:
        return normal_cdf(d1)


class Put(Contract):
    kind = "put"
    side = -1

    def payoff(self, basket: Tensor) -> Tensor:
        return (self.strike - basket).clamp(min=0)

    def value(self, basket: Tensor, strike: Tensor, d1: Tensor, d2: Tensor) -> Tensor:
        return strike * normal_cdf(-d2) - basket * normal_cdf(-d1)

    def delta(self, d1: Tensor) -> Tensor:
        return -normal_cdf(-d1)
