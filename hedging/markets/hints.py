"""Guesses at where a risk measure's adversary drives a market.

They steer where the dynamic trainers and validation sample, and how they weigh states. A poor guess
costs accuracy, and changes no problem.
"""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hedging.core.tensors import column

if TYPE_CHECKING:
    from hedging.markets.base import Market

# Release 2 had these on the market itself, where a user's class may still define them.
HINTS = ("leverage_at", "stressed_variance", "variance_news", "variance_shocks")


class AdversaryHints:
    """`stress` is the mean square of the shocks that the adversary picks."""

    def __init__(self, market: "Market") -> None:
        self.market: Any = market
        vars(self).update({x: getattr(market, x) for x in HINTS if hasattr(type(market), x)})

    def leverage_at(self, variance: Tensor, stress: float) -> Tensor:
        """The market's `leverage` [N, ...], where that depends on the state."""
        return column(self.market.leverage, variance)

    def stressed_variance(self, stress: float) -> tuple[float, ...]:
        """About where each asset's variance settles."""
        return tuple(stress * level for level in self.market.long_run_variance)

    def variance_news(self, variance: Tensor, stress: float) -> Tensor:
        """What one stressed shock adds to tomorrow's variance [N, ...]."""
        total, two = self.market.variance_sum, variance.new_full((), 2)
        news: Tensor = stress * (total(variance, two, 2) / 2 - total(variance, two))
        return news

    def variance_shocks(self) -> Tensor:
        """Unit shocks [shock_size, K], one of which raises the variances fastest."""
        shocks = torch.zeros(self.market.shock_size, 2)
        shocks[0] = torch.tensor([-1.0, 1.0])
        return shocks
