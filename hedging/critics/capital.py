"""Capital: the nested risk, in today's money, of the payoff less all hedging gains to come.

It obeys  capital(s, held) = risk(day's loss + capital(s′, shares)) / growth,  in which no option
price appears, so no pricer's error enters it.
"""

from typing import TypeVar

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.contracts.european import Black
from hedging.core.tensors import Days, Rng, column
from hedging.markets.base import State
from hedging.markets.broad import broad_states
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.sampling.states import highest_variance

Money = TypeVar("Money", float, Tensor)
# The deviation of the log spots about their mean: at first, and what a year adds to it.
DISPERSION, YEARLY_DISPERSION = 0.3, 1.2
FARTHEST = 4  # deviations from the strike


def stressed_outlook(problem: Problem, risk: RiskMeasure, state: State, days_left: Days) -> Outlook:
    """A first guess at the least capital: the price if every shock's variance were risk(z²).

    Against a hedged book the adversary can only pick large moves of either sign, and that is what
    they add up to.
    """
    stress = risk.variance_stress
    return Outlook.of(problem.market, problem.option, state, days_left, stress, problem.gross_up)


def risk_today(problem: Problem, risk: RiskMeasure, days_left: int) -> RiskMeasure:
    """The measure for outcomes in today's money."""
    return risk.discounted(problem.ledger.growth**days_left)


def precise(problem: Problem, black: Black, spot: Tensor, days_left: int) -> Black:
    """`black` in double precision: stressed spots reach millions, and rounding counts as risk."""
    spot = spot.double()
    basket = (column(problem.covered_before(days_left), spot) * spot).sum(0)
    return Black(black.contract, basket, black.strike.double(), black.deviation.double())


def at_expiry(problem: Problem, spot: Tensor, held: Tensor) -> Tensor:
    """The payoff and the cost of liquidation [...]."""
    return problem.payoff(spot.double()) + problem.ledger.fee(spot.double(), held.double())


def backed_up(
    problem: Problem, state: State, after: State, shares: Tensor, capital: Tensor
) -> Tensor:
    """The outcomes [B, M], in today's money, of holding `shares` [N, B] into the states `after`.

    `capital` [B, M] is what those states need. The cost of today's trade is left out.
    """
    move = problem.share_move(state.spot.double()[..., None], after.spot.double())
    return (capital - (shares.double()[..., None] * move).sum(0)) / problem.ledger.growth


def net_of_price(problem: Problem, capital: Money, price: Money, days_left: int) -> Money:
    """The nested risk of the terminal loss, for a book that is worth nothing today."""
    return (capital - price) * problem.ledger.growth**days_left


def stressed_states(
    problem: Problem, risk: RiskMeasure, days_left: int, count: int, rng: Rng, centre: float = 0.25
) -> State:
    """States [count] over all that an adversary can reach while the option is alive.

    Their moneyness is centred on `centre` times the deviation. At a half, d₂ is zero.
    """
    market, days = problem.market, problem.contract.days
    dispersion = DISPERSION + YEARLY_DISPERSION * min((days - days_left) / 252, 2.0) ** 0.5
    state = broad_states(
        market,
        count,
        rng,
        highest=highest_variance(market, risk, days),
        dispersion=dispersion * risk.severity,
        herding=risk.variance_stress * risk.severity,
        variety=risk.severity**0.5,
    )
    outlook = stressed_outlook(problem, risk, state, days_left)
    spread = torch.where(
        rng.uniform(count) < 0.5,
        rng.normal(count),
        rng.uniform(count, low=-FARTHEST, high=FARTHEST),
    )
    return outlook.at_moneyness(spread + outlook.black.deviation * centre)
