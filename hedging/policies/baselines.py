"""Hedges that need no training."""

import torch
from torch import Tensor

from hedging.markets.base import State
from hedging.policies.base import BandPolicy, Policy
from hedging.pricing.analytic import Days, Lognormal
from hedging.problem import Problem
from hedging.tensors import column

RISK_AVERSION = 1.0  # Whalley and Wilmott's, for each unit of money


class NoHedge(Policy):
    def plan(self, state: State, days_left: Days) -> Tensor:
        return torch.zeros_like(state.spot)


class DeltaHedge(Policy):
    """Weight × the lognormal basket's delta."""

    def plan(self, state: State, days_left: Days) -> Tensor:
        contract = self.problem.contract
        black = Lognormal(self.problem.market, contract, state, days_left).black
        return column(contract.weights, state.spot) * black.delta


class WhalleyWilmott(BandPolicy):
    """A band around delta whose half-width is (3 κ S Γ² / (2 · risk aversion))^⅓."""

    def plan(self, state: State, days_left: Days) -> Tensor:
        contract = self.problem.contract
        black = Lognormal(self.problem.market, contract, state, days_left).black
        gamma = contract.delta_slope(black.d1) / (black.basket * black.deviation)
        cost = self.problem.transaction_cost * black.basket * black.strike / contract.strike
        width = (1.5 * cost * gamma.square() / RISK_AVERSION) ** (1 / 3)
        weights, delta = column(contract.weights, state.spot), black.delta
        return torch.cat([weights * (delta - width), weights * (delta + width)])


class Covered(Policy):
    """Holds from the start what exercise would need."""

    def plan(self, state: State, days_left: Days) -> Tensor:
        cover = column(self.problem.cover, state.spot)
        return (self.problem.contract.side * cover).expand_as(state.spot)


def baselines(problem: Problem) -> dict[str, Policy]:
    return {
        "no_hedge": NoHedge(problem),
        "delta": DeltaHedge(problem),
        "whalley_wilmott": WhalleyWilmott(problem),
        f"covered_{problem.contract.kind}": Covered(problem),
    }
