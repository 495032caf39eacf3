"""Risk nested at reviews: its episodes, its trainer and its validation."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import special

from hedging.contracts import Asian, Autocall, Barrier, Book, Call, Digital, Put
from hedging.core.errors import InputError
from hedging.core.tensors import Rng
from hedging.episode import Episode
from hedging.instruments import ListedCall, Stock, VarianceSwap
from hedging.markets import Heston, Scenarios
from hedging.policies import Gru, Perceptron
from hedging.policies.base import Policy
from hedging.problem import Problem
from hedging.reviews.periods import Lanes
from hedging.trainers import ActorSettings, Static
from tests.builders import market, simulated_prices

SHORT = Static(
    epochs=8,
    batch=300,
    actor=ActorSettings(bound=1, learning_rate=0.02, decay=0.99, tail_paths=300, max_paths=6000),
)
MARKET = Heston(xi=1, rate=0.001, dividend_yield=0.1)
CASES = [
    (Put(days=11), (Stock(),), 1, False, Perceptron()),
    (Asian(days=11, quantity=-2), (Stock(), VarianceSwap()), 3, True, Perceptron()),
    (Barrier(days=11, barrier=102), (Stock(max_position=0.1), ListedCall(days=6)), 2, False, Gru()),
    (Autocall(days=11, observations=[3, 8]), (Stock(), ListedCall(days=5)), 5, True, Perceptron()),
    (Book(legs=[Call(days=4), Put(days=11)]), (Stock(quadratic_cost=0.01),), 1, True, Gru()),
]


def restless(problem, network):
    actor = ActorSettings(width=8, bound=1).build(problem, network, Rng(0))
    for weight in actor.parameters():
        weight.data += 0.3 * Rng(1).normal(*weight.shape)
    return actor


@pytest.mark.parametrize("every", [None, 4])
@pytest.mark.parametrize(("contract", "hedges", "trade_every", "sees", "network"), CASES)
def test_periods_add_up_to_the_whole_life(contract, hedges, trade_every, sees, network, every):
    problem = Problem(MARKET, contract.on((1.0,)), 0.01, False, hedges, trade_every, sees)
    actor = restless(problem, network if every else Perceptron()).requires_grad_(False)
    actor.review_every = every
    (paths,) = problem.paths(64, Rng(2))
    whole, lanes = Episode.of(problem, paths), Lanes.at_the_sale(problem, paths[0])
    total = lanes.book.marks.reference[0]
    for date in (0, 4, 8):
        period = lanes.period(4, Rng(0), paths[date : date + 5])
        result = period.follow(actor)
        total = total + result.loss / problem.ledger.growth**date
        lanes = result.end and lanes.after(period, result.end, torch.arange(64))
    expected = whole.bare_loss(actor.rollout(whole), None) / problem.ledger.growth**11
    assert total.numpy() == pytest.approx(expected.numpy(), abs=2e-3)


@pytest.mark.parametrize(("contract", "hedges", "trade_every", "_", "network"), CASES)
def test_the_fused_scan_has_the_plain_loops_positions_and_gradients(
    contract, hedges, trade_every, _, network
):
    problem = Problem(MARKET, contract.on((1.0,)), 0.01, False, hedges, trade_every)
    actor, found = restless(problem, network), []
    episode, held = (
        Episode.of(problem, *problem.paths(64, Rng(2))),
        0.05 * Rng(3).normal(len(hedges), 64),
    )
    for rollout in (type(actor).rollout, Policy.rollout):
        positions = rollout(actor, episode, None, held)
        gradients = torch.autograd.grad(
            episode.bare_loss(positions, held).square().mean(), list(actor.parameters())
        )
        found.append(torch.cat([x.detach().flatten() for x in (positions, *gradients)]).numpy())
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=1e-4)


def grid_risk(payoff, delta, days, every, alpha=0.95):
    """The nested CVaR of a rule on one lognormal asset without costs, by a grid in the spot."""
    deviation, random = 0.2 / math.sqrt(252), np.random.default_rng(0)
    spots, capital = 100 * np.exp(np.linspace(-0.3, 0.3, 121)), None
    for date in reversed(range(0, days, every)):
        steps = (
            deviation * random.standard_normal((min(every, days - date), 1, 40_000))
            - deviation**2 / 2
        )
        spot, loss = (spots if date else np.array([100.0]))[:, None], 0
        for day, step in enumerate(steps, date):
            loss, spot = loss - delta(spot, days - day) * spot * np.expm1(step), spot * np.exp(step)
        loss = loss + (payoff(spot) if capital is None else np.interp(spot, spots, capital))
        capital = np.sort(loss, 1)[:, round(alpha * 40_000) :].mean(1)
    return capital[0]


def d2(spot, days):
    deviation = 0.2 * math.sqrt(days / 252)
    return np.log(spot / 100) / deviation - deviation / 2, deviation


def call_delta(spot, days):
    return special.ndtr(sum(d2(spot, days)))


def digital_delta(spot, days):
    distance, deviation = d2(spot, days + 0.5)
    return 10 * np.exp(-(distance**2) / 2) / math.sqrt(2 * math.pi) / (spot * deviation)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "payoff", "delta"),
    [
        (Call(days=20), lambda s: np.maximum(s - 100, 0), call_delta),
        (Digital(days=20), lambda s: 10.0 * (s > 100), digital_delta),
    ],
    ids=["call", "digital"],
)
def test_validation_agrees_with_a_grid_solver(fit, contract, payoff, delta):
    run = fit("gbm", contract, objective="static", transaction_cost=0)
    found, exact = run.validate(policy="delta", review_every=7), grid_risk(payoff, delta, 20, 7)
    assert found["nested"] == pytest.approx(exact, rel=0.01)
    assert 0.97 * exact < found["lower_bound"] < exact + 3 * found["lower_bound_se"] + 0.002 * exact


@pytest.mark.slow
def test_the_entropic_measure_gives_one_risk_at_every_period(fit):
    run = fit("gbm", Asian(days=21), review_every=7, risk="entropic", trainer=SHORT)
    found = [run.validate(review_every=every) for every in (2, 7, 21)]
    assert [x["nested"] for x in found] == pytest.approx([found[0]["monte_carlo"]] * 3, rel=0.01)
    assert run.result["dynamic_risk"] == pytest.approx(found[0]["monte_carlo"], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["cvar", "mean_cvar", "expectile"])
def test_it_beats_the_delta_hedge_and_its_critic_is_right(fit, risk):
    run = fit("heston_nandi", Call(days=30), review_every=10, risk=risk, trainer=SHORT)
    own, delta = run.validate(), run.validate(policy="delta")
    assert own["nested"] < delta["lower_bound"]
    assert run.result["dynamic_risk"] == pytest.approx(own["nested"], rel=0.03)


def test_a_period_of_the_whole_life_is_the_static_run_and_daily_nesting_names_its_cure(fit):
    assert (
        fit("gbm", Call(days=6), review_every=6).folder
        == fit("gbm", Call(days=6), objective="static").folder
    )
    with pytest.raises(InputError, match="review_every=2 or longer"):
        fit("gbm", Asian(days=6))
    with pytest.raises(InputError, match="review_every must be left out"):
        fit("gbm", Asian(days=6), objective="static", review_every=2)
    with pytest.raises(InputError, match="review_every=2 or longer"):
        fit("gbm", Asian(days=6), objective="static").validate()
    prices = 100 * np.exp(0.01 * np.random.default_rng(0).standard_normal((600, 7, 1)).cumsum(1))
    stored = fit(Scenarios(100 * prices / prices[:, :1]), Call(days=6), review_every=2)
    assert math.isfinite(stored.result["dynamic_risk"])


@pytest.mark.slow
def test_the_commands_take_a_reviewed_run(command, train, tmp_path):
    simulated_prices(market("heston_nandi"), 200).to_csv(tmp_path / "prices.csv")
    line = (
        "market=heston_nandi",
        "contract=lookback",
        "pricer=monte_carlo",
        "pricer.paths=2000",
        "observe_pnl=true",
    )
    run = f"run={train(*line, 'review_every=4').path}"
    small = ("periodic.states=48", "periodic.bound_paths=8", "tracking.enabled=false")
    checked = json.loads(command("validate", run, *small).path.read_text())
    assert checked["review_every"] == 4 and checked["nested"] > 0
    assert (
        command("validate", run, "policy=delta", "review_every=3", *small).path.name
        == "validation-delta-every_3.json"
    )
    assert "multiple of that" in command("validate", run, "review_every=3", *small).err
    assert "4-day VaR exceeded" in command("backtest", run, "prices=prices.csv", "resamples=10").out
    advice = json.loads(
        command(
            "hedge", run, "prices=prices.csv", "days_left=2", "risk_paths=2000", "json=true"
        ).out
    )
    # In the last period, the dynamic risk is the terminal one.
    assert advice["risk_left"]["dynamic_risk"] == pytest.approx(
        advice["risk_left"]["cvar"], rel=1e-3
    )
    assert "nested every 4 days" in command("report").path.read_text()
