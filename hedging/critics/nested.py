"""The nested critic: the capital that a frozen policy needs, learned from inner simulations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.critics.capital import at_expiry, backed_up, precise, stressed_states, stressed_view
from hedging.critics.surfaces import DateSurfaces
from hedging.markets.base import State
from hedging.markets.inner import inner_shocks, next_days, shock_direction
from hedging.markets.paths import block_size
from hedging.markets.stress import herded_q, highest_variance
from hedging.policies.base import Policy
from hedging.pricing.analytic import Lognormal, at_moneyness
from hedging.risk.cvar import normal_cvar, squared_normal_cvar
from hedging.tensors import Rng, blocks, column

LARGEST_OUTPUT = 40.0
FARTHEST = 12.0  # log moneyness beyond which the critic is flat
SETTLING_TRADES = 8  # enough for a policy that lags to reach its target
Q_MEMORY = 30  # days
COLDEST = 0.005  # the lowest knot in variance, as a multiple of the long-run level


def _asinh(x: Tensor) -> Tensor:
    """torch's own is ten times slower on a CPU."""
    return (x.abs() + (1 + x * x).sqrt()).log().copysign(x)


class Branches(NamedTuple):
    """The next days of B states."""

    after: State  # [B, M]
    outcomes: Tensor  # [B, M], in today's money and double precision, before today's trading cost
    weights: Tensor  # [M]


class NestedCritic:
    """Capital just after the day's trade, as a reference price + unit · sinh(surface).

    A hedge that errs far from the strike needs capital that grows exponentially with the log spot.
    Through sinh that is a straight line, and errors stay relative. The surface spans the basket's
    moneyness and variance. Beyond what the reference makes of them, the basket's make-up, its
    correlations and the position held are averaged over.
    """

    def __init__(self, policy: Policy, alpha: float, knots: tuple[int, int], rng: Rng) -> None:
        self.policy, self.problem, self.alpha = policy, policy.problem, alpha
        market, contract = self.problem.market, self.problem.contract
        start = stressed_view(self.problem, alpha, market.start(1), contract.days).black
        deviation, daily = float(start.deviation), math.sqrt(max(market.long_run_variance))
        drift = 1.5 * normal_cvar(alpha) * daily * contract.days
        reach = abs(float(start.moneyness)) * deviation + min(drift + 8 * deviation, FARTHEST)
        # Log moneyness is core · sinh(span · u) for u from −1 to 1: dense at the strike.
        self.core = 4 * daily
        self.span = math.asinh(reach / self.core)
        self.hottest = math.log1p(highest_variance(market, alpha, contract.days))
        self.unit = 0.2 * contract.strike * min(deviation, 2.0)
        rows, columns = (knots[0] * knots[1] // 2, 1) if market.lognormal else knots
        self.surfaces = DateSurfaces(contract.days, rows, columns, rng.device)
        self.stress = self._closest_stress(rng)

    def _closest_stress(self, rng: Rng) -> float:
        """Whichever the policy hedges: the plain price, the stressed one, or the covered call.

        The closer the reference, the less is left to the surface.
        """
        problem, days = self.problem, (self.problem.contract.days + 1) // 2
        state = stressed_states(problem, self.alpha, days, 1024, rng)
        plan, shares = self.policy.plan(state, days), torch.zeros_like(state.spot)
        for _ in range(SETTLING_TRADES):
            shares = self.policy.trade(plan, shares)

        def distance(stress: float) -> float:
            black = Lognormal(
                problem.market, problem.contract, state, days, stress, problem.gross_up
            ).black
            return float(((shares * state.spot).sum(0) / black.basket - black.delta).abs().mean())

        return min((1.0, squared_normal_cvar(self.alpha), 1e6), key=distance)

    def _view(self, state: State, days_left: int) -> Lognormal:
        """The reference. Under stress, correlations move towards where tail days take them."""
        market, contract = self.problem.market, self.problem.contract
        if self.stress > 1:
            herded = column(herded_q(market, contract.weights, self.alpha), state.q)
            today = -math.expm1(-days_left / Q_MEMORY) * Q_MEMORY / days_left
            state = State(
                state.spot, state.variance, torch.add((1 - today) * herded, state.q, alpha=today)
            )
        return Lognormal(market, contract, state, days_left, self.stress, self.problem.gross_up)

    def _warmth(self, view: Lognormal) -> Tensor:
        """Today's variance as a multiple of the long-run level, averaged over the basket."""
        usual = column(self.problem.market.long_run_variance, view.mix)
        return (view.mix * view.state.variance / usual).sum(0)

    def at_knots(self, state: State, days_left: int) -> State:
        """The states [B], their spots and variances scaled so that they fill the knots in turn."""
        knots = self.surfaces.knots
        across, up = knots.repeat(1, state.shape[0] // knots.shape[1])
        view = self._view(state, days_left)
        if self.surfaces.columns > 1:
            wanted = torch.expm1(up * self.hottest) + COLDEST
            state = State(state.spot, state.variance * wanted / self._warmth(view), state.q)
            view = self._view(state, days_left)
        moneyness = self.core * torch.sinh(self.span * (2 * across - 1)) / view.black.deviation
        return State(at_moneyness(view, moneyness).spot, state.variance, state.q)

    def _locate(self, state: State, days_left: int) -> tuple[Tensor, Tensor]:
        """The states' places on the surface [2, ...], and their reference prices [...]."""
        view = self._view(state, days_left)
        black = view.black
        across = 0.5 + _asinh(black.moneyness * black.deviation / self.core) / (2 * self.span)
        up = torch.log1p(self._warmth(view) - COLDEST) / self.hottest
        return torch.stack([across, up]), precise(self.problem, black, state.spot).value

    def after_trade(self, state: State, days_left: int) -> Tensor:
        points, price = self._locate(state, days_left)
        output = self.surfaces(points, self.problem.contract.days - days_left)
        growth = output.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT).exp()
        return price + self.unit / 2 * (growth - 1 / growth)

    def _follow(
        self, state: State, shares: Tensor, days_left: int, shocks: Tensor
    ) -> tuple[State, Tensor]:
        problem, afters, outcomes = self.problem, [], []
        for some in blocks(
            state.shape[0], block_size(problem.market, shocks.device) // (2 * shocks.shape[-1])
        ):
            after = next_days(problem.market, state[some], shocks[:, some])
            held = shares[:, some, None].expand_as(after.spot)
            if days_left == 1:
                capital = at_expiry(problem, after.spot, held)
            else:
                chosen = self.policy(after, held, days_left - 1)
                capital = self.after_trade(after, days_left - 1)
                capital += problem.ledger.fee(after.spot, chosen - held)
            afters.append(after)
            outcomes.append(backed_up(problem, state[some], after, shares[:, some], capital))
        return State.cat(afters), torch.cat(outcomes)

    def _risky_direction(self, state: State, shares: Tensor, days_left: int) -> Tensor:
        """Where the tail lies among the shocks [N, B]: along the basket and the hedge's error."""
        market = self.problem.market
        basket = shock_direction(state, column(self.problem.cover, shares))
        if market.size == 1:
            return basket
        basket = basket / basket.square().sum(0).sqrt()
        axes = torch.eye(market.size, device=basket.device)[:, None].expand(-1, state.shape[0], -1)
        probes = normal_cvar(max(self.alpha, 0.8)) * torch.cat([axes, basket[..., None]], -1)
        probes = torch.cat([probes, -probes, 0 * probes[..., :1]], -1)
        shocks = torch.cat(
            [probes, probes.new_zeros(market.shock_size - market.size, *probes.shape[1:])]
        )
        outcomes = self._follow(state, shares, days_left, shocks)[1]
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
        direction = self._risky_direction(state, shares, days_left)
        shocks, weights = inner_shocks(
            self.problem.market, direction, count, self.alpha, rng, shared
        )
        return Branches(*self._follow(state, shares, days_left, shocks), weights)

    def fit(self, state: State, days_left: int, capital: Tensor) -> None:
        """Regress one date on the capital [B] that its states' inner simulations show."""
        points, price = self._locate(state, days_left)
        target = _asinh((capital - price) / self.unit).float()
        self.surfaces.fit(points, self.problem.contract.days - days_left, target)
