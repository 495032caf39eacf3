"""Several contracts hedged as one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from hedging.contracts.base import Derivative, PathContract
from hedging.contracts.outlook import Outlook
from hedging.core.errors import require
from hedging.core.units import START_SPOT


@dataclass(frozen=True, kw_only=True)
class Book(PathContract):
    """The sum of its legs, each with its own signed quantity, weights and days.

    What a leg pays before the book ends earns interest until then.

    Examples:
        >>> spread = [contracts.Call(days=3), contracts.Call(strike=103, days=3, quantity=-1)]
        >>> contracts.Book(legs=spread).settle(spots, 0.0)
        tensor([3.])
    """

    kind = "book"

    days: int = 0  # 0: those of the longest leg
    legs: tuple[Derivative, ...] = ()

    def __post_init__(self) -> None:
        require(self.legs, "contract.legs", "must hold at least one contract", "empty")
        longest = max(leg.days for leg in self.legs)
        object.__setattr__(self, "days", self.days or longest)
        require(self.days >= longest, "contract.days", f"must cover a leg's {longest}", self.days)
        super().__post_init__()

    def on(self, weights: tuple[float, ...]) -> Self:
        weights = self.weights or weights
        return replace(self, weights=weights, legs=tuple(leg.on(weights) for leg in self.legs))

    def simplest(self) -> Derivative:
        (leg, *others) = self.legs
        if others or leg.days < self.days:
            return self
        return replace(leg, quantity=self.quantity * leg.quantity).simplest()

    def payoff(self, spots: Tensor) -> Tensor:
        return self.settle(spots, 0.0)

    def settle(self, spots: Tensor, rate: float) -> Tensor:
        total = torch.zeros_like(spots[0, 0])
        for leg in self.legs:
            paid = leg.quantity * leg.settle(spots[:, : leg.days + 1], rate)
            total = total + paid * math.exp(rate * (self.days - leg.days))
        return total

    def cash_flows(self, spots: Tensor) -> Tensor:
        """The legs' own, and the payoffs of those that expire first. `settle` counts them."""
        total = torch.zeros_like(spots[0])
        for leg in self.legs:
            own = spots[:, : leg.days + 1]
            if (flows := leg.cash_flows(own)) is not None:
                total[: leg.days + 1] += leg.quantity * flows
            if leg.days < self.days:
                last = leg.settle(own, 0.0) - (0 if flows is None else flows.sum(0))
                total[leg.days] += leg.quantity * last
        return total

    def ended(self, spots: Tensor) -> Tensor | None:
        dates, over = torch.arange(spots.shape[1], device=spots.device), []
        for leg in self.legs:
            early, expired = leg.ended(spots[:, : leg.days + 1]), (dates >= leg.days)[:, None]
            if early is None and leg.days == self.days:
                return None
            own = expired if early is None else expired | early[dates.clamp(max=leg.days)].bool()
            over.append(own.expand_as(spots[0]))
        return torch.stack(over).all(0)

    def _memories(self, spots: Tensor) -> Iterator[Tensor]:
        """For each leg: what it has paid, and then its own memory, which stays after its end."""
        dates = torch.arange(spots.shape[1], device=spots.device)
        for leg in self.legs:
            own = spots[:, : leg.days + 1]
            paid, memory = (
                (leg.settle(own, 0.0) * (dates >= leg.days)[:, None])[None],
                leg.memory(own),
            )
            yield (
                paid if memory is None else torch.cat([paid, memory[:, dates.clamp(max=leg.days)]])
            )

    def memory(self, spots: Tensor) -> Tensor:
        return torch.cat(list(self._memories(spots)))

    @cached_property
    def _memory_sizes(self) -> list[int]:
        flat = torch.full((len(self.basket_weights), self.days + 1, 1), START_SPOT)
        return [len(memory) for memory in self._memories(flat)]

    def _legs(
        self, outlook: Outlook, memory: Tensor | None
    ) -> Iterator[tuple[Derivative, Tensor, Outlook, Tensor | None]]:
        """Each leg, whether it has days left, and its own outlook and memory."""
        assert memory is not None
        for leg, rows in zip(self.legs, memory.split(self._memory_sizes), strict=True):
            days = outlook.days - (self.days - leg.days)
            yield (
                leg,
                days > 0,
                outlook.until(days.clamp(min=1)),
                rows[1:] if len(rows) > 1 else None,
            )

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor | None:
        total = torch.zeros_like(outlook.spot[0])
        for leg, running, own, rows in self._legs(outlook, memory):
            if (value := leg.reference(own, rows)) is None:
                return None
            total = total + leg.quantity * torch.where(running, value, 0)
        return total

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        return [
            distance * running * (outlook.days / own.days).sqrt()
            for leg, running, own, rows in self._legs(outlook, memory)
            for distance in leg.kinks(own, rows)
        ]
