"""The policy interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from hedging.markets.base import State
from hedging.markets.paths import countdown, over_dates
from hedging.pricing.analytic import Days
from hedging.problem import Problem


def day_by_day(trade: Callable[..., Tensor], paths: State, plans: Tensor, *more: Tensor) -> Tensor:
    """The positions [N, T, B] that trade(plan, position, *more) takes, starting from none."""
    positions = [torch.zeros_like(paths.spot[:, 0])]
    for plan, *rest in zip(*(series.unbind(1) for series in (plans, *more)), strict=True):
        positions.append(trade(plan, positions[-1], *rest))
    return torch.stack(positions[1:], 1)


class Policy(nn.Module, ABC):
    """Chooses the shares to hold, in two parts.

    `plan` does all that needs no position, so it runs on many dates at once. Only `trade` has to
    go day by day.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    @abstractmethod
    def plan(self, state: State, days_left: Days) -> Tensor:
        """Any [K, ...] that `trade` needs."""

    def trade(self, plan: Tensor, position: Tensor) -> Tensor:
        """The shares [N, ...] to hold, given those now held."""
        return plan

    def forward(self, state: State, position: Tensor, days_left: Days) -> Tensor:
        return self.trade(self.plan(state, days_left), position)

    def plans(self, paths: State, clock: Tensor) -> Tensor:
        """The plans [K, T, B] on paths, with `clock` [T, 1] as the days left."""
        return over_dates(self.problem.market, paths, lambda t: self.plan(paths[t], clock[t]))

    def rollout(self, paths: State, clock: Tensor | None = None) -> Tensor:
        """The positions [N, T, B] along paths that end at expiry."""
        if clock is None:
            clock = countdown(paths.shape[0] - 1, paths.spot.device)
        return day_by_day(self.trade, paths, self.plans(paths, clock))


class BandPolicy(Policy):
    """Its plan is the two edges of a no-trade band, [2N, ...]."""

    def trade(self, plan: Tensor, position: Tensor) -> Tensor:
        return position.clamp(*plan.chunk(2))
