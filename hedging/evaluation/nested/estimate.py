"""A frozen policy's dynamic risk: an estimate by regression, and a bound from below.

A first critic is fitted over a broad range of states. Adversaries led by it and by plainer guesses
play the policy. The best one's critic is then refitted on the states that they reached, and plays
again, in turns. The bound is the best adversary's take on fresh paths.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.console import Progress
from hedging.core.errors import require, require_between, require_choice
from hedging.core.tensors import Rng, column
from hedging.critics.adversary import Adversary, Capital, Play
from hedging.critics.capital import precise, risk_today, stressed_states
from hedging.evaluation.nested.critic import SETTLING_TRADES, NestedCritic
from hedging.evaluation.nested.refit import RefittedCritic
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.pricing.analytic import Lognormal
from hedging.problem import Problem
from hedging.risk import RiskMeasure

YESTERDAYS_STEP = 1.3  # times the tail shock
SCOUTING_SHARE = 8  # a first adversary plays one in this many of the bound's paths
START_STATES, START_SHOCKS = 8, 1024


@dataclass(frozen=True)
class NestedSettings:
    sampling: str
    spot_knots: int
    variance_knots: int
    states_per_knot: int
    shocks: int
    bound_paths: int
    refits: int = 3

    def __post_init__(self) -> None:
        require_choice("nested.sampling", self.sampling, ("stressed", "on_policy"))
        require_between("nested.states_per_knot", self.states_per_knot, 1, 20)
        require_between("nested.refits", self.refits, 0, 50)
        require_between("nested.bound_paths", self.bound_paths, 2, 20_000)
        require_between("nested.spot_knots", self.spot_knots, 8, 400)
        require_between("nested.variance_knots", self.variance_knots, 4, 40)
        valid = self.shocks % 2 == 0 and 8 <= self.shocks <= 2048
        require(valid, "nested.shocks", "must be even, from 8 to 2,048", self.shocks)


def _stressed(critic: NestedCritic, days_left: int, count: int, rng: Rng) -> tuple[State, Tensor]:
    """States [count], and the shares that the policy might carry into them."""
    policy, problem, risk = critic.policy, critic.problem, critic.risk
    market = problem.market
    state = critic.at_knots(stressed_states(problem, risk, days_left, count, rng), days_left)
    # Yesterday is taken to be a large step away, and the policy to have settled there.
    yesterday = market.advance(
        state, YESTERDAYS_STEP * max(risk.tail_shock, 1) * rng.normal(market.shock_size, count)
    )
    delta = Lognormal(market, problem.european, yesterday, days_left).black.delta
    plan = policy.plan(yesterday, min(days_left + 1, problem.contract.days))
    held = column(problem.covered_position, state.spot) * delta
    for _ in range(SETTLING_TRADES):
        held = policy.trade(plan, held)
    return state, held


def _samples(
    critic: NestedCritic, settings: NestedSettings, rng: Rng
) -> Iterator[tuple[State, Tensor]]:
    """Each date's states and held shares, from the last date back."""
    policy, days = critic.policy, critic.problem.contract.days
    count = settings.states_per_knot * critic.surfaces.levels.shape[1]
    if settings.sampling == "stressed":
        for days_left in range(1, days + 1):
            yield _stressed(critic, days_left, count, rng)
    else:
        paths = State.cat(list(policy.problem.paths(count, rng)), 1)
        held = held_before(policy.rollout(paths))
        for date in reversed(range(days)):
            yield paths[date], held[:, date]


def _inner_risk(
    adversary: Adversary, state: State, shares: Tensor, days_left: int, shocks: int, rng: Rng
) -> Tensor:
    """The capital [B] just after the day's trade, by one inner simulation."""
    _, outcomes, weights = adversary.branch(state, shares, days_left, shocks, rng, shared=True)
    mean, risk = (
        outcomes @ weights.double(),
        risk_today(adversary.problem, adversary.risk, days_left),
    )
    return mean + risk.estimate((outcomes - mean[:, None]).float(), weights)


@torch.no_grad()
def train_critic(
    policy: Policy, risk: RiskMeasure, settings: NestedSettings, rng: Rng, progress: Progress
) -> NestedCritic:
    critic = NestedCritic(policy, risk, (settings.spot_knots, settings.variance_knots), rng)
    adversary = Adversary(policy.problem, risk, critic)
    for days_left, (state, held) in enumerate(_samples(critic, settings, rng), 1):
        shares = policy(state, held, days_left)
        critic.fit(
            state, days_left, _inner_risk(adversary, state, shares, days_left, settings.shocks, rng)
        )
        progress(days_left / policy.problem.contract.days)
    return critic


@torch.no_grad()
def start_capital(adversary: Adversary, policy: Policy, rng: Rng) -> float:
    """The estimate at the fixed start: one more inner simulation, with many shocks."""
    problem, days = policy.problem, policy.problem.contract.days
    state = problem.market.begin(START_STATES, rng.device)
    shares = policy(state, torch.zeros_like(state.spot), days)
    _, outcomes, weights = adversary.branch(state, shares, days, START_SHOCKS, rng)
    risk = risk_today(problem, adversary.risk, days)(outcomes, weights)
    return float((risk + problem.ledger.fee(state.spot, shares)).mean())


def stressed_price(problem: Problem, stress: float) -> Capital:
    """A guess at the capital that knows nothing of the policy."""

    def capital(state: State, held: Tensor, days_left: int) -> Tensor:
        market, contract = problem.market, problem.european
        black = Lognormal(market, contract, state, days_left, stress, problem.gross_up).black
        return precise(problem, black, state.spot, days_left).value

    return capital


@torch.no_grad()
def refitted(
    leader: Adversary, base: Capital, plays: list[Play], shocks: int, rng: Rng
) -> Adversary:
    """The adversary of a critic fitted backward on the states of these plays."""
    problem, days = leader.problem, leader.problem.contract.days
    critic = RefittedCritic(problem, base, leader.risk.variance_stress, rng)
    adversary = Adversary(problem, leader.risk, critic)
    for date in reversed(range(1, days)):
        state = State.cat([play.states[date] for play in plays])
        held, shares = (torch.cat([play.shares[t] for play in plays], 1) for t in (date - 1, date))
        capital = _inner_risk(adversary, state, shares, days - date, shocks, rng)
        critic.fit(
            state, held, days - date, capital + problem.ledger.fee(state.spot, shares - held)
        )
    return adversary


class Figures(NamedTuple):
    """Capital, in today's money."""

    nested: float
    bound: float
    error: float  # the bound's standard error


def _score(play: Play) -> float:
    """What an adversary can be relied on to take."""
    taken, error = play.bound
    return taken - error if taken - error == taken - error else -float("inf")


@torch.no_grad()
def measure(
    policy: Policy, risk: RiskMeasure, settings: NestedSettings, rng: Rng, progress: Progress
) -> Figures:
    problem, paths, shocks = policy.problem, settings.bound_paths, settings.shocks
    surface = train_critic(policy, risk, settings, rng, lambda share: progress(0.4 * share))
    leader = estimator = Adversary(problem, risk, surface)
    if settings.sampling == "stressed" and settings.refits:
        guesses = [stressed_price(problem, risk.variance_stress**power) for power in (0.5, 1, 1.5)]
        scouts = [leader, *(Adversary(problem, risk, guess) for guess in guesses)]
        plays = [a.play(policy, max(paths // SCOUTING_SHARE, 2), shocks, rng) for a in scouts]
        leader, best = max(zip(scouts, plays, strict=True), key=lambda pair: _score(pair[1]))
        base, plays = leader.capital, [best, leader.play(policy, paths // 2 + 1, shocks, rng)]
        import os

        if os.environ.get("V"):
            print(
                "surface",
                start_capital(estimator, policy, rng),
                [a.play(policy, 16, shocks, rng).bound for a in scouts],
            )
        for turn in range(settings.refits):
            progress(0.5 + 0.4 * turn / settings.refits)
            estimator = refitted(leader, base, plays, shocks, rng)
            plays = [plays[-1], estimator.play(policy, paths // 2 + 1, shocks, rng)]
            if os.environ.get("V"):
                print("  turn", start_capital(estimator, policy, rng), plays[-1].bound)
            if _score(plays[-1]) > _score(best):
                leader, best = estimator, plays[-1]
    bound = leader.play(policy, paths, 2 * shocks, rng).bound
    progress(1)
    return Figures(start_capital(estimator, policy, rng), *bound)
