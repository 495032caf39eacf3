"""A lower bound on a policy's dynamic risk: what one lawful adversary takes from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.tensors import Rng, blocks, column
from hedging.critics.capital import at_expiry, backed_up, precise, risk_today, stressed_outlook
from hedging.markets.base import State
from hedging.markets.paths import block_size
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.sampling.shocks import inner_shocks, next_days, shock_direction

FARTHEST = 11.0  # log moneyness
SMALLEST_SPOT = 1e-12

# From states [...], the shares held into them [N, ...] and the days left.
Hedge = Callable[[State, Tensor, int], Tensor]  # to the shares to hold [N, ...]
Capital = Callable[[State, Tensor, int], Tensor]  # to the capital needed [...]


class Branches(NamedTuple):
    """The next days of B states."""

    after: State  # [B, M]
    outcomes: Tensor  # [B, M], in today's money and double precision, before today's trading cost
    weights: Tensor  # [M]


class Play(NamedTuple):
    """B paths under one adversary."""

    states: list[State]  # [B], on each date
    samples: Tensor  # [B], whose mean is the bound

    @property
    def bound(self) -> tuple[float, float]:
        """The mean capital taken, and its standard error."""
        return float(self.samples.mean()), float(self.samples.std() / math.sqrt(len(self.samples)))


@dataclass(frozen=True)
class Adversary:
    """Each day it reweights fresh shocks, as far as the risk measure allows, by what they would
    cost according to `capital`. However wrong that is, it can take no more than the dynamic risk.
    """

    problem: Problem
    risk: RiskMeasure
    capital: Capital
    probing: bool = True  # whether to look for the tail off the basket's direction too

    def outcomes(
        self, state: State, shares: Tensor, days_left: int, shocks: Tensor
    ) -> tuple[State, Tensor]:
        """The states and the outcomes [B, M] that shocks [shock_size, B, M] lead to."""
        problem, afters, outcomes = self.problem, [], []
        size = block_size(problem.market, shocks.device) // (2 * shocks.shape[-1])
        for some in blocks(state.shape[0], size):
            after = next_days(problem.market, state[some], shocks[:, some])
            held = shares[:, some, None].expand_as(after.spot)
            if days_left == 1:
                capital = at_expiry(problem, after.spot, held)
            else:
                capital = self.capital(after, held, days_left - 1)
            afters.append(after)
            outcomes.append(backed_up(problem, state[some], after, shares[:, some], capital))
        return State.cat(afters), torch.cat(outcomes)

    def _direction(self, state: State, shares: Tensor, days_left: int) -> Tensor:
        """Where the tail lies among the shocks [N, B]: along the basket and the hedge's error."""
        market = self.problem.market
        basket = shock_direction(state, column(self.problem.covered_position, shares))
        if market.size == 1 or not self.probing:
            return basket
        basket = basket / basket.square().sum(0).sqrt()
        axes = torch.eye(market.size, device=basket.device)[:, None].expand(-1, state.shape[0], -1)
        probes = max(self.risk.tail_shock, 1.4) * torch.cat([axes, basket[..., None]], -1)
        probes = torch.cat([probes, -probes, 0 * probes[..., :1]], -1)
        others = probes.new_zeros(market.shock_size - market.size, *probes.shape[1:])
        outcomes = self.outcomes(state, shares, days_left, torch.cat([probes, others]))[1]
        up, down = (outcomes[:, :-1] - outcomes[:, -1:]).float().T.chunk(2)
        slope, bend = (up - down)[:-1], (up + down)[-1].abs()
        side = torch.ones_like(bend).copysign((slope * basket).sum(0))
        direction = side * slope + (bend + 1e-12) * basket
        return direction / direction.abs().amax(0)

    def branch(
        self,
        state: State,
        shares: Tensor,
        days_left: int,
        count: int,
        rng: Rng,
        shared: bool = False,
    ) -> Branches:
        direction = self._direction(state, shares, days_left)
        shocks, weights = inner_shocks(
            self.problem.market, direction, count, self.risk, rng, shared
        )
        return Branches(*self.outcomes(state, shares, days_left, shocks), weights)

    @torch.no_grad()
    def play(self, hedge: Hedge, paths: int, shocks: int, rng: Rng) -> Play:
        """The critic's residuals sum to the same mean as the losses less the adversary's penalties,
        and have far less noise.
        """
        problem, ledger, days = self.problem, self.problem.ledger, self.problem.contract.days
        state, every = (
            problem.market.initial_state(paths, rng.device),
            torch.arange(paths, device=rng.device),
        )
        held, expected = torch.zeros_like(state.spot), torch.zeros_like(state.spot[0]).double()
        play = Play([], torch.zeros_like(expected))
        playing = torch.ones_like(every, dtype=torch.bool)
        for date, days_left in enumerate(range(days, 0, -1)):
            shares = hedge(state, held, days_left)
            play.states.append(state)
            after, outcomes, weights = self.branch(state, shares, days_left, shocks, rng)
            risk = risk_today(problem, self.risk, days_left)
            chances, penalty = risk.adversary(outcomes, weights.double())
            taken = (chances * outcomes).sum(-1) - penalty + ledger.fee(state.spot, shares - held)
            play.samples.add_(torch.where(playing, taken - expected, 0) / ledger.growth**date)
            drawn = (chances.cumsum(-1) < rng.uniform(paths, 1)).sum(-1).clamp(max=len(weights) - 1)
            after, held = after[every, drawn], shares
            gain = problem.share_move(state.spot.double(), after.spot.double())
            expected = ledger.growth * outcomes[every, drawn] + (shares.double() * gain).sum(0)
            if days_left > 1:
                ending, intrinsic = self._too_far(after, days_left - 1)
                settled = torch.where(playing & ending, intrinsic - expected, 0)
                play.samples.add_(settled / ledger.growth ** (date + 1))
                playing = playing & ~ending
            spot = torch.where(playing, after.spot, state.spot)
            state = after.replace(spot=spot.clamp(min=SMALLEST_SPOT))
        return play

    def _too_far(self, state: State, days_left: int) -> tuple[Tensor, Tensor]:
        """Which paths [B] single precision cannot follow, and the least that they still need."""
        black = stressed_outlook(self.problem, self.risk, state, days_left).black
        far = (black.basket / black.strike).log().abs() > FARTHEST
        return far, precise(self.problem, black, state.spot, days_left).intrinsic
