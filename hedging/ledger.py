"""The hedger's accounts. No other module moves cash.

The hedger sells the option, holds `positions[:, t]` units from date t to t + 1, borrows or lends
the rest, pays a cost on each trade, and sells everything at expiry.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.tensors import column


def held_before(positions: Tensor) -> Tensor:
    """The position carried into each date: [N, T, B], starting from none."""
    return torch.cat([torch.zeros_like(positions[:, :1]), positions[:, :-1]], 1)


class Rolls(NamedTuple):
    """For instruments that pay cash or expire on the way."""

    proceeds: Tensor  # [N, T, B], what a unit bought on each date is worth on the next
    kept: Tensor  # [N, T, 1], one if it is then still held, and zero if it was settled


@dataclass(frozen=True)
class Ledger:
    rate: float
    transaction_cost: float | tuple[float, ...]  # for all instruments, or for each
    quadratic_cost: tuple[float, ...] = ()
    dividends: tuple[float, ...] = ()  # daily yields

    @property
    def growth(self) -> float:
        return math.exp(self.rate)

    def fee(self, spot: Tensor, trade: Tensor) -> Tensor:
        """What trading [N, ...] units costs: [...]."""
        size = trade.abs()
        if not isinstance(self.transaction_cost, tuple):
            return self.transaction_cost * (spot * size).sum(0)
        share = column(self.transaction_cost, size)
        if any(self.quadratic_cost):
            share = share + column(self.quadratic_cost, size) * size
        return (spot * size * share).sum(0)

    def excess_move(self, spot: Tensor, next_spot: Tensor) -> Tensor:
        """What one unit bought with borrowed cash earns overnight: [N, ...]."""
        move = (next_spot - spot).sub_(spot, alpha=math.expm1(self.rate))
        return move + next_spot * column(self.dividends, move).expm1() if self.dividends else move

    def day_loss(self, spot: Tensor, next_spot: Tensor, held: Tensor, shares: Tensor) -> Tensor:
        """The loss [...] from moving to `shares` today, in tomorrow's money."""
        gain = (shares * self.excess_move(spot, next_spot)).sum(0)
        return self.growth * self.fee(spot, shares - held) - gain

    def _day_losses(self, spots: Tensor, positions: Tensor, rolls: Rolls | None = None) -> Tensor:
        proceeds = spots[:, 1:] if rolls is None else rolls.proceeds
        carried = positions if rolls is None else positions * rolls.kept
        losses = self.day_loss(spots[:, :-1], proceeds, held_before(carried), positions)
        return torch.cat([losses[:-1], losses[-1:] + self.fee(spots[:, -1:], carried[:, -1:])])

    def carry(self, days: int, like: Tensor) -> Tensor:
        """What a unit at the end of each day grows to by expiry: [T, 1]."""
        left = torch.arange(days - 1, -1, -1, dtype=like.dtype, device=like.device)
        return torch.exp(self.rate * left)[:, None]

    def terminal_loss(
        self,
        spots: Tensor,
        positions: Tensor,
        premium: Tensor,
        payoff: Tensor,
        rolls: Rolls | None = None,
    ) -> Tensor:
        """Minus the final wealth [B], from prices [N, T + 1, B] and positions [N, T, B]."""
        losses = self._day_losses(spots, positions, rolls)
        hedging = (losses * self.carry(len(losses), losses)).sum(0)
        return hedging + payoff - premium * self.growth ** len(losses)

    def daily_costs(self, spots: Tensor, positions: Tensor, values: Tensor) -> Tensor:
        """Each day's fall [T, B] in cash + shares · spot − option value, given values [T + 1, B].

        They add up to the terminal loss.
        """
        losses = self._day_losses(spots, positions) + values[1:] - self.growth * values[:-1]
        carry = self.carry(len(losses), losses)
        debt = (losses * carry).cumsum(0) / carry
        return losses + (debt - losses) * -math.expm1(-self.rate)

    def trades(self, positions: Tensor, rolls: Rolls | None = None) -> Tensor:
        """The units traded on each date [N, T + 1, B], liquidation included."""
        none = torch.zeros_like(positions[:, :1])
        carried = positions if rolls is None else positions * rolls.kept
        return torch.cat([positions, none], 1) - torch.cat([none, carried], 1)

    def turnover(self, spots: Tensor, positions: Tensor, rolls: Rolls | None = None) -> Tensor:
        """The value of all units traded [B]."""
        return (spots * self.trades(positions, rolls).abs()).sum((0, 1))
