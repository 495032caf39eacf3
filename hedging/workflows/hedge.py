"""Today's hedge, in real shares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from hedging.core.errors import InputError, require, require_between
from hedging.core.tensors import Rng
from hedging.data.cells import Hints, read_cells
from hedging.data.headers import fold
from hedging.data.layouts import columns
from hedging.data.prices import Selection
from hedging.episode import kept
from hedging.evaluation.outlook import remaining_losses, so_far
from hedging.markets import packed
from hedging.markets.base import START_SPOT, State
from hedging.pricing.path_pricer import value_after
from hedging.risk.cvar import cvar
from hedging.runs.agent import Agent
from hedging.workflows.history import read_history
from hedging.workflows.term_sheet import Terms, place

ORDINARY_CORRELATION = 0.35  # either side of its long-run level
RISK_PATHS, VALUE_PATHS = 4000, 8000


@dataclass(frozen=True)
class Request:
    run: str
    position: tuple[float, ...] | None
    trades: str | None
    risk_paths: int | None
    json: bool

    def __post_init__(self) -> None:
        require_between("risk_paths", self.risk_paths or 0, 0, 1_000_000)
        if self.position is not None and self.trades is not None:
            raise InputError("give position= or trades=, not both")


def _outside(
    agent: Agent, state: State, held: Tensor, days_left: int, names: Sequence[str]
) -> Iterator[str]:
    """What about the state [1] lies beyond a large sample of the training states."""
    spec, market = agent.spec, agent.spec.market
    seen = spec.trainer.training_states(agent.problem, spec.measure, days_left, Rng("seen"))
    pairs = [f"the correlation of {a} and {b}" for i, a in enumerate(names) for b in names[i + 1 :]]
    labels = ["the basket", *(f"the rebased price of {name}" for name in names)]
    labels += [f"the annual volatility of {name}" for name in names] + pairs

    def measures(states: State) -> Tensor:
        basket = spec.contract.basket(states.spot)[None]
        volatility = (market.days_per_year * states.variance).sqrt()
        return torch.cat([basket, states.spot, volatility, packed.correlations(states.q)]).cpu()

    # With many assets some measure would always be the most extreme by chance; hence the margin.
    low, high = measures(seen).aminmax(dim=1)
    if pairs:  # training starts all paths at Q̄, but a policy hardly depends on the correlations
        usual = packed.correlations(market.initial_state(1).q)[:, 0]
        low[-len(pairs) :] = low[-len(pairs) :].minimum(usual - ORDINARY_CORRELATION)
        high[-len(pairs) :] = high[-len(pairs) :].maximum(usual + ORDINARY_CORRELATION)
    margin = 0.02 * (high - low) + 1e-4 * high.abs()
    for label, today, least, most, slack in zip(
        labels, measures(state)[:, 0], low, high, margin, strict=True
    ):
        if most > least and not least - slack <= today <= most + slack:
            span = f"{least:.3g} to {most:.3g}"
            yield f"{label} is {today:.3g}, outside the {span} that the policy was trained on"
    if agent.problem.contract.closed_form and held.abs().max() > 2 * sum(
        agent.problem.contract.basket_weights
    ):
        yield "the position is far outside those seen in training; check position= and options="


def _positions_from_trades(
    path: str, names: Sequence[str], dates: pd.DatetimeIndex, hints: Hints, kept: Tensor | None
) -> np.ndarray:
    """The real units [I, D] held after each of `dates`, from a table of trades by date."""
    own = Hints(hints.dayfirst, hints.decimal, hints.encoding)
    found = [c for cells in read_cells(Path(path).expanduser(), own) for c in columns(cells, own)]
    trades = np.zeros((len(names), len(dates)))
    for column in found:
        row = _instrument(column.name, names, path)
        for day, amount in column.read()["value"].items():
            if day not in dates and day < dates[-1]:
                raise InputError(
                    f"{path}: the trade on {day:%Y-%m-%d} is not on a day of the contract's prices"
                )
            if day <= dates[-1]:
                trades[row, dates.get_loc(day)] = amount
    for date in range(1, len(dates)):
        trades[:, date] += trades[:, date - 1] * (1 if kept is None else kept[:, date, 0].numpy())
    return trades


def _instrument(name: str, names: Sequence[str], path: str) -> int:
    places = [i for i, known in enumerate(names) if fold(known) == fold(name)]
    if not places and len(names) > 1:
        raise InputError(
            f"{path}: there is a column {name!r}, but the instruments are {', '.join(names)}"
        )
    return places[0] if places else 0


@torch.no_grad()
def advise(
    agent: Agent, request: Request, terms: Terms, selection: Selection, hints: Hints
) -> dict[str, Any]:
    spec, problem, device = agent.spec, agent.problem, agent.device
    prices, history = read_history(spec.market, selection, hints, 2)
    days_left, written, base, units = place(
        terms, spec, prices, follows_path=bool(problem.beyond_the_paper)
    )
    names = [*prices.columns, *problem.instruments[spec.market.size :]]
    rule = f"must hold {len(names)} numbers, for {', '.join(problem.instruments)}"
    require(
        request.position is None or len(request.position) == len(names),
        "position",
        rule,
        list(request.position or ()),
    )
    bases = torch.tensor(base).repeat(len(problem.hedges))[:, None]
    real_per_unit = units * START_SPOT / bases
    past = history[written:] if problem.beyond_the_paper else history[-1:]
    past = past.replace(spot=START_SPOT * past.spot / torch.tensor(base)[:, None]).map(
        lambda x: x.float().to(device)
    )

    position, traded = bases.new_tensor(request.position or [0.0] * len(names))[:, None], None
    if request.trades is not None:
        dates = prices.index[written or 0 :]
        rolls = kept(problem, len(dates), bases)
        real = torch.tensor(_positions_from_trades(request.trades, names, dates, hints, rolls))
        position, traded = real[:, -1:], (real / real_per_unit).float().to(device)
    held, today = (position / real_per_unit).float().to(device), past[-1:]
    date, episode = past.shape[0] - 1, so_far(problem, past, days_left)
    taken = held[:, None].expand(-1, date, -1) if traded is None else traded[:, :date, None]
    taken = agent.policy.rollout(episode, taken, held)[:, : date + 1]
    hold, quoted = taken[:, date], episode.prices.price[:, date]
    if problem.contract.closed_form:
        value = float(problem.premium(today, agent.pricer, days_left))
    else:
        count = max(VALUE_PATHS // spec.market.size, 500)
        one, _ = value_after(
            spec.market, problem.contract, past, count, Rng("value", device=device)
        )
        value = problem.contract.quantity * one

    hold, price = hold.cpu() * real_per_unit, quoted.cpu() * bases / START_SPOT
    price[: spec.market.size] = history.spot[:, -1:]
    table = {
        "price": price,
        "written_at": bases,
        "position": position,
        "hold": hold,
        "trade": hold - position,
    }
    table["trade_value"] = table["trade"] * price
    money = units / terms.options if terms.shares else 1.0
    advice = {
        "date": f"{prices.index[-1]:%Y-%m-%d}",
        "written_on": None if written is None else f"{prices.index[written]:%Y-%m-%d}",
        "days_left": days_left,
        "options": terms.options,
        "basket": money * float(spec.contract.basket(today.spot)),
        "strike": money * spec.contract.strike if hasattr(spec.contract, "strike") else None,
        "option_value": units * value,
        "assets": {
            name: {key: float(x[i]) for key, x in table.items()} for i, name in enumerate(names)
        },
        "warnings": list(_outside(agent, today, held, days_left, list(prices.columns))),
    }
    if count := RISK_PATHS * terms.real if request.risk_paths is None else request.risk_paths:
        losses = remaining_losses(agent.policy, past, taken, held, days_left, value, count).double()
        advice["risk_left"] = {
            "alpha": spec.alpha,
            "cvar": units * float(cvar(losses, spec.alpha)),
            "mean_pnl": -units * float(losses.mean()),
            "paths": count,
        }
    return advice
