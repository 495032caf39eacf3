"""The nested critic: the capital that a frozen policy needs, learned from inner simulations."""

import math

import torch
from torch import Tensor

from hedging.core.tensors import Rng, column
from hedging.critics.capital import precise, stressed_lognormal, stressed_states
from hedging.evaluation.nested.surfaces import DateSurfaces
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.pricing.analytic import Lognormal, at_moneyness
from hedging.risk import RiskMeasure
from hedging.sampling.states import herded_q, highest_variance

LARGEST_OUTPUT = 40.0
FARTHEST = 12.0  # log moneyness beyond which the critic is flat
SETTLING_TRADES = 8  # enough for a policy that lags to reach its target
Q_MEMORY = 30  # days
LOWEST_KNOT = 0.005  # the lowest knot in variance, as a multiple of the long-run level


def _asinh(x: Tensor) -> Tensor:
    """torch's own is ten times slower on a CPU."""
    return (x.abs() + (1 + x * x).sqrt()).log().copysign(x)


class NestedCritic:
    """Capital just after the day's trade, as a reference price + unit · sinh(surface).

    A hedge that errs far from the strike needs capital that grows exponentially with the log spot.
    Through sinh that is a straight line, and errors stay relative. The surface spans the basket's
    moneyness and variance. Beyond what the reference makes of them, the basket's make-up, its
    correlations and the position held are averaged over: `RefittedCritic` sees them.
    """

    def __init__(self, policy: Policy, risk: RiskMeasure, knots: tuple[int, int], rng: Rng) -> None:
        self.policy, self.problem, self.risk = policy, policy.problem, risk
        market, contract = self.problem.market, self.problem.european
        start = stressed_lognormal(self.problem, risk, market.begin(1), contract.days).black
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
        self.stress = self._closest_stress(rng)

    def _closest_stress(self, rng: Rng) -> float:
        """Whichever the policy hedges: the plain price, the stressed one, or the covered call.

        The closer the reference, the less is left to the surface.
        """
        problem, days = self.problem, (self.problem.european.days + 1) // 2
        state = stressed_states(problem, self.risk, days, 1024, rng)
        plan, shares = self.policy.plan(state, days), torch.zeros_like(state.spot)
        for _ in range(SETTLING_TRADES):
            shares = self.policy.trade(plan, shares)

        def distance(stress: float) -> float:
            black = Lognormal(
                problem.market, problem.european, state, days, stress, problem.gross_up
            ).black
            return float(((shares * state.spot).sum(0) / black.basket - black.delta).abs().mean())

        return min((1.0, self.risk.variance_stress, 1e6), key=distance)

    def _lognormal(self, state: State, days_left: int) -> Lognormal:
        """The reference. Under stress, correlations move towards where tail days take them."""
        market, contract = self.problem.market, self.problem.european
        if self.stress > 1 and not market.constant_correlation:
            herded = column(herded_q(market, contract.basket_weights, self.risk), state.q)
            today = -math.expm1(-days_left / Q_MEMORY) * Q_MEMORY / days_left
            state = State(
                state.spot, state.variance, torch.add((1 - today) * herded, state.q, alpha=today)
            )
        return Lognormal(market, contract, state, days_left, self.stress, self.problem.gross_up)

    def _variance_level(self, lognormal: Lognormal) -> Tensor:
        """Today's variance as a multiple of the long-run level, averaged over the basket."""
        usual = column(self.problem.market.long_run_variance, lognormal.mix)
        return (lognormal.mix * lognormal.state.variance / usual).sum(0)

    def at_knots(self, state: State, days_left: int) -> State:
        """The states [B], their spots and variances scaled so that they fill the knots in turn."""
        knots = self.surfaces.knots
        across, up = knots.repeat(1, state.shape[0] // knots.shape[1])
        lognormal = self._lognormal(state, days_left)
        if self.surfaces.columns > 1:
            wanted = torch.expm1(up * self.highest) + LOWEST_KNOT
            state = State(
                state.spot, state.variance * wanted / self._variance_level(lognormal), state.q
            )
            lognormal = self._lognormal(state, days_left)
        moneyness = self.core * torch.sinh(self.span * (2 * across - 1)) / lognormal.black.deviation
        return State(at_moneyness(lognormal, moneyness).spot, state.variance, state.q)

    def _locate(self, state: State, days_left: int) -> tuple[Tensor, Tensor]:
        """The states' places on the surface [2, ...], and their reference prices [...]."""
        lognormal = self._lognormal(state, days_left)
        black = lognormal.black
        across = 0.5 + _asinh(black.moneyness * black.deviation / self.core) / (2 * self.span)
        up = torch.log1p(self._variance_level(lognormal) - LOWEST_KNOT) / self.highest
        return torch.stack([across, up]), precise(self.problem, black, state.spot, days_left).value

    def after_trade(self, state: State, days_left: int) -> Tensor:
        points, price = self._locate(state, days_left)
        output = self.surfaces(points, self.problem.european.days - days_left)
        growth = output.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT).exp()
        return price + self.unit / 2 * (growth - 1 / growth)

    def __call__(self, state: State, held: Tensor, days_left: int) -> Tensor:
        """The capital [...] before the day's trade."""
        trade = self.policy(state, held, days_left) - held
        return self.after_trade(state, days_left) + self.problem.ledger.fee(state.spot, trade)

    def fit(self, state: State, days_left: int, capital: Tensor) -> None:
        """Regress one date on the capital [B] that its states' inner simulations show."""
        points, price = self._locate(state, days_left)
        target = _asinh((capital - price) / self.unit).float()
        self.surfaces.fit(points, self.problem.european.days - days_left, target)
