"""The hedger's accounts. No other module moves cash.

The hedger sells the option, holds `positions[:, t]` shares from date t to t + 1, borrows or lends
the rest, pays a proportional cost on each trade, and sells everything at expiry.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def held_before(positions: Tensor) -> Tensor:
    """The position carried into each date: [N, T, B], starting from none."""
    return torch.cat([torch.zeros_like(positions[:, :1]), positions[:, :-1]], 1)


@dataclass(frozen=True)
class Ledger:
    rate: float
    transaction_cost: float

    @property
    def growth(self) -> float:
        return math.exp(self.rate)

    def fee(self, spot: Tensor, trade: Tensor) -> Tensor:
        """What trading [N, ...] shares costs: [...]."""
        return self.transaction_cost * (spot * trade.abs()).sum(0)

    def excess_move(self, spot: Tensor, next_spot: Tensor) -> Tensor:
        """What one share bought with borrowed cash earns overnight: [N, ...]."""
        return (next_spot - spot).sub_(spot, alpha=math.expm1(self.rate))

    def day_loss(self, spot: Tensor, next_spot: Tensor, held: Tensor, shares: Tensor) -> Tensor:
        """The loss [...] from moving to `shares` today, in tomorrow's money."""
        gain = (shares * self.excess_move(spot, next_spot)).sum(0)
        return self.growth * self.fee(spot, shares - held) - gain

    def _day_losses(self, spots: Tensor, positions: Tensor) -> Tensor:
        losses = self.day_loss(spots[:, :-1], spots[:, 1:], held_before(positions), positions)
        return torch.cat([losses[:-1], losses[-1:] + self.fee(spots[:, -1:], positions[:, -1:])])

    def _carry(self, losses: Tensor) -> Tensor:
        """What a unit at the end of each day grows to by expiry: [T, 1]."""
        days = torch.arange(len(losses) - 1, -1, -1, dtype=losses.dtype, device=losses.device)
        return torch.exp(self.rate * days)[:, None]

    def terminal_loss(
        self, spots: Tensor, positions: Tensor, premium: Tensor, payoff: Tensor
    ) -> Tensor:
        """Minus the final wealth [B], from spots [N, T + 1, B] and positions [N, T, B]."""
        losses = self._day_losses(spots, positions)
        return (losses * self._carry(losses)).sum(0) + payoff - premium * self.growth ** len(losses)

    def daily_costs(self, spots: Tensor, positions: Tensor, values: Tensor) -> Tensor:
        """Each day's fall [T, B] in cash + shares · spot − option value, given values [T + 1, B].

        They add up to the terminal loss.
        """
        losses = self._day_losses(spots, positions) + values[1:] - self.growth * values[:-1]
        carry = self._carry(losses)
        debt = (losses * carry).cumsum(0) / carry
        return losses + (debt - losses) * -math.expm1(-self.rate)

    def turnover(self, spots: Tensor, positions: Tensor) -> Tensor:
        """The value of all shares traded [B], liquidation included."""
        none = torch.zeros_like(positions[:, :1])
        return (spots * positions.diff(dim=1, prepend=none, append=none).abs()).sum((0, 1))
