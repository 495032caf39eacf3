"""The policy interface, and the one loop over time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

from torch import Tensor, nn

from hedging.core.errors import InputError
from hedging.episode import Episode
from hedging.ledger import Account
from hedging.markets.base import State
from hedging.problem import Problem

Pnl = Callable[[], Tensor]  # gives the marked P&L [B] so far, in today's money


def unknown_pnl() -> Tensor:
    raise InputError(
        "a hedge that reads its P&L needs whole paths, and cannot be judged one day at a time"
    )


class Policy(nn.Module, ABC):
    """Chooses what to hold, in two parts.

    `plan` does all that needs no position, so it can run on many dates at once. Only `trade` has to
    go day by day. Limits, trading dates and the contract's end are kept here, so that no policy can
    break them.
    """

    remembers = False  # whether a plan depends on earlier dates, beside the contract's memory

    review_every: int | None = None  # days, after which it forgets its P&L and all that it has seen

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    @abstractmethod
    def plan(self, state: State, days_left: int) -> Any:
        """Whatever `trade` needs of states [...]."""

    @abstractmethod
    def trade(self, plan: Any, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        """The units [I, ...] to hold of each instrument, given those now held."""

    def plans(self, episode: Episode) -> Sequence[Any]:
        """One for each trading date."""
        dates = range(episode.days)[episode.trading_dates]
        return [self.plan(episode.states[t], episode.days_left[t]) for t in dates]

    @property
    def reads_its_whole_pnl(self) -> bool:
        return self.problem.observe_pnl and self.review_every is None

    @property
    def needs_the_past(self) -> bool:
        """Whether its decisions, or its risk, depend on when the contract was sold."""
        return self.problem.needs_the_past or self.remembers or self.review_every is not None

    def on(self, problem: Problem) -> Self:
        """The same weights, on a problem with slightly other terms."""
        return copy.deepcopy(self, {id(self.problem): problem})

    def forward(self, state: State, position: Tensor, days_left: int) -> Tensor:
        """One day's decision, for a policy that needs nothing of the past."""
        return self.problem.within_limits(self.trade(self.plan(state, days_left), position))

    def rollout(
        self,
        episode: Episode,
        taken: Tensor | None = None,
        held: Tensor | None = None,
        gained: Tensor | float = 0.0,
    ) -> Tensor:
        """The positions [I, T, B].

        `taken` [I, t, B] are those of the first t dates, whatever the policy would do, and `held`
        [I, B] is what it then finds in the book, if that has changed since. `gained` [B] is the P&L
        before the first date.
        """
        account = Account(self.problem.ledger, episode.prices)
        plans = dict(
            zip(range(episode.days)[episode.trading_dates], self.plans(episode), strict=True)
        )

        def marked(date: int) -> Tensor:
            return -account.loss(date) - episode.owed[date]

        def pnl() -> Tensor:
            date, growth = len(account.days), self.problem.ledger.growth
            if self.review_every is None:
                return marked(date) + gained * growth**date
            days = min((episode.first + date) % self.review_every, date)
            return marked(date) - marked(date - days) * growth**days

        for position in () if taken is None else taken.unbind(1):
            account.hold(position)
        if held is not None:
            account.held = held
        for date in range(len(account.days), episode.days):
            position = account.held
            if date in plans:
                position = self.problem.within_limits(self.trade(plans[date], position, pnl))
            account.hold(position)
        return episode.closed(account.positions)
