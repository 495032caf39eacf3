"""The hedge of the `induction` trainer: the delta of the capital that the option needs."""

from typing import NamedTuple

import torch
from torch import Tensor

from hedging.critics.base import Critic
from hedging.critics.capital import at_expiry, backed_up, net_of_price, precise, stressed_view
from hedging.critics.regression import DateRegression
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.markets.inner import inner_shocks, next_days, shock_direction
from hedging.policies.base import BandPolicy
from hedging.pricing.analytic import Black, Days, Lognormal, Pricer
from hedging.pricing.features import basket_features, basket_size
from hedging.problem import Problem
from hedging.risk.cvar import weighted_var
from hedging.tensors import Rng, column, soft_clip

REACH = 1.5  # the critic may scale the stressed deviation by e to plus or minus this
LARGEST_CORRECTION = 3.0
# In d₁. Near expiry the best hedge and the critic's delta differ in shape, not only in level.
BUMPS = tuple(step / 2 for step in range(-6, 7))


class Reading(NamedTuple):
    """What one date's networks make of a batch of states."""

    black: Black  # its value is the capital needed when the target is already held
    slope: Tensor  # [N, ...], the hedge that the critic's gradient implies
    fade: Tensor  # [N, ...], shares for each unit of correction or of band
    basis: Tensor  # [K, ...], what the correction is linear in


class RiskDelta(BandPolicy):
    """Holds the critic's delta plus a learned correction, within a no-trade band.

    Nested risk grows with the first power of any error in the hedge. The critic's own gradient,
    taken through the spots and the variances they move, starts far closer than a separate network
    gets, and it becomes exactly the covered position far from the strike.
    """

    correction: Tensor  # [days, N, K]
    band: Tensor  # [days]

    def __init__(self, problem: Problem, alpha: float, width: int, rng: Rng) -> None:
        super().__init__(problem)
        self.alpha = alpha
        days, market = problem.contract.days, problem.market
        self.regression = DateRegression(days, basket_size(market), width, rng)
        self.register_buffer(
            "correction", torch.zeros(days, market.size, width + len(BUMPS) + 1, device=rng.device)
        )
        self.register_buffer("band", torch.zeros(days, device=rng.device))

    def date(self, days_left: int) -> int:
        return self.problem.contract.days - days_left

    @staticmethod
    def widened(black: Black, output: Tensor) -> Black:
        return black.widen(soft_clip(output, REACH))

    def view(self, state: State, days_left: int) -> Lognormal:
        return stressed_view(self.problem, self.alpha, state, days_left)

    def read(self, state: State, days_left: int) -> Reading:
        with torch.enable_grad():
            spot, variance = (x.detach().requires_grad_() for x in state.tensors[:2])
            view = self.view(State(spot, variance, state.q), days_left)
            output, hidden = self.regression(basket_features(view), self.date(days_left))
            deviation = self.widened(view.black, output).deviation
            in_spot, in_variance = torch.autograd.grad(deviation.sum(), [spot, variance])
        contract, spot = self.problem.contract, state.spot
        black = Black(contract, view.black.basket.detach(), view.black.strike, deviation.detach())
        leverage = column(self.problem.market.leverage, spot)
        cover = column(self.problem.cover, spot)
        bump = contract.delta_slope(black.d1)
        # Only the deviation goes through autograd, so that the hedge saturates without rounding.
        through_deviation = bump * black.basket * (in_spot + in_variance * leverage / spot)
        distance = (black.d1 - column(BUMPS, spot)).square_().clamp_(max=10)
        basis = torch.cat(
            [hidden.detach() - 0.5, distance.mul_(-4).exp2_(), torch.ones_like(bump)[None]]
        )
        return Reading(black, cover * black.delta + through_deviation, cover * bump, basis)

    def target(self, reading: Reading, correction: Tensor) -> Tensor:
        """The shares [N, ...] to hold if trading were free today."""
        offset = torch.tensordot(correction, reading.basis, 1)
        return reading.slope + reading.fade * offset.clamp(-LARGEST_CORRECTION, LARGEST_CORRECTION)

    def half_width(self, reading: Reading, days_left: int) -> Tensor:
        """The band is proportional to gamma, as the curvature of the risk is to its inverse."""
        return self.band[self.date(days_left)] * reading.fade / reading.black.deviation

    def rebalancing(self, spot: Tensor, gap: Tensor, half_width: Tensor) -> Tensor:
        """The capital [...] that being `gap` shares off target adds: quadratic within the band."""
        distance = gap.abs()
        inside = torch.minimum(distance, half_width)
        return self.problem.ledger.fee(
            spot, distance - inside + inside * inside / (2 * half_width + 1e-30)
        )

    def capital(self, state: State, held: Tensor, days_left: int) -> Tensor:
        """The critic's capital [...], in double precision."""
        reading = self.read(state, days_left)
        gap = held - self.target(reading, self.correction[self.date(days_left)])
        extra = self.rebalancing(state.spot, gap, self.half_width(reading, days_left))
        return precise(self.problem, reading.black, state.spot).value + extra

    def plan(self, state: State, days_left: Days) -> Tensor:
        days_left = int(days_left)
        reading = self.read(state, days_left)
        target = self.target(reading, self.correction[self.date(days_left)])
        half_width = self.half_width(reading, days_left)
        return torch.cat([target - half_width, target + half_width])

    def plans(self, paths: State, clock: Tensor) -> Tensor:
        days = clock[:, 0].tolist()
        return torch.stack([self.plan(paths[t], left) for t, left in enumerate(days)], 1)


class CapitalCritic(Critic):
    """The critic inside a `RiskDelta`, which holds its weights.

    It needs no network for the VaR: that is the quantile of its own values on the next day.
    """

    SHOCKS = 128

    def __init__(self, policy: RiskDelta) -> None:
        super().__init__()
        self.problem, self.alpha, self.capital = policy.problem, policy.alpha, policy.capital

    def along(self, paths: State, positions: Tensor, pricer: Pricer) -> tuple[Tensor, Tensor]:
        problem, ledger, days = self.problem, self.problem.ledger, positions.shape[1]
        rng, rows = Rng("daily VaR", device=positions.device), []
        for t, held in enumerate(held_before(positions).unbind(1)):
            state, shares, left = paths[t], positions[:, t], days - t
            direction = shock_direction(state, column(problem.cover, shares))
            shocks, weights = inner_shocks(problem.market, direction, self.SHOCKS, self.alpha, rng)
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
