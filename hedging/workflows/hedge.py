"""Today's hedge, in real shares."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.tensors import Rng
from hedging.data.cells import Hints
from hedging.data.prices import Selection
from hedging.markets import packed
from hedging.markets.base import DAYS_PER_YEAR, START_SPOT, State
from hedging.runs.agent import Agent
from hedging.workflows.history import read_history


@dataclass(frozen=True)
class Request:
    run: str
    days_left: int
    position: tuple[float, ...] | None
    options: float
    written_at: tuple[float, ...] | None
    json: bool

    def __post_init__(self) -> None:
        require(0 < self.options < math.inf, "options", "must be positive", self.options)
        if self.written_at is not None:
            require(
                min(self.written_at, default=1) > 0,
                "written_at",
                "must hold positive prices",
                list(self.written_at),
            )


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
        volatility = (DAYS_PER_YEAR * states.variance).sqrt()
        return torch.cat([basket, states.spot, volatility, packed.correlations(states.q)]).cpu()

    # With many assets some measure would always be the most extreme by chance; hence the margin.
    low, high = measures(seen).aminmax(dim=1)
    margin = 0.02 * (high - low) + 1e-4 * high.abs()
    for label, today, least, most, slack in zip(
        labels, measures(state)[:, 0], low, high, margin, strict=True
    ):
        varies = most > least or market.lognormal  # Q starts at one point
        if varies and not least - slack <= today <= most + slack:
            span = f"{least:.3g} to {most:.3g}"
            yield f"{label} is {today:.3g}, outside the {span} that the policy was trained on"
    if held.abs().max() > 2 * sum(spec.contract.weights):
        yield "the position is far outside those seen in training; check position= and options="


@torch.no_grad()
def advise(agent: Agent, request: Request, selection: Selection, hints: Hints) -> dict[str, Any]:
    """The contract is on a basket of assets that were each rebased to 100 when it was written."""
    market, contract, days_left = agent.spec.market, agent.spec.contract, request.days_left
    require_between("days_left", days_left, 1, contract.days)
    for key, values in (("position", request.position), ("written_at", request.written_at)):
        rule = f"must hold {market.size} numbers, for {', '.join(market.assets)}"
        require(values is None or len(values) == market.size, key, rule, list(values or ()))
    elapsed = 0 if request.written_at else contract.days - days_left
    prices, history = read_history(market, selection, hints, max(elapsed + 1, 2))
    today = history[-1:]
    base = (
        today.spot.new_tensor(request.written_at)[:, None]
        if request.written_at
        else history.spot[:, -1 - elapsed, None]
    )
    shares_per_unit = request.options * START_SPOT / base
    position = base.new_tensor(request.position or [0.0] * market.size)[:, None]
    state = State(START_SPOT * today.spot / base, today.variance, today.q).map(
        lambda x: x.float().to(agent.device)
    )
    held = (position / shares_per_unit).float().to(agent.device)
    hold = agent.policy(state, held, days_left).cpu() * shares_per_unit
    columns = {
        "price": today.spot,
        "written_at": base,
        "position": position,
        "hold": hold,
        "trade": hold - position,
    }
    return {
        "date": f"{prices.index[-1]:%Y-%m-%d}",
        "written_on": None if request.written_at else f"{prices.index[-1 - elapsed]:%Y-%m-%d}",
        "days_left": days_left,
        "options": request.options,
        "basket": float(contract.basket(state.spot)),
        "strike": contract.strike,
        "option_value": request.options * float(agent.pricer(state, days_left)),
        "assets": {
            name: {key: float(x[i]) for key, x in columns.items()}
            for i, name in enumerate(prices.columns)
        },
        "warnings": list(_outside(agent, state, held, days_left, list(prices.columns))),
    }
