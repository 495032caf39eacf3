"""Capital: the nested CVaR, in today's money, of the payoff less all hedging gains to come.

It obeys  capital(s, held) = CVaR(day's loss + capital(s′, shares)) / growth,  in which no option
price appears, so no pricer's error enters it.
"""

from typing import TypeVar

import torch
from torch import Tensor

from hedging.markets.base import State
from hedging.markets.stress import broad_states, highest_variance
from hedging.pricing.analytic import Black, Lognormal, at_moneyness
from hedging.problem import Problem
from hedging.risk.cvar import squared_normal_cvar
from hedging.tensors import Rng, column

Money = TypeVar("Money", float, Tensor)


def stressed_view(problem: Problem, alpha: float, state: State, days_left: int) -> Lognormal:
    """A first guess at the least capital: the price if every shock's variance were CVaR(z²).

    Against a hedged book the adversary can only pick large moves of either sign, and that is what
    they add up to.
    """
    stress = squared_normal_cvar(alpha)
    return Lognormal(problem.market, problem.contract, state, days_left, stress, problem.gross_up)


def precise(problem: Problem, black: Black, spot: Tensor) -> Black:
    """`black` in double precision: stressed spots reach millions, and rounding counts as risk."""
    spot = spot.double()
    basket = (column(problem.cover, spot) * spot).sum(0)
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
    move = problem.ledger.excess_move(state.spot.double()[..., None], after.spot.double())
    return (capital - (shares.double()[..., None] * move).sum(0)) / problem.ledger.growth


def net_of_price(problem: Problem, capital: Money, price: Money, days_left: int) -> Money:
    """The nested CVaR of the terminal loss, for a book that is worth nothing today."""
    return (capital - price) * problem.ledger.growth**days_left


def stressed_states(problem: Problem, alpha: float, days_left: int, count: int, rng: Rng) -> State:
    """States [count] over all that an adversary can reach while the option is alive."""
    market, days = problem.market, problem.contract.days
    state = broad_states(
        market,
        count,
        rng,
        highest=highest_variance(market, alpha, days),
        dispersion=0.3 + 1.2 * min((days - days_left) / 252, 2.0) ** 0.5,
        herding=squared_normal_cvar(alpha),
    )
    view = stressed_view(problem, alpha, state, days_left)
    spread = torch.where(
        rng.uniform(count) < 0.5, rng.normal(count), rng.uniform(count, low=-4, high=4)
    )
    return at_moneyness(view, spread + view.black.deviation / 4)
