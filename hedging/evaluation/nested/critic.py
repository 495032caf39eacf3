"""The nested critic: the capital that a frozen policy needs, learned from inner simulations."""

import math

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.tensors import Rng, column
from hedging.critics.capital import precise, stressed_outlook, stressed_states
from hedging.evaluation.nested.surfaces import DateSurfaces
from hedging.markets import packed
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.risk import RiskMeasure
from hedging.sampling.states import herded_q, highest_variance

LARGEST_OUTPUT = 40.0
FARTHEST = 12.0  # log moneyness beyond which the critic is flat
SETTLING_TRADES = 8  # enough for a policy that lags to reach its target
LOADING_PACE = 0.3  # of the way from the next date's loading to this date's own estimate
MOST_DAYS = 10  # of tail shocks that a mismatch can count for
Q_MEMORY = 30  # days
LOWEST_KNOT = 0.005  # the lowest knot in variance, as a multiple of the long-run level


def _asinh(x: Tensor) -> Tensor:
    """torch's own is ten times slower on a CPU."""
    return (x.abs() + (1 + x * x).sqrt()).log().copysign(x)


class NestedCritic:
    """Capital just after the day's trade: a reference price + unit · sinh(surface) + a mismatch.

    A hedge that errs far from the strike needs capital that grows exponentially with the log spot.
    Through sinh that is a straight line, and errors stay relative. The surface spans the basket's
    moneyness and variance. The position, the basket's make-up and its correlations enter through
    the reference and through the mismatch, whose loading is fitted on each date. A regression on
    each of them separately leaves noise, which the adversary would count as risk.
    """

    def __init__(self, policy: Policy, risk: RiskMeasure, knots: tuple[int, int], rng: Rng) -> None:
        self.policy, self.problem, self.risk = policy, policy.problem, risk
        market, contract = self.problem.market, self.problem.option
        start = stressed_outlook(self.problem, risk, market.initial_state(1), contract.days).black
        deviation, daily = float(start.deviation), math.sqrt(max(market.long_run_variance))
        drift = 1.5 * risk.tail_shock * daily * contract.days
        reach = abs(float(start.moneyness)) * deviation + min(drift + 8 * deviation, FARTHEST)
        # Log moneyness is core · sinh(span · u) for u from −1 to 1: dense at the strike.
        self.core = 4 * daily
        self.span = math.asinh(reach / self.core)
        self.highest = math.log1p(highest_variance(market, risk, contract.days))
        self.unit = 0.2 * contract.strike * min(deviation, 2.0)
        rows, columns = (knots[0] * knots[1] // 2, 1) if market.constant_variance else knots
        self.surfaces = DateSurfaces(contract.days, rows, columns, rng.device)
        self.loading = torch.zeros(contract.days, device=rng.device)
        self.stress = self._closest_stress(rng)

    def _closest_stress(self, rng: Rng) -> float:
        """Whichever the policy hedges: the plain price, the stressed one, or the covered call.

        The closer the reference, the less is left to the surface.
        """
        problem, days = self.problem, (self.problem.option.days + 1) // 2
        state = stressed_states(problem, self.risk, days, 1024, rng)
        plan, shares = self.policy.plan(state, days), torch.zeros_like(state.spot)
        for _ in range(SETTLING_TRADES):
            shares = self.policy.trade(plan, shares)

        def distance(stress: float) -> float:
            black = Outlook.of(
                problem.market, problem.option, state, days, stress, problem.gross_up
            ).black
            return float(((shares * state.spot).sum(0) / black.basket - black.delta).abs().mean())

        return min((1.0, self.risk.variance_stress, 1e6), key=distance)

    def _outlook(self, state: State, days_left: int) -> Outlook:
        """The reference. Under stress, correlations move towards where tail days take them."""
        market, contract = self.problem.market, self.problem.option
        if self.stress > 1 and not market.constant_correlation:
            herded = column(herded_q(market, contract.basket_weights, self.risk), state.q)
            today = -math.expm1(-days_left / Q_MEMORY) * Q_MEMORY / days_left
            state = State(
                state.spot, state.variance, torch.add((1 - today) * herded, state.q, alpha=today)
            )
        return Outlook.of(market, contract, state, days_left, self.stress, self.problem.gross_up)

    def _variance_level(self, outlook: Outlook) -> Tensor:
        """Today's variance as a multiple of the long-run level, averaged over the basket."""
        usual = column(self.problem.market.long_run_variance, outlook.mix)
        return (outlook.mix * outlook.state.variance / usual).sum(0)

    def at_knots(self, state: State, days_left: int) -> State:
        """The states [B], their spots and variances scaled so that they fill the knots in turn."""
        knots = self.surfaces.knots
        across, up = knots.repeat(1, state.shape[0] // knots.shape[1])
        outlook = self._outlook(state, days_left)
        if self.surfaces.columns > 1:
            wanted = torch.expm1(up * self.highest) + LOWEST_KNOT
            state = State(
                state.spot, state.variance * wanted / self._variance_level(outlook), state.q
            )
            outlook = self._outlook(state, days_left)
        moneyness = self.core * torch.sinh(self.span * (2 * across - 1)) / outlook.black.deviation
        return State(outlook.at_moneyness(moneyness).spot, state.variance, state.q)

    def _locate(self, state: State, days_left: int) -> tuple[Tensor, Tensor]:
        """The states' places on the surface [2, ...], and their reference prices [...]."""
        outlook = self._outlook(state, days_left)
        black = outlook.black
        across = 0.5 + _asinh(black.moneyness * black.deviation / self.core) / (2 * self.span)
        up = torch.log1p(self._variance_level(outlook) - LOWEST_KNOT) / self.highest
        return torch.stack([across, up]), precise(self.problem, black, state.spot, days_left).value

    def _mismatch(self, state: State, shares: Tensor) -> Tensor:
        """The deviation [...] of a day's gain on the part of the position outside the basket."""
        if self.problem.market.size == 1:
            return torch.zeros_like(shares[0])
        scale = state.spot * (state.variance / packed.diagonal(state.q)).sqrt()
        basket, own = column(self.problem.covered_position, scale) * scale, shares * scale
        size = basket.sum(0)
        moves = packed.multiply(state.q, basket / size)
        rest = (own - basket * ((own * moves).sum(0) / (basket * moves).sum(0))) / size
        return size * (rest * packed.multiply(state.q, rest)).sum(0).clamp(min=0).sqrt()

    def _on_surface(self, points: Tensor, date: int) -> Tensor:
        growth = self.surfaces(points, date).clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT).exp()
        return self.unit / 2 * (growth - 1 / growth)

    def __call__(self, state: State, held: Tensor, days_left: int) -> Tensor:
        """The capital [...] before the day's trade."""
        shares, date = self.policy(state, held, days_left), self.problem.contract.days - days_left
        points, price = self._locate(state, days_left)
        own = self.loading[date] * self._mismatch(state, shares) + self.problem.ledger.fee(
            state.spot, shares - held
        )
        return price + self._on_surface(points, date) + own

    def fit(self, state: State, shares: Tensor, days_left: int, capital: Tensor) -> None:
        """Regress one date on the capital [B] that its states' inner simulations show."""
        points, price = self._locate(state, days_left)
        date, knots = self.problem.contract.days - days_left, self.surfaces.levels.shape[1]
        mismatch, excess = self._mismatch(state, shares), (capital - price).float()
        if len(excess) > knots:  # states on one knot differ in what the surface does not span
            x, y = (v.view(-1, knots) - v.view(-1, knots).mean(0) for v in (mismatch, excess))
            size = self.unit + (excess.abs() + mismatch).view(-1, knots).mean(0)
            slope = (x * y / size**2).nansum() / ((x / size).square().nansum() + 1e-12)
            later = self.loading[min(date + 1, len(self.loading) - 1)]
            self.loading[date] = torch.lerp(later, slope, LOADING_PACE).clamp(
                0, MOST_DAYS * self.risk.tail_shock
            )
        self.surfaces.fit(
            points, date, _asinh((excess - self.loading[date] * mismatch) / self.unit)
        )
