"""A frozen policy's dynamic risk: an estimate by regression, and a bound from below.

A first critic is fitted over a broad range of states. Adversaries led by it and by plainer guesses
play the policy. Unless estimate and bound then agree, the best one's critic is refitted on the
states that it reached, and plays again, in turns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.console import Progress
from hedging.core.errors import require, require_between, require_choice
from hedging.core.tensors import Rng, column
from hedging.critics.adversary import Adversary, Capital, Play
from hedging.critics.capital import precise, risk_today, stressed_states
from hedging.episode import Episode, episodes
from hedging.evaluation.nested.critic import SETTLING_TRADES, NestedCritic
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.problem import Problem
from hedging.risk import RiskMeasure

YESTERDAYS_STEP = 1.3  # times the tail shock
TRIAL_SHARE = 8  # a first adversary plays one in this many of the bound's paths
STRESS_POWERS = (
    0.5,
    1.0,
)  # of the measure's own, for the adversaries that know nothing of the policy
SETTLED = 0.015  # an estimate this close to all bounds needs no refit
# A hedge that is the delta of its own critic is smooth. A first look, at these shares of the knots,
# the shocks and the bound's paths, usually settles it.
FIRST_KNOTS, FIRST_SHOCKS, FIRST_PATHS = 0.8, 0.5, 0.4
FEWEST_FOR_A_FIRST_LOOK = 2**16  # next days on each date
START_STATES, START_SHOCKS = 8, 1024


@dataclass(frozen=True)
class NestedSettings:
    sampling: str
    spot_knots: int
    variance_knots: int
    states_per_knot: int
    shocks: int
    bound_paths: int
    refits: int = 1

    def first_look(self) -> "NestedSettings | None":
        size = self.spot_knots * self.variance_knots * self.states_per_knot * self.shocks
        if size < FEWEST_FOR_A_FIRST_LOOK or self.sampling == "on_policy" or not self.refits:
            return None
        return replace(
            self,
            spot_knots=max(round(FIRST_KNOTS * self.spot_knots), 8),
            variance_knots=max(round(FIRST_KNOTS * self.variance_knots), 4),
            shocks=max(2 * round(FIRST_SHOCKS * self.shocks / 2), 8),
            bound_paths=max(round(FIRST_PATHS * self.bound_paths), 2),
        )

    def __post_init__(self) -> None:
        require_choice("nested.sampling", self.sampling, ("stressed", "on_policy"))
        require_between("nested.states_per_knot", self.states_per_knot, 1, 20)
        require_between("nested.refits", self.refits, 0, 50)
        require_between("nested.bound_paths", self.bound_paths, 2, 20_000)
        require_between("nested.spot_knots", self.spot_knots, 8, 400)
        require_between("nested.variance_knots", self.variance_knots, 4, 40)
        valid = self.shocks % 2 == 0 and 8 <= self.shocks <= 2048
        require(valid, "nested.shocks", "must be even, from 8 to 2,048", self.shocks)


def _placed(critic: NestedCritic, state: State, days_left: int, rng: Rng) -> tuple[State, Tensor]:
    """The states [B] moved onto the knots, and the shares that the policy might carry into them."""
    policy, problem, risk = critic.policy, critic.problem, critic.risk
    market, count = problem.market, state.shape[0]
    state = critic.at_knots(state, days_left)
    # Yesterday is taken to be a large step away, and the policy to have settled there.
    yesterday = market.transition(
        state, YESTERDAYS_STEP * max(risk.tail_shock, 1) * rng.normal(market.shock_size, count)
    )
    delta = Outlook.of(market, problem.option, yesterday, days_left).black.delta
    plan = policy.plan(yesterday, min(days_left + 1, problem.contract.days))
    held = column(problem.covered_position, state.spot) * delta
    for _ in range(SETTLING_TRADES):
        held = policy.trade(plan, held)
    return state, held


def _samples(
    critic: NestedCritic, settings: NestedSettings, rng: Rng, play: Play | None
) -> Iterator[tuple[State, Tensor]]:
    """Each date's states and held shares, from the last date back."""
    policy, days = critic.policy, critic.problem.contract.days
    count = settings.states_per_knot * critic.surfaces.levels.shape[1]
    if settings.sampling == "stressed":
        for days_left in range(1, days + 1):
            if play is None:
                state = stressed_states(critic.problem, critic.risk, days_left, count, rng)
            else:
                visited = play.states[days - days_left]
                state = visited[rng.integers(visited.shape[0], critic.surfaces.levels.shape[1])]
            yield _placed(critic, state, days_left, rng)
    else:
        episode = Episode.cat(list(episodes(policy.problem, count, rng)))
        paths, held = episode.states, held_before(policy.rollout(episode))
        for date in reversed(range(days)):
            yield paths[date], held[:, date]


def _inner_risk(
    adversary: Adversary,
    state: State,
    shares: Tensor,
    days_left: int,
    shocks: int,
    rng: Rng,
    shared: bool = True,
) -> Tensor:
    """The capital [B] just after the day's trade, by one inner simulation."""
    _, outcomes, weights = adversary.branch(state, shares, days_left, shocks, rng, shared)
    mean, risk = (
        outcomes @ weights.double(),
        risk_today(adversary.problem, adversary.risk, days_left),
    )
    return mean + risk.estimate((outcomes - mean[:, None]).float(), weights)


@torch.no_grad()
def train_critic(
    policy: Policy,
    risk: RiskMeasure,
    settings: NestedSettings,
    rng: Rng,
    progress: Progress,
    earlier: tuple[NestedCritic, Play] | None = None,
) -> NestedCritic:
    """After an `earlier` critic, what the surface does not span comes from a play's states."""
    critic = NestedCritic(policy, risk, (settings.spot_knots, settings.variance_knots), rng)
    adversary, play = Adversary(policy.problem, risk, critic), earlier and earlier[1]
    if earlier:
        critic.loading = earlier[0].loading
    for days_left, (state, held) in enumerate(_samples(critic, settings, rng, play), 1):
        shares = policy(state, held, days_left)
        critic.fit(
            state,
            shares,
            days_left,
            _inner_risk(adversary, state, shares, days_left, settings.shocks, rng),
        )
        progress(days_left / policy.problem.contract.days)
    return critic


@torch.no_grad()
def start_capital(adversary: Adversary, policy: Policy, rng: Rng) -> float:
    """The estimate at the fixed start: one more inner simulation, with many shocks."""
    problem, days = policy.problem, policy.problem.contract.days
    state = problem.market.initial_state(START_STATES, rng.device)
    shares = policy(state, torch.zeros_like(state.spot), days)
    _, outcomes, weights = adversary.branch(state, shares, days, START_SHOCKS, rng)
    risk = risk_today(problem, adversary.risk, days)(outcomes, weights)
    return float((risk + problem.ledger.fee(state.spot, shares)).mean())


def stressed_price(problem: Problem, stress: float) -> Capital:
    """A guess at the capital that knows nothing of the policy."""

    def capital(state: State, held: Tensor, days_left: int) -> Tensor:
        market, contract = problem.market, problem.option
        black = Outlook.of(market, contract, state, days_left, stress, problem.gross_up).black
        return precise(problem, black, state.spot, days_left).value

    return capital


class Figures(NamedTuple):
    """Capital, in today's money."""

    nested: float
    bound: float
    error: float  # the bound's standard error


def _reliable(play: Play) -> float:
    """What an adversary can be relied on to take."""
    taken, error = play.bound
    return taken - error if math.isfinite(taken - error) else -math.inf


def _at_first_look(
    policy: Policy,
    risk: RiskMeasure,
    own: Capital,
    settings: NestedSettings,
    rng: Rng,
    progress: Progress,
) -> Figures | None:
    """The figures, if the estimate agrees with its own adversary and with the hedge's."""
    problem, paths, shocks = policy.problem, settings.bound_paths, settings.shocks
    leader = Adversary(problem, risk, train_critic(policy, risk, settings, rng, progress))
    nested, final = start_capital(leader, policy, rng), leader.play(policy, paths, 4 * shocks, rng)
    rival = Adversary(problem, risk, own, probing=False).play(
        policy, paths // 4 + 2, 2 * shocks, rng
    )
    gap = max(abs(nested - final.bound[0]), _reliable(rival) - nested)
    return Figures(nested, *final.bound) if gap < SETTLED / 2 * abs(nested) else None


@torch.no_grad()
def measure(
    policy: Policy, risk: RiskMeasure, settings: NestedSettings, rng: Rng, progress: Progress
) -> Figures:
    problem, paths, shocks = policy.problem, settings.bound_paths, settings.shocks
    own, first = getattr(policy, "capital", None), settings.first_look()
    if own and first:
        own_rng = Rng(rng.seed, "first look", device=rng.device)
        if found := _at_first_look(policy, risk, own, first, own_rng, lambda x: progress(0.3 * x)):
            return found
    surface = train_critic(policy, risk, settings, rng, lambda share: progress(0.3 + 0.3 * share))
    leader = Adversary(problem, risk, surface)
    nested, final = start_capital(leader, policy, rng), leader.play(policy, paths, 2 * shocks, rng)
    if settings.sampling == "on_policy" or not settings.refits:
        return Figures(nested, *final.bound)

    guesses = [stressed_price(problem, risk.variance_stress**power) for power in STRESS_POWERS]
    guesses += [own] if own else []
    candidates = [Adversary(problem, risk, guess, probing=False) for guess in guesses]
    plays = [one.play(policy, max(paths // TRIAL_SHARE, 2), shocks, rng) for one in candidates]
    leader, best = max(
        zip([leader, *candidates], [final, *plays], strict=True), key=lambda x: _reliable(x[1])
    )
    if max(abs(nested - play.bound[0]) for play in (final, best)) < SETTLED * abs(nested):
        return Figures(nested, *final.bound)

    best = final if best is final else leader.play(policy, paths // 2 + 1, shocks, rng)
    for turn in range(settings.refits):
        progress(0.7 + 0.2 * turn / settings.refits)
        rival = Adversary(
            problem,
            risk,
            train_critic(policy, risk, settings, rng, lambda _: None, (surface, best)),
        )
        nested, play = start_capital(rival, policy, rng), rival.play(policy, paths, shocks, rng)
        leader, best = max((leader, best), (rival, play), key=lambda x: _reliable(x[1]))
    # The best of several plays has had luck, so the bound comes from fresh paths.
    return Figures(nested, *leader.play(policy, paths, 2 * shocks, rng).bound)
