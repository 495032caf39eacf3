"""Under the risk-neutral twin, no instrument gains more than the interest rate."""

import math
from dataclasses import dataclass

import pytest
import torch

import hedging
from hedging.contracts import Call
from hedging.core.errors import InputError
from hedging.core.tensors import Rng
from hedging.episode import Episode
from hedging.instruments import ListedCall, ListedPut, Stock, VarianceSwap
from hedging.markets import DccGjr, Gbm, Heston, Market, Merton, RoughBergomi, State
from hedging.markets.merton import MertonWithImpliedVolatility
from hedging.markets.paths import simulate
from hedging.problem import Problem
from tests.builders import market as preset


@dataclass(frozen=True, kw_only=True)
class LocalVolatility(Market):
    """A user's, whose volatility rises as its spot falls."""

    def step(self, state, shocks):
        deviation = 0.015 * (100 / state.spot).clamp(0.2, 3) ** 2
        return State(state.spot * torch.exp(deviation * shocks - deviation**2 / 2))

    def risk_neutral(self):
        return self


slow = pytest.mark.slow
MARKETS = [
    Gbm(rate=0.001, dividend_yield=0.1, drift=0.2),
    Heston(xi=0.7, rate=0.0005, dividend_yield=0.05),
    Merton(jump_intensity=3, drift=0.1),
    pytest.param(Heston(kappa=80, xi=2.5), marks=slow),
    pytest.param(DccGjr(), marks=slow),
    pytest.param(preset("banks"), marks=slow),
    pytest.param(RoughBergomi(), marks=slow),
    pytest.param(MertonWithImpliedVolatility(jump_intensity=20), marks=slow),
    pytest.param(LocalVolatility(), marks=slow),
]


@pytest.mark.parametrize("market", MARKETS, ids=lambda x: x.kind)
def test_every_instrument_is_fair_from_calm_and_stressed_starts(market):
    hedges = [Stock()] + [VarianceSwap()] * (type(market) is not LocalVolatility)
    hedges += [VarianceSwap(accrues="variance")] * (not market.constant_variance)
    if not market.quotes_its_options:
        hedges += [x(days=10, moneyness=m) for x in (ListedCall, ListedPut) for m in (0.9, 1, 1.1)]
    growth, count = math.exp(market.rate), 40_000 // market.size
    for multiple in (1,) if market.constant_variance else (0.25, 1, 6):
        start = market.initial_state(count)
        paths = simulate(
            market.risk_neutral(), start.replace(variance=multiple * start.variance), 15, Rng(2)
        )
        moves = market.with_dividends(paths.spot)[:, 1:] - growth * paths.spot[:, :-1]
        for hedge in hedges:
            price, proceeds, delta = hedge.quotes(market, paths)
            gains = proceeds[:, 1:] - growth * price[:, :-1]
            gains = (gains - (hedge != Stock()) * delta[:, :-1] * moves).sum(1).double()
            # A tenth of a cent on a spot of 100 covers options that no path in the sample reaches.
            allowed = 4 * gains.std(1) / math.sqrt(count) + 1e-3
            assert (gains.mean(1).abs() < allowed).all(), (hedge, multiple, gains.mean(1))


@dataclass(frozen=True, kw_only=True)
class CheapCall(ListedCall):
    def deviation(self, market, paths, moneyness, left):
        return 0.9 * super().deviation(market, paths, moneyness, left)


@dataclass(frozen=True, kw_only=True)
class Drifting(LocalVolatility):
    def step(self, state, shocks):
        return State(1.0005 * super().step(state, shocks).spot)


@dataclass(frozen=True, kw_only=True)
class Forgetful(Heston):
    variance_sum = Market.variance_sum


def test_check_holds_a_users_classes_to_it(fit):
    hedging.check(ListedCall())
    with pytest.raises(InputError, match=r"free money.*CheapCall\.quotes"):
        hedging.check(CheapCall)
    with pytest.raises(InputError, match=r"free money.*Drifting\.risk_neutral"):
        hedging.check(Drifting)
    with pytest.raises(InputError, match=r"free money.*Forgetful\.variance_sum"):
        fit(Forgetful(kappa=10), Call(days=5), objective="static", hedges="variance_swap")


def test_a_variance_swap_is_settled_at_expiry_without_a_cost(fit):
    problem = Problem(
        Gbm(), Call(days=4, weights=[1]), 0.0, hedges=(Stock(), VarianceSwap(cost=0.1))
    )
    paths = simulate(problem.market, problem.market.initial_state(1), 4, Rng(0))
    one = torch.tensor([0.0, 1.0]).view(2, 1, 1).expand(2, 4, 1)
    loss = problem.ledger.terminal_loss(Episode.of(problem, paths).prices, one, 0.0, torch.zeros(1))
    paid = 100 * paths.spot.log().diff(dim=1).square().sum()
    assert float(loss) == pytest.approx(1.1 * 100 * 4 * 0.04 / 252 - float(paid), rel=1e-3)
    with pytest.raises(InputError, match="accrues must be returns in gbm"):
        fit(
            "gbm",
            Call(days=4),
            objective="static",
            hedges=[Stock(), VarianceSwap(accrues="variance")],
        )


@slow
@pytest.mark.parametrize(
    "case",
    [
        ("market=heston", "market.xi=0.7", "hedges.call.moneyness=1.08"),
        ("market=merton", "market.jump_intensity=1", "hedges.put.moneyness=0.92"),
    ],
)
def test_training_finds_nothing_to_harvest(command, case):
    line = (
        "objective=static",
        "hedges=options",
        "contract.days=42",
        "alpha=0.5",
        "transaction_cost=0",
    )
    line += (
        "perturb_starts=false",
        "trainer=fitted",
        "trainer.static.epochs=8",
        "tracking.enabled=false",
    )
    result = hedging.load(command("train", *line, *case).path).result
    error = result["terminal"]["std"] / math.sqrt(result["paths"])
    assert abs(result["terminal"]["mean"]) < 3 * error + 0.02
