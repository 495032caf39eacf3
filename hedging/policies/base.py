"""The policy interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from hedging.markets.base import State
from hedging.markets.paths import countdown, over_dates
from hedging.pricing.analytic import Days
from hedging.problem import Problem


def day_by_day(
    trade: Callable[..., Tensor],
    paths: State,
    plans: Tensor,
    *more: Tensor,
    held: Tensor | None = None,
) -> Tensor:
    """The positions [N, T, B] that trade(plan, position, *more) takes, from `held` or none."""
    positions = [torch.zeros_like(paths.spot[:, 0]) if held is None else held]
    for plan, *rest in zip(*(series.unbind(1) for series in (plans, *more)), strict=True):
        positions.append(trade(plan, positions[-1], *rest))
    return torch.stack(positions[1:], 1)


class Policy(nn.Module, ABC):
    """Chooses what to hold, in two parts.

    `plan` does all that needs no position, so it runs on many dates at once. Only `trade` has to
    go day by day. Limits and trading dates are kept here, so that no policy can break them.
    """

    watches_pnl = False

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    @abstractmethod
    def plan(self, state: State, days_left: Days) -> Tensor:
        """Any [K, ...] that `trade` needs."""

    def trade(self, plan: Tensor, position: Tensor) -> Tensor:
        """The units [I, ...] to hold of each instrument, given those now held."""
        return plan

    def trade_on_pnl(self, plan: Tensor, position: Tensor, loss: Tensor) -> Tensor:
        """`trade` for a policy that watches its P&L. `loss` [...] is in money at expiry."""
        raise NotImplementedError

    def forward(self, state: State, position: Tensor, days_left: Days) -> Tensor:
        return self.problem.within_limits(self.trade(self.plan(state, days_left), position))

    def plans(self, paths: State, clock: Tensor) -> Tensor:
        """The plans [K, T, B] on all but the paths' last date. `clock` [T, 1] is days left."""
        return over_dates(self.problem.market, paths, lambda t: self.plan(paths[t], clock[t]))

    def rollout(self, paths: State, clock: Tensor | None = None) -> Tensor:
        """The positions [I, T, B] along paths that end at expiry."""
        if not self.problem.plain:
            return self.continued(paths, [])
        if clock is None:
            clock = countdown(paths.shape[0] - 1, paths.spot.device)
        return day_by_day(self.trade, paths, self.plans(paths, clock))

    def continued(self, paths: State, taken: list[Tensor]) -> Tensor:
        """`rollout` on annotated paths, after the positions [I, B] taken on the first dates."""
        problem, ledger, days = self.problem, self.problem.ledger, paths.shape[0] - 1
        every, (prices, rolls) = problem.trade_every, problem.accounts(paths)
        assert rolls is not None
        dates, clock = slice(0, days, every), countdown(days, prices.device)
        # `plans` leaves out the last date, so one is added.
        trading = paths if every == 1 else State.cat([paths[dates], paths[-1:]])
        plans = self.plans(trading, clock[dates]).unbind(1)
        held, positions = torch.zeros_like(prices[:, 0]), []
        if self.watches_pnl:
            loss, marks = torch.zeros_like(held[0]), _marked_losses(problem, paths)
            carry = ledger.carry(days, prices)
            gains = ledger.excess_move(prices[:, :-1], rolls.proceeds) * carry
            grown_prices = prices[:, :-1] * carry * ledger.growth
        for date, plan in zip(range(0, days, every), plans, strict=True):
            if date < len(taken):
                position = taken[date]
            elif self.watches_pnl:
                position = problem.within_limits(self.trade_on_pnl(plan, held, loss + marks[date]))
            else:
                position = problem.within_limits(self.trade(plan, held))
            if self.watches_pnl:
                gain = gains[:, date] if every == 1 else gains[:, date : date + every].sum(1)
                loss = (
                    loss
                    + ledger.fee(grown_prices[:, date], position - held)
                    - (position * gain).sum(0)
                )
            positions.append(position)
            rolled = any(h.roll_days and (date + every) % h.roll_days == 0 for h in problem.hedges)
            held = position * rolls.kept[:, min(date + every, days) - 1] if rolled else position
        stacked = torch.stack(positions, 1)
        return stacked if every == 1 else stacked.repeat_interleave(every, 1)[:, :days]


def _marked_losses(problem: Problem, paths: State) -> Tensor:
    """The rise [T + 1, B] in the contract's reference value since its sale, in money at expiry."""
    if "reference" not in paths.named:
        return torch.zeros_like(paths.spot[0])
    grown = paths.reference[0] * problem.ledger.carry(paths.shape[0], paths.spot)
    return problem.contract.quantity * (grown - grown[0])


class BandPolicy(Policy):
    """Its plan is the two edges of a no-trade band, [2I, ...]."""

    def trade(self, plan: Tensor, position: Tensor) -> Tensor:
        return position.clamp(*plan.chunk(2))
