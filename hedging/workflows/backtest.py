"""Backtests a finished run on a user's prices."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from hedging.core.errors import InputError, require_between
from hedging.core.limits import MAX_DAYS
from hedging.core.text import slug
from hedging.data.cells import Hints
from hedging.data.closes import Closes
from hedging.data.prices import Selection
from hedging.desk.history import chosen_before, closes_for, history_of
from hedging.evaluation.backtest import Backtest, replay, summarize, var_tests
from hedging.evaluation.choice import Choice
from hedging.evaluation.pooling import by_year
from hedging.markets.paths import floats_per_state
from hedging.policies.rules import Rule, rule_name
from hedging.reporting.backtest_summary import write_backtest
from hedging.runs.agent import Agent, with_baselines
from hedging.runs.config import digest
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.trainers.base import require_memory


@dataclass(frozen=True)
class Request:
    run: str
    burn_in: int
    stride: int
    resamples: int

    def __post_init__(self) -> None:
        require_between("burn_in", self.burn_in, 0, 10 * MAX_DAYS)
        require_between("stride", self.stride, 1, 10 * MAX_DAYS)
        require_between("resamples", self.resamples, 10, 100_000)


def _choice(agent: Agent, prices: Closes, selection: Selection, hints: Hints) -> Choice | None:
    """From the years that the market was fitted to, even if the test starts after them."""
    market = agent.problem.market
    if selection.start is not None:
        prices = closes_for(market, replace(selection, start=None), hints, 1).common
    return chosen_before(agent, prices, getattr(market, "fitted_to", None) or prices.dates[0])


def backtest(
    agent: Agent, request: Request, selection: Selection, hints: Hints, rules: Sequence[Rule] = ()
) -> Backtest:
    problem, alpha, days = agent.problem, agent.spec.alpha, agent.spec.contract.days
    least = request.burn_in + days + 1
    prices = closes_for(problem.market, selection, hints, least).common.quoted
    if len(prices) < least:
        raise InputError(
            f"too little history: the quotes span {len(prices)} days, and {least} are needed"
        )
    starts = range(request.burn_in, len(prices) - days, request.stride)
    require_memory("stride", 3 * len(starts) * days * floats_per_state(problem.market))
    episode = history_of(problem.market, prices).windows(problem, starts, agent.device)
    policies = with_baselines(agent.policy, rules)
    choice = None
    if problem.market.prices_contracts:
        choice = _choice(agent, prices, selection, hints)
        policies |= (
            {"network": agent.policy, OWN_POLICY: choice.policy(agent.policy)} if choice else {}
        )
    replays = {name: replay(policy, agent.pricer, episode) for name, policy in policies.items()}

    dates = prices.dates.strftime("%Y-%m-%d")
    first, last = (getattr(problem.market, key, None) for key in ("fitted_from", "fitted_to"))
    in_sample = [
        bool(first and last and dates[s] < last and dates[s + days] > first) for s in starts
    ]
    if any(in_sample):
        warnings.warn(
            f"{sum(in_sample)} of {len(starts)} windows overlap the calibration period, "
            f"{first} to {last}: the market's parameters have seen them",
            stacklevel=2,
        )
    overlap = max(days / request.stride, 1)
    summary = {
        "alpha": alpha,
        "windows": len(starts),
        "windows_in_calibration_period": sum(in_sample),
        "first_date": dates[starts[0]],
        "last_date": dates[starts[-1] + days],
        "policies": summarize(
            replays,
            "delta" if "delta" in replays else "buy_and_hold",
            alpha,
            overlap,
            request.resamples,
        ),
        "daily_var": None,
        "by_year": by_year(
            prices.dates[list(starts)],
            {x: -one.pnl.cpu().numpy() for x, one in replays.items()},
            alpha,
        ),
        "choice": choice and asdict(choice),
    }
    if agent.critic is not None and choice is None:
        apart = slice(None, None, math.ceil(overlap))
        held = replays[OWN_POLICY].positions[..., apart]
        summary["daily_var"] = var_tests(
            agent.critic, agent.pricer, episode.pick(apart), held, alpha
        )
    key = digest(
        prices.to_csv(), request.burn_in, request.stride, request.resamples, *map(rule_name, rules)
    )
    name = f"{slug(selection.label)}-{key}"
    folder = RunFolder.at(request.run).path / "backtests" / name
    result = Backtest(
        folder,
        (*prices.names, *problem.instruments[problem.market.size :]),
        prices.dates,
        starts,
        days,
        in_sample,
        replays,
        summary,
    )
    write_backtest(result)
    return result
