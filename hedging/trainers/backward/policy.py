"""The hedge of the backward sweeps: the delta of the capital that the option needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.contracts.european import Black
from hedging.core.kernels.fused import fused, kernel_of, repays
from hedging.core.tensors import Days, Rng, as_days, column
from hedging.critics.base import DailyCritic
from hedging.critics.capital import (
    at_expiry,
    backed_up,
    net_of_price,
    precise,
    risk_today,
    stressed_outlook,
)
from hedging.episode import Episode
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.policies.base import Pnl, Policy, unknown_pnl
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.risk.cvar import weighted_var
from hedging.sampling.shocks import inner_shocks, next_days, shock_direction
from hedging.trainers.backward.investment import investment
from hedging.trainers.backward.value_model import ValueModel, widened

LARGEST_CORRECTION = 3.0
DEARNESS = 4  # by autograd the greeks are so slow that a kernel repays on fewer states


class Greeks(NamedTuple):
    """What one date's weights make of a batch of states."""

    black: Black  # what the hedge is the delta of
    critic: Black  # its value is the capital needed when the target is already held
    slope: Tensor  # [N, ...], the hedge that the critic's gradient implies
    delta_slope: Tensor  # [N, ...], shares for each unit of correction or of band
    basis: Tensor  # [K, ...], what the correction is linear in


def _half_width(greeks: Greeks, band: Tensor) -> Tensor:
    """The band is proportional to gamma, as the curvature of the risk is to its inverse."""
    return band * greeks.delta_slope / greeks.black.deviation


class RiskDelta(Policy):
    """Holds the critic's delta plus a learned correction, within a no-trade band.

    Nested risk grows with the first power of any error in the hedge. The critic's own gradient,
    taken through the spots and the variances they move, starts far closer than a separate network
    gets, and it becomes exactly the covered position far from the strike.
    """

    correction: Tensor  # [days, N, K]
    band: Tensor  # [days]

    def __init__(self, problem: Problem, risk: RiskMeasure, regression: ValueModel) -> None:
        super().__init__(problem)
        self.risk, self.regression = risk, regression
        self.investment = investment(problem, risk_today(problem, risk, problem.contract.days // 2))
        days, zeros = problem.contract.days, regression.weights.new_zeros
        self.register_buffer("correction", zeros(days, problem.market.size, regression.basis_size))
        self.register_buffer("band", zeros(days))

    def date(self, days_left: int) -> int:
        return self.problem.contract.days - days_left

    def outlook(self, state: State, days_left: Days) -> Outlook:
        return stressed_outlook(self.problem, self.risk, state, days_left)

    def greeks(self, state: State, days_left: int) -> Greeks:
        days, inputs = as_days(days_left, state.spot), (state.spot, state.variance, state.q)
        shared = days, *self.regression.weights_on(self.date(days_left))
        if repays(self.problem.contract.days, DEARNESS * state.shape.numel()):
            return self._unpacked(days, *fused(self, self._greeks, inputs, shared))
        return self._unpacked(days, *self._greeks(*inputs, *shared))

    def _unpacked(self, days: Tensor, blacks: Tensor, *rest: Tensor) -> Greeks:
        (basket, *deviations), discount = blacks, torch.exp(-self.problem.market.rate * days)
        black, critic = (self.problem.option.black(basket, discount, x) for x in deviations)
        return Greeks(black, critic, *rest)

    def _greeks(
        self, spot: Tensor, variance: Tensor, q: Tensor, days: Tensor, *weights: Tensor
    ) -> tuple[Tensor, ...]:
        """The basket and its two deviations [3, ...], and the rest of `Greeks`."""
        problem, spot, variance = self.problem, spot.detach(), variance.detach()
        with torch.enable_grad():
            free = [x.detach().requires_grad_() for x in (spot, variance)]
            outlook = self.outlook(State(free[0], free[1], q), days)
            for_hedge, for_value, terms = self.regression.outputs(outlook, *weights)
            deviation = widened(outlook.black, for_hedge).deviation
            in_spot, in_variance = torch.autograd.grad(deviation, free, torch.ones_like(deviation))
        guess = outlook.black.detach()
        black = replace(guess, deviation=deviation.detach())
        critic = black if for_value is for_hedge else widened(guess, for_value.detach())
        leverage = problem.market.adversary_hints.leverage_at(variance, self.risk.variance_stress)
        covered = column(problem.covered_position, spot) * torch.exp(-outlook.dividends * days)
        bump = problem.option.delta_slope(black.d1)
        # Only the deviation goes through autograd, so that the hedge saturates without rounding.
        through_deviation = bump * black.basket * (in_spot + in_variance * leverage / spot)
        slope = covered * black.delta + through_deviation
        return (
            torch.stack([black.basket, black.deviation, critic.deviation]),
            slope + self.investment.shares(spot) if self.investment else slope,
            covered * bump,
            self.regression.basis(terms.detach(), black.d1),
        )

    def target(self, greeks: Greeks, correction: Tensor) -> Tensor:
        """The shares [N, ...] to hold if trading were free today."""
        offset = torch.tensordot(correction, greeks.basis, 1)
        return greeks.slope + greeks.delta_slope * offset.clamp(
            -LARGEST_CORRECTION, LARGEST_CORRECTION
        )

    def half_width(self, greeks: Greeks, days_left: int) -> Tensor:
        return _half_width(greeks, self.band[self.date(days_left)])

    def rebalancing(self, spot: Tensor, gap: Tensor, half_width: Tensor) -> Tensor:
        """The capital [...] that being `gap` shares off target adds: quadratic within the band."""
        distance = gap.abs()
        inside = torch.minimum(distance, half_width)
        return self.problem.ledger.fee(
            spot, distance - inside + inside * inside / (2 * half_width + 1e-30)
        )

    def gain(self, state: State, days_left: int) -> Tensor | float:
        """What the investment takes off the capital [...]."""
        return self.investment.gain(state, days_left) if self.investment else 0.0

    def capital(self, state: State, held: Tensor, days_left: int) -> Tensor:
        """The critic's capital [...], in double precision."""
        greeks = self.greeks(state, days_left)
        gap = held - self.target(greeks, self.correction[self.date(days_left)])
        extra = self.rebalancing(state.spot, gap, self.half_width(greeks, days_left))
        return (
            precise(self.problem, greeks.critic, state.spot, days_left).value
            + extra
            - self.gain(state, days_left)
        )

    def plan(self, state: State, days_left: int) -> Tensor:
        """The two edges of the band: [2N, ...]."""
        date = self.date(days_left)
        return self._edges(self.greeks(state, days_left), self.correction[date], self.band[date])

    def _edges(self, greeks: Greeks, correction: Tensor, band: Tensor) -> Tensor:
        target, half_width = self.target(greeks, correction), _half_width(greeks, band)
        return torch.cat([target - half_width, target + half_width])

    def plans(self, episode: Episode) -> Sequence[Tensor]:
        """All dates in one loop, which takes each date's weights as further inputs."""
        problem, dates = self.problem, episode.trading_dates
        states, left = episode.states[dates], episode.days_left[dates]
        if not (left and repays(problem.contract.days, episode.count)):
            return super().plans(episode)

        def edges(spot: Tensor, variance: Tensor, q: Tensor, *dated: Tensor) -> list[Tensor]:
            (days,), correction, (band,), *weights = (x[:, 0] for x in dated)
            greeks = self._unpacked(days, *self._greeks(spot, variance, q, days, *weights))
            return [self._edges(greeks, correction.view(len(spot), -1), band)]

        rows = [self.date(x) for x in left]
        weights = zip(*map(self.regression.weights_on, rows), strict=True)
        tables = self.correction[rows].flatten(1), self.band[rows, None], *map(torch.stack, weights)
        inputs = [states.spot, states.variance, states.q, episode.clock[None, dates]]
        inputs += [table.T[..., None] for table in tables]
        if kernel := kernel_of(self, edges, inputs, variant="plans"):
            return kernel(inputs, *states.shape)[0].unbind(1)
        return super().plans(episode)

    def trade(self, plan: Tensor, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        return position.clamp(*plan.chunk(2))


class CapitalCritic(DailyCritic):
    """The critic inside a `RiskDelta`, which holds its weights.

    It needs no network for the VaR: that is the quantile of its own values on the next day.
    """

    SHOCKS = 128

    def __init__(self, policy: RiskDelta, alpha: float) -> None:
        super().__init__()
        self.problem, self.risk, self.capital = policy.problem, policy.risk, policy.capital
        self.alpha = alpha

    def along(self, paths: State, positions: Tensor, pricer: Pricer) -> tuple[Tensor, Tensor]:
        problem, ledger, days = self.problem, self.problem.ledger, positions.shape[1]
        rng, rows = Rng("daily VaR", device=positions.device), []
        for t, held in enumerate(held_before(positions).unbind(1)):
            state, shares, left = paths[t], positions[:, t], days - t
            direction = shock_direction(state, column(problem.covered_position, shares))
            shocks, weights = inner_shocks(problem.market, direction, self.SHOCKS, self.risk, rng)
            after, kept = next_days(problem.market, state, shocks), shares[..., None]
            needed = (
                self.capital(after, kept, left - 1)
                if left > 1
                else at_expiry(problem, after.spot, kept)
            )
            price = pricer(state, left)
            outcome = backed_up(problem, state, after, shares, needed).float()
            edge = weighted_var(outcome, weights, self.alpha) + ledger.fee(
                state.spot, shares - held
            )
            rows.append(
                [ledger.growth * (edge - price), self.capital(state, held, left).float() - price]
            )
        value_at_risk, value = (torch.stack(part) for part in zip(*rows, strict=True))
        return value_at_risk, value

    def start_value(self, start: State, pricer: Pricer) -> Tensor:
        days = self.problem.contract.days
        capital = self.capital(start, torch.zeros_like(start.spot), days)
        return net_of_price(self.problem, capital, pricer(start, days), days).float()
