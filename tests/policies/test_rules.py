"""Rules, against a cash account in NumPy."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats

import hedging
from hedging.contracts import Asian, Autocall, Barrier, Book, Call, PathContract, Put
from hedging.core.errors import InputError
from hedging.core.storage import read_tensors
from hedging.instruments import ListedCall, Stock
from hedging.markets import Gbm
from hedging.policies import Delta, Rule
from hedging.pricing.path_pricer import MonteCarlo
from hedging.trainers import ActorSettings, Fitted, Static
from tests.builders import random_walks
from tests.desk import StopLoss

DAYS, COST, VOLATILITY = 12, 0.002, 0.3
DAILY = VOLATILITY / math.sqrt(252)
BRIEF = Static(epochs=2, steps=3, actor=ActorSettings(bound=1, max_paths=400))


class Restless(Rule):
    """It reads the spot, the clock and what it holds."""

    def hold(self, day):
        return 0.5 * day.position + (day.spot - 100) / 20 + day.days_left / 50


def spots_of(run):
    settings = run.spec.evaluation
    (paths,) = run.spec.problem().paths(settings.paths, settings.rng("test", torch.device("cpu")))
    return paths.spot[0].double().numpy()


def black(spot, strike, days, rate, dividend):
    """The call's price, delta and gamma."""
    deviation, kept = DAILY * math.sqrt(days), math.exp(-dividend * days)
    d1 = (np.log(spot / strike) + (rate - dividend) * days) / deviation + deviation / 2
    cash = strike * math.exp(-rate * days) * stats.norm.cdf(d1 - deviation)
    delta = kept * stats.norm.cdf(d1)
    return spot * delta - cash, delta, kept * stats.norm.pdf(d1) / (spot * deviation)


def account(spots, hold, premium, flows, rate, dividend=0.0, every=1, roll=None, over=None):
    """The loss at expiry. `flows` [days + 1, B] is what the contract pays."""
    cash, held = premium + 0 * spots[0], np.zeros((2 if roll else 1, spots.shape[1]))
    for day, spot in enumerate(spots):
        prices, cash = [spot], cash - flows[day]
        if roll:
            if day and day % roll == 0:
                cash, held[1] = cash + held[1] * (spot - spots[day - roll]).clip(0), 0
            prices.append(
                black(spot, spots[day - day % roll], roll - day % roll, rate, dividend)[0]
            )
        wanted = hold(spot, held, DAYS - day) if day % every == 0 and day < DAYS else held
        wanted = wanted * (day < DAYS) * (1 if over is None else ~over[day])
        cash = cash - (prices * (wanted - held + COST * abs(wanted - held))).sum(0)
        if day < DAYS:
            held, cash = (
                wanted,
                cash * math.exp(rate) + wanted[0] * spots[day + 1] * math.expm1(dividend),
            )
    return -cash


def restless(spot, held, left):
    return 0.5 * held + (spot - 100) / 20 + left / 50


def assert_figures(found, losses):
    expected = -losses.mean(), losses.std(ddof=1), np.sort(losses)[-15:].mean()
    assert (found["mean"], found["std"], found["cvar"]["0.95"]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("dividend", "every", "roll"),
    [(0, 1, None), (0.2, 1, None), (0, 5, None), (0, 1, 5), (0.2, 2, 4)],
)
def test_judge_matches_a_plain_account(fit, dividend, every, roll):
    market = Gbm(volatility=VOLATILITY, rate=0.001, dividend_yield=dividend)
    hedges = [Stock(), *[ListedCall(days=roll or 1)] * bool(roll)]
    run = fit(
        market,
        Call(days=DAYS),
        trainer=BRIEF,
        transaction_cost=COST,
        trade_every=every,
        hedges=hedges,
    )
    spots, daily = spots_of(run), dividend / 252
    flows = np.r_[0 * spots[:-1], (spots[-1:] - 100).clip(0)]
    terms = black(spots[0], 100, DAYS, 0.001, daily)[0], flows, 0.001, daily, every, roll
    assert_figures(run.judge(Restless()), account(spots, restless, *terms))
    assert run.judge(Delta()) == run.result["baselines"]["delta"]

    def whalley_wilmott(spot, held, left):
        _, delta, gamma = black(spot, 100, left, 0.001, daily)
        width = (1.5 * COST * spot * math.exp(-0.001 * left) * gamma**2) ** (1 / 3)
        return np.r_[held[:1].clip(delta - width, delta + width), 0 * held[1:]]

    assert_figures(
        run.result["baselines"]["whalley_wilmott"], account(spots, whalley_wilmott, *terms)
    )


def test_an_autocall_pays_on_the_way_and_its_hedge_is_closed(fit):
    note = Autocall(days=DAYS, observations=[4, 8, 12], call_level=102, coupon_level=97, barrier=93)
    run = fit(
        Gbm(volatility=VOLATILITY, rate=0.001),
        note,
        trainer=BRIEF,
        transaction_cost=COST,
        pricer=MonteCarlo(paths=999),
    )
    spots = spots_of(run)
    flows, over = 0 * spots, np.zeros(spots.shape, bool)
    for path, closes in enumerate(spots.T):
        for day in (4, 8, 12):
            flows[day, path] = 2 * (closes[day] >= 97)
            if closes[day] >= 102:
                flows[day, path] += 100
                over[day:, path] = True
                break
        else:
            flows[-1, path] += 100 - (closes.min() <= 93) * max(100 - closes[-1], 0)
    assert 0.2 < over[8].mean() < 0.8
    losses = account(spots, restless, run.result["premium"], flows, 0.001, over=over)
    assert_figures(run.judge(Restless()), losses)
    held = run.replay(spots.T)[..., 0].T
    assert not held[over[:-1]].any() and held[~over[:-1]].all()


def test_buy_and_hold_holds_the_shares_of_least_variance(fit):
    run = fit(
        Gbm(volatility=VOLATILITY), Asian(days=DAYS, strike=1), trainer=BRIEF, transaction_cost=COST
    )
    spots = spots_of(run)
    flows = np.r_[0 * spots[:-1], spots[None, 1:].mean(1) - 1]
    shares = np.expm1(DAILY**2 * np.arange(1, DAYS + 1)).mean() / math.expm1(DAILY**2 * DAYS)
    losses = account(spots, lambda s, held, _: 0 * held + shares, run.result["premium"], flows, 0)
    assert read_tensors(run.folder / "losses.pt")["buy_and_hold"].numpy() == pytest.approx(
        losses, abs=0.2
    )


@dataclass(frozen=True)
class CallByPath(PathContract):
    strike: float = 100.0

    def payoff(self, spots):
        return (spots[0, -1] - self.strike).relu()


@pytest.mark.parametrize("seed", range(3))
def test_one_problem_spelled_in_two_ways_has_one_answer(fit, seed):
    random = np.random.default_rng(seed)
    cost, strike, days = (
        random.uniform(0, 0.005),
        random.uniform(95, 105),
        int(random.integers(3, 7)),
    )
    market = Gbm(volatility=random.uniform(0.1, 0.5), rate=random.uniform(0, 0.001))
    option = (Call, Put)[seed % 2](strike=strike, days=days)
    spellings = [
        {"transaction_cost": 0.05, "hedges": [Stock(cost=cost)]},
        {"hedges": [Stock(min_position=-50, max_position=50)]},
        {"contract": Book(legs=[option])},
    ]
    for trainer in (BRIEF, Fitted(states=1024)):
        usual = {"contract": option, "transaction_cost": cost, "trainer": trainer}
        first = fit(market, **usual)
        for spelling in spellings:
            other = fit(market, **usual | spelling)
            assert other.replay(spots_of(first).T) == pytest.approx(
                first.replay(spots_of(first).T), abs=1e-5
            )
            assert other.least_premium == pytest.approx(first.least_premium, abs=1e-4)
    keys = {"trainer": BRIEF, "transaction_cost": cost, "perturb_starts": False}
    closed, by_path = (fit(market, x(strike=strike, days=days), **keys) for x in (Call, CallByPath))
    one, other = (run.judge(Restless()) for run in (closed, by_path))
    assert one["std"] == pytest.approx(other["std"], abs=1e-4)
    assert one["mean"] == pytest.approx(other["mean"], abs=4 * by_path.result["premium_se"])


@pytest.mark.slow
def test_a_european_payoff_written_by_path_is_hedged_as_well(fit):
    keys = {
        "trainer": Static(),
        "perturb_starts": False,
        "evaluation": {"paths": 20_000, "resamples": 10},
    }
    closed, by_path = (fit(Gbm(), x(days=10), **keys).least_premium for x in (Call, CallByPath))
    assert by_path == pytest.approx(closed, rel=0.01)


def test_a_rule_stands_beside_the_baselines(fit, command):
    run, prices = fit("gbm", Call(days=4), transaction_cost=0), random_walks(names=["stock"])
    found = run.backtest(prices, rules=[StopLoss(), StopLoss(level=1e6)], resamples=10)["policies"]
    assert (
        found["StopLoss(level=1000000.0)"]["mean"]
        == found["no_hedge"]["mean"]
        != found["StopLoss"]["mean"]
    )
    exact = {"simulate": False}
    assert run.validate(policy=StopLoss(level=0), **exact)["exact"] == pytest.approx(
        run.validate(policy="covered_call", **exact)["exact"]
    )
    done = command(
        "validate",
        f"run={run.folder}",
        "rules=tests.desk.StopLoss",
        "simulate=false",
        "tracking.enabled=false",
    )
    assert "StopLoss" in done.out, done.err


@pytest.mark.slow
def test_the_report_shows_judged_rules(fit, command):
    fit("gbm", Barrier(days=4, barrier=103), trainer=BRIEF).judge(Restless())
    page = command("report", "rules=tests.desk.StopLoss").path.read_text()
    assert "Restless" in page and "StopLoss" in page


@pytest.mark.parametrize(
    ("hold", "words"), [(lambda day: day.spot[0], "paths"), (lambda day: day.spot / 0, "finite")]
)
def test_a_bad_rule_is_named(hold, words):
    with pytest.raises(InputError, match=f"Bad.hold.*{words}"):
        hedging.check(type("Bad", (Rule,), {"hold": lambda self, day: hold(day)}))
