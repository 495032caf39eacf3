import math

import numpy as np
import pytest
import torch

from hedging.contracts import Asian, Barrier, Book, Call, Digital, Lookback, Put, WorstOf
from hedging.core.tensors import Rng
from hedging.episode import episodes
from hedging.instruments import ListedCall, ListedPut, Stock
from hedging.markets import Gbm, Heston
from hedging.policies import Perceptron
from hedging.problem import Problem
from hedging.runs.agent import with_baselines
from hedging.trainers import ActorSettings, Static
from tests.builders import analytic

SHORT = Static(
    epochs=8,
    batch=300,
    actor=ActorSettings(learning_rate=0.02, decay=0.98, tail_paths=300, max_paths=6000),
)


def test_the_ledger_with_dividends_rolls_and_both_costs_matches_a_plain_account():
    market = Gbm(rate=0.002, dividend_yield=0.3)
    hedges = (Stock(quadratic_cost=0.01), ListedPut(days=3, cost=0.02, moneyness=1.02))
    problem = Problem(market, Call(days=7, weights=[1], quantity=-1), 0.001, hedges=hedges)
    (paths,), positions = episodes(problem, 1, Rng(0)), Rng(1).normal(2, 7, 1)
    (spot, put), pricer = paths.prices.price[..., 0].double().numpy(), analytic(problem)
    cash, held = -float(pricer(paths.states[0], 7)), np.zeros(2)
    for day, wanted in enumerate([*positions[..., 0].T.double().numpy(), np.zeros(2)]):
        shares, puts = wanted - held
        cash -= spot[day] * (shares + 0.001 * abs(shares) + 0.01 * shares**2) + put[day] * (
            puts + 0.02 * abs(puts)
        )
        if day < 7:
            held = wanted.copy()
            cash = cash * math.exp(0.002) + held[0] * spot[day + 1] * math.expm1(0.3 / 252)
            if day % 3 == 2:
                cash, held[1] = cash + held[1] * max(1.02 * spot[day - 2] - spot[day + 1], 0), 0
    assert -float(paths.loss(positions, pricer)) == pytest.approx(
        cash + max(spot[7] - 100, 0), abs=1e-3
    )


def test_no_policy_breaks_a_limit_or_trades_between_trading_days():
    hedges = (
        Stock(min_position=0, max_position=0.3),
        ListedCall(days=4, min_position=-0.1, max_position=0.1),
    )
    problem = Problem(
        Gbm(), Call(days=9, weights=[1]), 0.001, hedges=hedges, trade_every=2, observe_pnl=True
    )
    actor, (paths,) = (
        ActorSettings(width=8, bound=1).build(problem, Perceptron(), Rng(0)).requires_grad_(False),
        episodes(problem, 500, Rng(1)),
    )
    actor.network.weights[-1].mul_(1000)
    for name, policy in with_baselines(actor).items():
        shares, calls = positions = policy.rollout(paths).double()
        assert shares.min() >= 0 and shares.max() <= 0.3 and calls.abs().max() <= 0.1
        assert name == "no_hedge" or shares.max() > 0.2999
        assert torch.equal(positions[:, 1::2], positions[:, :-1:2])


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["cvar", "entropic"])
@pytest.mark.parametrize(
    "contract",
    [
        *(kind(days=15) for kind in (Asian, Lookback, Digital, WorstOf)),
        Barrier(days=15, barrier=108),
        Put(days=15, quantity=-1),
        Book(legs=[Call(days=15), Call(days=10, strike=104, quantity=-2)]),
    ],
    ids=lambda x: x.kind,
)
def test_every_contract_beats_its_baselines_on_its_own_objective(fit, contract, risk):
    result = fit(
        "banks", contract, trainer=SHORT, risk=risk, evaluation={"paths": 10_000, "resamples": 10}
    ).result
    assert result["terminal"]["risk"] < min(row["risk"] for row in result["baselines"].values())


@pytest.mark.parametrize(
    "more",
    [
        {"hedges": "variance_swap"},
        {"hedges": [Stock(), ListedCall(days=15)]},
        {"observe_pnl": True},
    ],
    ids=str,
)
def test_more_instruments_or_more_knowledge_lower_the_risk(fit, more):
    keys = {
        "trainer": SHORT,
        "perturb_starts": False,
        "evaluation": {"paths": 20_000, "resamples": 10},
    }
    plain, richer = (
        fit(Heston(xi=1), Call(days=15), **keys, **x).result["terminal"]["risk"] for x in ({}, more)
    )
    assert richer < 0.97 * plain
