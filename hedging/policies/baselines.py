"""The rules that every run is set beside."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from hedging.core.errors import require_between
from hedging.core.tensors import Rng, column
from hedging.episode import still_episode
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.policies.desk_rules import desk_rules
from hedging.policies.rules import Day, Rule, RulePolicy
from hedging.pricing.reference import reference_at
from hedging.problem import Problem

REGRESSION_PATHS = 8192


class NoHedge(Rule):
    """Holds nothing.

    Examples:
        >>> run.judge(policies.NoHedge()) == run.result["baselines"]["no_hedge"]
        True
    """

    kind = "no_hedge"

    def hold(self, day: Day) -> Tensor:
        return torch.zeros_like(day.spot)


class Delta(Rule):
    """The delta of the lognormal basket, or of a path contract's reference value.

    Examples:
        >>> run.judge(policies.Delta())["std"] < 0.7 * run.judge(policies.NoHedge())["std"]
        True
    """

    kind = "delta"

    def hold(self, day: Day) -> Tensor:
        return day.delta


@dataclass(frozen=True)
class WhalleyWilmott(Rule):
    """A band around a European option's delta, of half-width (3 κ S Γ² / (2 · aversion))^⅓.

    Examples:
        >>> banded = run.judge(policies.WhalleyWilmott(aversion=5))
        >>> banded["std"] < 0.7 * run.judge(policies.NoHedge())["std"]
        True
    """

    kind = "whalley_wilmott"

    aversion: float = 1.0  # for each unit of money

    def __post_init__(self) -> None:
        require_between("WhalleyWilmott.aversion", self.aversion, 1e-6, 1e6)

    def hold(self, day: Day) -> Tensor:
        option, outlook = day.problem.option, day.outlook
        black = outlook.black
        gamma = option.quantity * option.delta_slope(black.d1) / (black.basket * black.deviation)
        cost = day.problem.stock_cost * black.basket * outlook.discount
        width = outlook.shares * (3 * cost * gamma.square() / (2 * self.aversion)) ** (1 / 3)
        delta = option.quantity * outlook.shares * black.delta
        return day.position[: len(delta)].clamp(delta - width, delta + width)


class Covered(Rule):
    """Holds from the start what the exercise of a European option would need.

    Examples:
        >>> run.judge(policies.Covered()) == run.result["baselines"]["covered_call"]
        True
    """

    kind = "covered"

    def hold(self, day: Day) -> Tensor:
        option = day.problem.option
        covered = option.quantity * option.side * column(day.problem.covered_position, day.spot)
        return covered.expand_as(day.spot)


class BuyAndHold(Rule):
    """The fixed shares with the least variance at expiry: all that a payoff alone gives away.

    Examples:
        >>> run.judge(policies.BuyAndHold())["std"] > run.judge(policies.Delta())["std"]
        True
    """

    kind = "buy_and_hold"

    def hold(self, day: Day) -> Tensor:
        return column(_least_variance_shares(day.problem), day.spot).expand_as(day.spot)


@lru_cache(maxsize=16)
def _least_variance_shares(problem: Problem) -> tuple[float, ...]:
    market, contract = problem.market, problem.contract
    count = max(REGRESSION_PATHS // market.size**2, 4 * market.size)
    spots = State.cat(list(problem.paths(count, Rng("buy and hold"), perturbed=False)), 1).spot
    moves = (spots[:, -1] - spots[:, -1].mean(1, keepdim=True)).T.double()
    payoff = contract.quantity * contract.settle(spots, market.rate).double()[:, None]
    return tuple(torch.linalg.lstsq(moves, payoff).solution[:, 0].tolist())


def baselines(problem: Problem) -> dict[str, Policy]:
    contract = problem.contract
    rules: dict[str, Rule] = {"no_hedge": NoHedge()}
    start = still_episode(problem).states[0]
    if reference_at(problem.market, contract, start, contract.days) is not None:
        rules["delta"] = Delta()
    if contract.closed_form:
        rules |= {"whalley_wilmott": WhalleyWilmott(), f"covered_{contract.kind}": Covered()}
    else:
        rules["buy_and_hold"] = BuyAndHold()
    if problem.market.prices_contracts:  # its band would be around another delta
        rules.pop("whalley_wilmott", None)
    return {name: RulePolicy(problem, rule) for name, rule in (rules | desk_rules(problem)).items()}
