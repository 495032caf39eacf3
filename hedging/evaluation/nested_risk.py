"""A frozen policy's nested CVaR: an estimate by regression, and a bound from below."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.critics.capital import stressed_states
from hedging.critics.nested import SETTLING_TRADES, NestedCritic
from hedging.errors import require, require_between, require_choice
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.pricing.analytic import Lognormal
from hedging.progress import Progress
from hedging.risk.cvar import normal_cvar, tail_weights, weighted_cvar
from hedging.tensors import Rng, column


@dataclass(frozen=True)
class NestedSettings:
    sampling: str
    spot_knots: int
    variance_knots: int
    states_per_knot: int
    shocks: int
    bound_paths: int

    def __post_init__(self) -> None:
        require_choice("nested.sampling", self.sampling, ("stressed", "on_policy"))
        require_between("nested.states_per_knot", self.states_per_knot, 1, 20)
        require_between("nested.bound_paths", self.bound_paths, 2, 20_000)
        require_between("nested.spot_knots", self.spot_knots, 8, 400)
        require_between("nested.variance_knots", self.variance_knots, 4, 40)
        valid = self.shocks % 2 == 0 and 8 <= self.shocks <= 2048
        require(valid, "nested.shocks", "must be even, from 8 to 2,048", self.shocks)


def _stressed(critic: NestedCritic, days_left: int, count: int, rng: Rng) -> tuple[State, Tensor]:
    """States [count], and the shares that the policy might carry into them."""
    policy, problem, alpha = critic.policy, critic.problem, critic.alpha
    market = problem.market
    state = critic.at_knots(stressed_states(problem, alpha, days_left, count, rng), days_left)
    # Yesterday is taken to be a large step away, and the policy to have settled there.
    yesterday = market.step(
        state, 1.3 * max(normal_cvar(alpha), 1) * rng.normal(market.shock_size, count)
    )
    delta = Lognormal(market, problem.contract, yesterday, days_left).black.delta
    plan = policy.plan(yesterday, min(days_left + 1, problem.contract.days))
    held = column(problem.cover, state.spot) * delta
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


@torch.no_grad()
def train_critic(
    policy: Policy, alpha: float, settings: NestedSettings, rng: Rng, progress: Progress
) -> NestedCritic:
    critic = NestedCritic(policy, alpha, (settings.spot_knots, settings.variance_knots), rng)
    for days_left, (state, held) in enumerate(_samples(critic, settings, rng), 1):
        shares = policy(state, held, days_left)
        _, outcomes, weights = critic.branch(
            state, shares, days_left, settings.shocks, rng, shared=True
        )
        mean = outcomes @ weights.double()
        capital = mean + weighted_cvar((outcomes - mean[:, None]).float(), weights, alpha)
        critic.fit(state, days_left, capital)
        progress(days_left / policy.problem.contract.days)
    return critic


@torch.no_grad()
def start_capital(critic: NestedCritic, rng: Rng) -> float:
    """The estimate at the fixed start: one more inner simulation, with many shocks."""
    problem, days = critic.problem, critic.problem.contract.days
    state = problem.market.start(8, rng.device)
    shares = critic.policy(state, torch.zeros_like(state.spot), days)
    _, outcomes, weights = critic.branch(state, shares, days, 1024, rng)
    risk = (tail_weights(outcomes, weights.double(), critic.alpha) * outcomes).sum(-1)
    return float((risk + problem.ledger.fee(state.spot, shares)).mean())


@torch.no_grad()
def lower_bound(
    critic: NestedCritic, settings: NestedSettings, rng: Rng, progress: Progress
) -> tuple[float, float]:
    """The mean capital that one lawful adversary takes from the policy, and its standard error.

    Each day it ranks fresh shocks by the critic and follows one of the worst 1 − α. No shock gets
    more than 1 / (1 − α) times its probability, so the mean is at most the nested CVaR however
    wrong the critic is. The critic's residuals sum to the same mean as the losses, with less noise.
    """
    problem, policy, days = critic.problem, critic.policy, critic.problem.contract.days
    state = problem.market.start(settings.bound_paths, rng.device)
    shares = policy(state, torch.zeros_like(state.spot), days)
    total = problem.ledger.fee(state.spot, shares) + critic.after_trade(state, days)
    every = torch.arange(settings.bound_paths, device=rng.device)
    for date, days_left in enumerate(range(days, 0, -1)):
        after, outcomes, weights = critic.branch(state, shares, days_left, 2 * settings.shocks, rng)
        chances = tail_weights(outcomes, weights.double(), critic.alpha)
        residual = (chances * outcomes).sum(-1) - critic.after_trade(state, days_left)
        total += residual / problem.ledger.growth**date
        if days_left > 1:
            drawn = (chances.cumsum(-1) < rng.uniform(len(every), 1)).sum(-1)
            state = after[every, drawn.clamp(max=len(weights) - 1)]
            shares = policy(state, shares, days_left - 1)
        progress((date + 1) / days)
    return float(total.mean()), float(total.std() / math.sqrt(len(total)))
