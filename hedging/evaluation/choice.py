"""How far a trained hedge may leave the best rule, as history before the test has it.

A network learns its simulator's errors too, so it is used only where real prices bear it out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hedging.episode import Episode
from hedging.markets.base import State
from hedging.policies.base import Pnl, Policy, unknown_pnl
from hedging.policies.baselines import baselines
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.risk import CVaR, RiskMeasure

SHARES = (0.25, 0.5, 0.75, 1.0)  # of the way from the rule to the network
CONFIDENCE, RESAMPLES = 1 - 0.1 / len(SHARES), 1000  # 90% for all the shares together
FEWEST_LIVES = 8  # of the contract, in the history
BLOCK_LIVES = 2
WITHOUT_A_HISTORY = ("held_option", "minimum_variance", "delta")  # the first that applies
NO_HEDGES = ("no_hedge", "covered_call", "covered_put")


class Blend(Policy):
    """Part of the book follows a rule, and the rest a network."""

    def __init__(self, rule: Policy, network: Policy, share: float) -> None:
        super().__init__(network.problem)
        self.rule, self.network, self.share = rule, network, share
        self.remembers, self.review_every = network.remembers, network.review_every

    def plan(self, state: State, days_left: int) -> Any:
        raise NotImplementedError("each of its parts keeps a book of its own")

    def trade(self, plan: Any, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        raise NotImplementedError("each of its parts keeps a book of its own")

    def rollout(self, episode: Episode, *book: Any, **named: Any) -> Tensor:
        rule, network = (x.rollout(episode, *book, **named) for x in (self.rule, self.network))
        return torch.lerp(rule, network, self.share)


@dataclass(frozen=True)
class Choice:
    rule: str
    share: float
    windows: int
    risks: dict[str, float]  # on that history: each rule's, the `network`'s and the `chosen` one's

    @staticmethod
    def unproven(problem: Problem) -> "Choice | None":
        """Without a history the network has earned nothing, if a rule can take its place."""
        rules = baselines(problem)
        return next((Choice(name, 0.0, 0, {}) for name in WITHOUT_A_HISTORY if name in rules), None)

    def policy(self, network: Policy) -> Policy:
        rule = baselines(network.problem)[self.rule]
        if self.share in (0, 1):
            return network if self.share else rule
        return Blend(rule, network, self.share)

    def __str__(self) -> str:
        if not self.windows:
            return f"There is too little history to check the network, so the hedge is {self.rule}."
        risks = self.risks
        seen = (
            f"On {self.windows} earlier windows the best rule, {self.rule}, has a risk of "
            f"{risks[self.rule]:.2f}, and the network {risks['network']:.2f}."
        )
        if not self.share:
            return f"{seen} The rule wins, or is not clearly beaten, so the hedge is the rule."
        return (
            f"{seen} The hedge goes {self.share:.0%} of the way to the network, for "
            f"{risks['chosen']:.2f}."
        )


@torch.no_grad()
def choose(
    network: Policy, pricer: Pricer, risk: RiskMeasure, history: Episode, overlap: float
) -> Choice | None:
    """`overlap` of the history's windows share a day."""
    from arch.bootstrap import StationaryBootstrap  # slow to import

    if history.count < FEWEST_LIVES * overlap:
        return Choice.unproven(network.problem)
    risk = risk if risk.monetary else CVaR()
    rules = {
        name: x.rollout(history)
        for name, x in baselines(network.problem).items()
        if name not in NO_HEDGES
    }
    own = network.rollout(history)

    def losses(positions: Tensor) -> Tensor:
        return history.loss(positions, pricer).double().cpu()

    risks = {name: float(risk(losses(x))) for name, x in rules.items()}
    best = min(risks, key=risks.__getitem__)
    table = torch.stack([losses(torch.lerp(rules[best], own, share)) for share in (0.0, *SHARES)])
    bootstrap = StationaryBootstrap(round(BLOCK_LIVES * overlap), np.arange(history.count), seed=0)
    drawn = torch.tensor(np.array([rows for (rows,), _ in bootstrap.bootstrap(RESAMPLES)]))
    resampled, whole = risk(table[:, drawn]), risk(table)
    # The share whose gain over the rule is largest when luck is against it.
    gains = (resampled[:1] - resampled).quantile(1 - CONFIDENCE, 1)
    place = int(gains.argmax())
    risks |= {"network": float(whole[-1]), "chosen": float(whole[place])}
    return Choice(best, (0.0, *SHARES)[place], history.count, risks)
