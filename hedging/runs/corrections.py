"""Faults of earlier releases that changed only some runs' results.

A run that one of them touches gets a new identity. Its older twins still load, with a warning.
"""

from collections.abc import Callable
from typing import NamedTuple

from hedging.instruments import VarianceSwap
from hedging.instruments.derivatives import ListedOption
from hedging.markets import Heston, Market
from hedging.problem import Problem


class Correction(NamedTuple):
    touches: Callable[[Problem, Market], bool]  # given the market that prices
    fault: str


def _options_off_black(problem: Problem, market: Market) -> bool:
    listed = any(isinstance(hedge, ListedOption) for hedge in problem.hedges)
    return listed and not market.lognormal and not market.quotes_its_options


def _swap_has_a_cost(problem: Problem, market: Market) -> bool:
    costs = (
        x
        for h in problem.hedges
        if isinstance(h, VarianceSwap)
        for x in (*(h.cost or (problem.transaction_cost,)), *h.quadratic_cost)
    )
    return any(costs)


PATH_PREMIUM = "path premium"
CORRECTIONS = {
    "option quotes": Correction(
        _options_off_black,
        "its listed options were quoted by Black's formula, and it may have learned to "
        "harvest that "
        "error",
    ),
    "Heston's step": Correction(
        lambda problem, market: isinstance(market, Heston),
        "its Heston paths lost some of their variance, the more so the larger kappa",
    ),
    PATH_PREMIUM: Correction(
        lambda problem, market: (
            not (
                problem.contract.closed_form or market.constant_variance or market.prices_contracts
            )
        ),
        "its premium is right only near the usual variance",
    ),
    "swap's expiry": Correction(
        _swap_has_a_cost, "its variance swap paid a cost at its own expiry"
    ),
}


def corrections(problem: Problem) -> list[str]:
    """The names of those that touch it."""
    market = problem.market.pricing_model
    return [name for name, x in CORRECTIONS.items() if market and x.touches(problem, market)]
