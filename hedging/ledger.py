"""The hedger's accounts. No other module moves cash.

The hedger holds `positions[:, t]` units from date t to t + 1, borrows or lends the rest, pays a
cost on each trade, and sells everything at expiry.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.kernels.fused import repays
from hedging.core.kernels.scan import scanned
from hedging.core.tensors import column


def held_before(positions: Tensor, held: Tensor | None = None) -> Tensor:
    """The position carried into each date [I, T, B], starting from `held` [I, B] or none."""
    first = torch.zeros_like(positions[:, :1]) if held is None else held[:, None]
    return torch.cat([first, positions[:, :-1]], 1)


class Prices(NamedTuple):
    """Of the instruments, along paths."""

    price: Tensor  # [I, T + 1, B]
    proceeds: Tensor  # [I, T + 1, B], what yesterday's unit is worth, with any cash that it paid
    kept: Tensor | None = None  # [I, T + 1, 1], zero where yesterday's unit was settled

    def carried(self, positions: Tensor) -> Tensor:
        """What is left of positions [I, T, B] on the next day."""
        return positions if self.kept is None else positions * self.kept[:, 1:]


@dataclass(frozen=True)
class Ledger:
    rate: float
    costs: tuple[float, ...]  # shares of the value traded: for each instrument, or one for all
    quadratic_costs: tuple[float, ...] = ()

    @property
    def growth(self) -> float:
        return math.exp(self.rate)

    @cached_property
    def flat_cost(self) -> float | None:
        """The one share that every trade costs, if there is such."""
        flat = len(set(self.costs)) == 1 and not any(self.quadratic_costs)
        return self.costs[0] if flat else None

    def fee(self, price: Tensor, trade: Tensor) -> Tensor:
        """What trading [I, ...] units costs: [...]."""
        size = trade.abs()
        if self.flat_cost is not None:
            return self.flat_cost * (price * size).sum(0)
        share = column(self.costs, size)
        if any(self.quadratic_costs):
            share = share + column(self.quadratic_costs, size) * size
        return (price.abs() * size * share).sum(0)

    def excess_move(self, price: Tensor, proceeds: Tensor) -> Tensor:
        """What one unit bought with borrowed cash earns overnight: [I, ...]."""
        move = proceeds - price
        return move.sub_(price, alpha=math.expm1(self.rate)) if self.rate else move

    def moves(self, prices: Prices) -> Tensor:
        """`excess_move` on every day: [I, T, B]."""
        return self.excess_move(prices.price[:, :-1], prices.proceeds[:, 1:])

    def day_loss(self, price: Tensor, move: Tensor, held: Tensor, position: Tensor) -> Tensor:
        """The loss [...] from trading to `position` today, in tomorrow's money."""
        return self.growth * self.fee(price, position - held) - (position * move).sum(0)

    def day_losses(
        self, prices: Prices, positions: Tensor, held: Tensor | None = None, sells: bool = True
    ) -> Tensor:
        """[T, B] from positions [I, T, B]. The last day's holds the liquidation, if it `sells`."""
        price, carried = prices.price, prices.carried(positions)
        before = held_before(carried, held)
        losses = self.day_loss(price[:, :-1], self.moves(prices), before, positions)
        if not sells:
            return losses
        return torch.cat([losses[:-1], losses[-1:] + self.fee(price[:, -1:], carried[:, -1:])])

    def carry(self, days: int, like: Tensor) -> Tensor:
        """What a unit at the end of each day grows to by expiry: [T, 1]."""
        left = torch.arange(days - 1, -1, -1, dtype=like.dtype, device=like.device)
        return torch.exp(self.rate * left)[:, None]

    def terminal_loss(
        self,
        prices: Prices,
        positions: Tensor,
        premium: Tensor | float,
        payoff: Tensor,
        held: Tensor | None = None,
        sells: bool = True,
    ) -> Tensor:
        """Minus the final wealth [B] of a book that was worth the premium on the first date."""
        days, hedging = positions.shape[1], None
        if repays(days, positions.shape[2]):
            hedging = self._in_one_loop(prices, positions, held, sells)
        if hedging is None:
            losses = self.day_losses(prices, positions, held, sells)
            hedging = (losses * self.carry(days, losses)).sum(0)
        return hedging + payoff - premium * self.growth**days

    def _in_one_loop(
        self, prices: Prices, positions: Tensor, held: Tensor | None, sells: bool
    ) -> Tensor | None:
        """The sum [B] of `day_losses` with their interest, if a kernel can keep the account."""

        def day(
            book: Tensor, position: Tensor, price: Tensor, proceeds: Tensor, kept: Tensor
        ) -> Tensor:
            """The book is the loss so far, and then the units held."""
            today = self.day_loss(price, self.excess_move(price, proceeds), book[1:], position)
            return torch.cat([book[:1] * self.growth + today, position * kept])

        price, proceeds, kept = prices
        kept = torch.ones_like(price[:1, :, :1]) if kept is None else kept
        none = torch.zeros_like(positions[:, 0])
        first = torch.cat([none[:1], none if held is None else none + held])
        books = scanned(self, day, first, [positions, price[:, :-1], proceeds[:, 1:], kept[:, 1:]])
        if books is None:
            return None
        last = books[:, -1]
        return last[0] + self.fee(price[:, -1], last[1:]) if sells else last[0]

    def daily_costs(self, prices: Prices, positions: Tensor, values: Tensor) -> Tensor:
        """Each day's fall [T, B] in cash + shares · spot − option value, given values [T + 1, B].

        They add up to the terminal loss.
        """
        losses = self.day_losses(prices, positions) + values[1:] - self.growth * values[:-1]
        carry = self.carry(len(losses), losses)
        debt = (losses * carry).cumsum(0) / carry
        return losses + (debt - losses) * -math.expm1(-self.rate)

    def trades(self, prices: Prices, positions: Tensor) -> Tensor:
        """The units traded on each date [I, T + 1, B], liquidation included."""
        none = torch.zeros_like(positions[:, :1])
        return torch.cat([positions, none], 1) - torch.cat([none, prices.carried(positions)], 1)

    def turnover(self, prices: Prices, positions: Tensor) -> Tensor:
        """The value of all units traded [B]."""
        return (prices.price * self.trades(prices, positions).abs()).sum((0, 1))


class Account:
    """A ledger kept day by day. Losses are booked only if someone asks for them."""

    def __init__(self, ledger: Ledger, prices: Prices) -> None:
        self.ledger, self.prices = ledger, prices
        self.held = torch.zeros_like(prices.price[:, 0])  # [I, B]
        self.days: list[tuple[Tensor, Tensor]] = []  # what was carried in, and what was then held
        self._losses = [torch.zeros_like(self.held[0])]

    def hold(self, position: Tensor) -> None:
        """Until tomorrow."""
        self.days.append((self.held, position))
        kept = self.prices.kept
        self.held = position if kept is None else position * kept[:, len(self.days)]

    @cached_property
    def _marks(self) -> list[tuple[Tensor, Tensor]]:
        moves = self.ledger.moves(self.prices)
        return list(zip(self.prices.price.unbind(1), moves.unbind(1), strict=False))

    def loss(self, date: int) -> Tensor:
        """Up to a date that has come [B], in that date's money."""
        for day in range(len(self._losses) - 1, date):
            today = self.ledger.day_loss(*self._marks[day], *self.days[day])
            self._losses.append(today.add(self._losses[-1], alpha=self.ledger.growth))
        return self._losses[date]

    @property
    def positions(self) -> Tensor:
        """[I, dates so far, B]."""
        return torch.stack([position for _, position in self.days], 1)
