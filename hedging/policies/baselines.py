"""Hedges that need no training. They trade the stock alone."""

import torch
from torch import Tensor

from hedging.contracts import Contract
from hedging.core.tensors import Rng, column
from hedging.markets.base import State
from hedging.markets.paths import simulate
from hedging.policies.base import BandPolicy, Policy
from hedging.pricing.analytic import Days, Lognormal
from hedging.problem import Problem

RISK_AVERSION = 1.0  # Whalley and Wilmott's, for each unit of money
REGRESSION_PATHS = 8192


def _position(problem: Problem, shares: Tensor) -> Tensor:
    """From shares [N, ...] for one contract, the position [I, ...] for all that were sold."""
    if problem.plain:
        return shares
    others = [torch.zeros_like(shares)] * (len(problem.hedges) - 1)
    return torch.cat([problem.contract.quantity * shares, *others])


class NoHedge(Policy):
    def plan(self, state: State, days_left: Days) -> Tensor:
        return _position(self.problem, torch.zeros_like(state.spot))


class DeltaHedge(Policy):
    """The delta of the lognormal basket, or of a path contract's reference value."""

    def plan(self, state: State, days_left: Days) -> Tensor:
        problem = self.problem
        if not isinstance(problem.contract, Contract):
            return _position(problem, state.reference_delta)
        lognormal = Lognormal(problem.market, problem.contract, state, days_left)
        return _position(problem, lognormal.shares * lognormal.black.delta)


class WhalleyWilmott(BandPolicy):
    """A band around delta whose half-width is (3 κ S Γ² / (2 · risk aversion))^⅓."""

    def plan(self, state: State, days_left: Days) -> Tensor:
        problem, contract = self.problem, self.problem.european
        lognormal = Lognormal(problem.market, contract, state, days_left)
        black, cost = lognormal.black, max(problem.hedges[0].cost or (problem.transaction_cost,))
        gamma = contract.delta_slope(black.d1) / (black.basket * black.deviation)
        cost_of_basket = cost * black.basket * black.strike / contract.strike
        width = (1.5 * cost_of_basket * gamma.square() / RISK_AVERSION) ** (1 / 3)
        ends = (black.delta - width, black.delta + width)[:: 1 if contract.quantity > 0 else -1]
        return torch.cat([_position(problem, lognormal.shares * end) for end in ends])


class Covered(Policy):
    """Holds from the start what exercise would need."""

    def plan(self, state: State, days_left: Days) -> Tensor:
        covered = self.problem.european.side * column(self.problem.covered_position, state.spot)
        return _position(self.problem, covered.expand_as(state.spot))


class BuyAndHold(Policy):
    """The fixed shares with the least variance at expiry: all that a payoff alone gives away."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        market, contract = problem.market, problem.contract
        count = max(REGRESSION_PATHS // market.size**2, 4 * market.size)
        spots = simulate(market, market.begin(count), contract.days, Rng("buy and hold")).spot
        moves = (spots[:, -1] - spots[:, -1].mean(1, keepdim=True)).T.double()
        payoff = contract.settle(spots, market.rate).double()[:, None]
        self.shares = tuple(torch.linalg.lstsq(moves, payoff).solution[:, 0].tolist())

    def plan(self, state: State, days_left: Days) -> Tensor:
        return _position(self.problem, column(self.shares, state.spot).expand_as(state.spot))


def baselines(problem: Problem) -> dict[str, Policy]:
    found: dict[str, Policy] = {"no_hedge": NoHedge(problem)}
    if isinstance(problem.contract, Contract):
        found |= {"delta": DeltaHedge(problem), "whalley_wilmott": WhalleyWilmott(problem)}
        return found | {f"covered_{problem.contract.kind}": Covered(problem)}
    if "reference_delta" in next(problem.paths(1, Rng("baselines"))).named:
        found["delta"] = DeltaHedge(problem)
    return found | {"buy_and_hold": BuyAndHold(problem)}
