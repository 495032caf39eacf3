import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hedging.core.tensors import Rng
from hedging.episode import Episode, episodes
from hedging.evaluation.terminal import statistics, terminal_losses
from hedging.ledger import Ledger, Prices
from hedging.policies.baselines import baselines
from hedging.risk.cvar import cvar, normal_cvar
from tests.builders import analytic, problem


@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.integers(1, 12),
    st.floats(-0.002, 0.005),
    st.floats(0, 0.05),
)
def test_the_ledger_matches_a_plain_cash_account(seed, assets, days, rate, cost):
    random = np.random.default_rng(seed)
    spots, shares = (
        random.uniform(50, 150, (days + 1, assets)),
        random.uniform(-2, 2, (days, assets)),
    )
    values = random.uniform(0, 30, days + 1)
    cash, held, wealth, traded = values[0], np.zeros(assets), [0.0], 0.0
    for day in range(days):
        trade, held = shares[day] - held, shares[day]
        traded += abs(trade) @ spots[day]
        cash = (cash - trade @ spots[day] - cost * abs(trade) @ spots[day]) * math.exp(rate)
        wealth.append(cash + held @ spots[day + 1] - values[day + 1])
    wealth[-1] -= cost * abs(held) @ spots[-1]

    ledger, prices = Ledger(rate, (cost,)), torch.tensor(values)[:, None]
    book = Prices(*[torch.tensor(spots.T)[..., None]] * 2), torch.tensor(shares.T)[..., None]
    assert ledger.daily_costs(*book, prices)[:, 0].numpy() == pytest.approx(
        -np.diff(wealth), abs=1e-8
    )
    assert float(ledger.terminal_loss(*book, prices[0], prices[-1])) == pytest.approx(
        -wealth[-1], abs=1e-8
    )
    assert float(ledger.turnover(*book)) == pytest.approx(traded + abs(held) @ spots[-1])


def test_the_covered_call_never_loses_more_than_the_basket_it_bought():
    case = problem("banks", cost=0.001)
    paths = next(case.paths(500, Rng(0), perturbed=False))
    spots = paths.spot.double()
    spots[:, -1] *= torch.logspace(-6, 3, 500)
    shares = baselines(case)["covered_call"].rollout(Episode.of(case, paths)).double()
    losses = case.ledger.terminal_loss(Prices(spots, spots), shares, 0, case.payoff(spots[:, -1]))
    assert float(losses.max()) == pytest.approx(
        100 * 1.001 / 0.999 * math.exp(252 * case.market.rate), abs=0.01
    )
    assert float(losses[-1]) == pytest.approx(float(losses[-50]), abs=0.02)


def test_the_baselines_match_an_independent_simulators_figures():
    case = problem("banks", cost=0.001)
    paths, policies = list(episodes(case, 15_000, Rng(1))), baselines(case)
    losses = terminal_losses(policies, analytic(case), paths)
    # The analytic premium is 0.15 or so too high, which moves no deviation and no excess over the
    # mean.
    assert float(losses["delta"].std()) == pytest.approx(1.18, abs=0.05)
    assert float(cvar(losses["delta"], 0.95) - losses["delta"].mean()) == pytest.approx(
        3.31 - 0.35, abs=0.17
    )
    assert float(losses["no_hedge"].std()) == pytest.approx(24.2, abs=0.8)
    turnover = {
        name: case.ledger.turnover(paths[0].prices, policies[name].rollout(paths[0])).mean()
        for name in policies
    }
    assert turnover["whalley_wilmott"] < 0.7 * turnover["delta"]


def test_statistics_and_their_intervals_on_a_normal_sample():
    row = statistics(2 + Rng(2).normal(10_000), 0.9, 200, 0)
    assert list(row["cvar"]) == ["0.9", "0.925", "0.95", "0.975", "0.99"]
    assert (row["mean"], row["std"], row["cvar"]["0.9"]) == pytest.approx(
        (-2, 1, 2 + normal_cvar(0.9)), abs=0.06
    )
    low, high = row["intervals"]["mean"]
    assert low < row["mean"] < high and high - low == pytest.approx(2 * 1.96 / 100, rel=0.25)
