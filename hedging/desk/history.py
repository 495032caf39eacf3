"""A user's prices as the states of a run's market."""

import warnings
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from hedging.core.errors import InputError
from hedging.core.tensors import column
from hedging.data.cells import Hints
from hedging.data.closes import Closes
from hedging.data.prices import Selection, read_closes
from hedging.episode import Episode
from hedging.evaluation.choice import Choice, choose
from hedging.markets import Surface
from hedging.markets.base import START_SPOT, Market, State
from hedging.problem import Problem
from hedging.runs.agent import Agent

WINDOWS_A_LIFE = 12
SETTLING_DAYS = 60  # by then the filter has all but forgotten its start


class History(NamedTuple):
    """In money, for a share held from the first date, whatever it has been split into since."""

    states: State  # [D], after each close. The spots are the closes as traded
    dividends: Tensor  # [N, D], the cash paid on each date

    def windows(self, problem: Problem, starts: range, device: torch.device) -> Episode:
        """The contract written on each of those rows, on prices rebased to 100."""
        dates = torch.tensor(starts) + torch.arange(problem.contract.days + 1)[:, None]
        paths = self.states[dates]
        first = paths.spot[:, :1]
        paths = paths.replace(spot=START_SPOT * paths.spot / first)
        cash = (START_SPOT * self.dividends[:, dates] / first).float().to(device)
        return Episode.of(problem, paths.map(lambda x: x.float().to(device)), cash)


def _tensor(table: pd.DataFrame) -> Tensor:
    return torch.tensor(table.to_numpy().T.copy())


def closes_for(market: Market, selection: Selection, hints: Hints, least: int) -> Closes:
    """Those of a run's market, with their surfaces if it has one."""
    if (selection.quotes is not None) != market.prices_contracts:
        if market.prices_contracts:
            raise InputError("quotes is missing: this run's market is a surface, and needs them")
        raise InputError(
            f"quotes needs a run on a surface, and not on {market.name}; calibrate one with "
            "model=surface"
        )
    if selection.quotes is None:
        return read_closes(selection, hints, least, market.assets)
    from hedging.desk.quoted_history import read_quoted  # SciPy's signal module is slow to import

    carry = (market.rate - sum(market.dividends)) * market.days_per_year
    return read_quoted(selection, hints, carry, market.assets).closes


def chosen_before(agent: Agent, closes: Closes, last: pd.Timestamp | str) -> Choice | None:
    """Between the run's network and the rules, on contracts that had expired by `last`."""
    earlier, days = closes[(closes.dates <= last)], agent.problem.contract.days
    if len(earlier) <= days or (
        earlier.surfaces is not None and earlier.surfaces.isna().all(axis=None)
    ):
        return Choice.unproven(agent.problem)
    earlier, stride = earlier.quoted, max(days // WINDOWS_A_LIFE, 1)
    if not (starts := range(0, len(earlier) - days, stride)):
        return Choice.unproven(agent.problem)
    history = history_of(agent.problem.market, earlier).windows(agent.problem, starts, agent.device)
    return choose(agent.policy, agent.pricer, agent.spec.measure, history, max(days / stride, 1))


def history_of(market: Market, closes: Closes) -> History:
    """A dividend counts once: as the file has it, or else as the market's yield."""
    if len(closes) < SETTLING_DAYS and not (market.constant_variance or market.prices_contracts):
        cause = (
            f"only {len(closes)} days of prices: variances and correlations still lean on "
            "their long-run levels"
        )
        warnings.warn(cause, stacklevel=2)
    spot, paid = _tensor(closes.traded * closes.shares), _tensor(closes.paid)
    cash, daily = paid.diff(prepend=paid[:, :1]), column(market.dividends or (0.0,), spot)
    # The market adds its yield to each return, so it is taken out of closes that hold it already.
    net = _tensor(closes.total) * torch.exp(daily * torch.arange(len(closes)).flip(0))
    shown = paid[:, -1:] > 0
    unknown = torch.tensor([name in closes.only_adjusted for name in closes.names])[:, None]
    spot = torch.where(unknown, net * spot[:, -1:] / net[:, -1:], spot)
    prices = torch.where(shown, net, spot)
    if isinstance(market, Surface) and closes.surfaces is not None:
        states = _with_surfaces(market, prices, _tensor(closes.surfaces.ffill().bfill()))
    else:
        states = _filtered(market, prices, _tensor(closes.fresh))
    return History(states.replace(spot=spot), torch.where(shown, cash, spot * daily.expm1()))


def _with_surfaces(market: Surface, prices: Tensor, factors: Tensor) -> State:
    start = market.initial_state(1).map(Tensor.double).replace(spot=prices[:, :1])
    states = [market.with_quotes(start, None, factors[:, :1])]
    for spot, today in zip(prices.split(1, 1)[1:], factors.split(1, 1)[1:], strict=True):
        states.append(market.with_quotes(states[-1], spot, today))
    return State.cat(states)


def _filtered(market: Market, prices: Tensor, fresh: Tensor) -> State:
    """The state [D] after each close [N, D]. A day without news leaves an asset's as it was."""
    state = market.initial_state(1).map(Tensor.double).replace(spot=prices[:, :1])
    states = [state]
    for spot, news in zip(prices.split(1, 1)[1:], fresh.split(1, 1)[1:], strict=True):
        after = market.filter_step(state, spot)
        if not news.all():
            kept = {
                name: torch.where(news if len(x) == len(news) else news.all(), x, state.named[name])
                for name, x in after.named.items()
            }
            after = State(**kept | {"spot": spot})
        states.append(state := after)
    return State.cat(states)
