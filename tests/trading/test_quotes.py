"""Option quotes, surfaces and a desk's rules."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.stats import norm

import hedging
from hedging.contracts import Asian, Book, Call, Put
from hedging.core.errors import InputError
from hedging.core.tensors import Rng
from hedging.data.cells import Hints
from hedging.data.prices import Selection
from hedging.desk.quoted_history import read_quoted
from hedging.episode import Episode
from hedging.instruments import ListedCall, Stock
from hedging.markets import Heston, Merton, Surface
from hedging.markets.paths import simulate
from hedging.policies.baselines import baselines
from hedging.problem import Problem
from tests.conftest import TINY

pytestmark = pytest.mark.filterwarnings("ignore")

LOADINGS = np.array([0.21, -0.04, 0.2, 0.01, -0.02])
TRUTH = Surface(
    spread=(0.25 * np.diag([1, 0.6, 0.1, 0.01, 0.01])).tolist(),
    persistence=(0.97 * np.eye(5)).tolist(),
    response=[[-0.05, 0.01], [-0.025, 0], [0, 0], [0, 0], [0, 0]],
    noise=np.diag([0.03, 0.01, 0.005, 0.0005, 0.0005]).tolist(),
    realized=0.8,
)


def smile(loadings, moneyness, years):
    m, term = moneyness / np.sqrt(years), np.log(years / 5)
    rows = [
        1 + 0 * m,
        np.exp(-np.sqrt(4 * years)) + 0 * m,
        np.where(m > 0, m, np.tanh(m)),
        (1 - np.exp(-m * m)) * term,
    ]
    return sum(
        a * b
        for a, b in zip(
            loadings, [*rows, (1 - np.exp((3 * np.minimum(m, 0)) ** 3)) * term], strict=True
        )
    )


def loadings_of(factors):
    near, far = np.exp(-np.sqrt(4 * np.array([1 / 12, 0.5])))
    slope = (np.exp(factors[0]) - np.exp(factors[1])) / (near - far)
    return np.array([np.exp(factors[1]) - slope * far, slope, *factors[2:]])


def black(side, forward, strike, deviation):
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return side * (forward * norm.cdf(side * d1) - strike * norm.cdf(side * (d1 - deviation)))


def chain():
    """One day's calls and puts on a spot of 200, with a rate of 4% and a yield of 1%."""
    index = pd.MultiIndex.from_product(
        [(30, 91, 182, 365), np.arange(160.0, 241, 5), ("call", "put")]
    )
    table = index.to_frame(index=False, name=["days", "strike", "type"])
    years = table["days"] / 365
    forward = 200 * np.exp(0.03 * years)
    deviation = smile(LOADINGS, np.log(forward / table["strike"]), years) * np.sqrt(years)
    price = np.exp(-0.04 * years) * black(
        np.where(table["type"] == "call", 1, -1), forward, table["strike"], deviation
    )
    day = pd.Timestamp("2024-03-27")
    expiry = day + pd.to_timedelta(table.pop("days"), "D")
    return table.assign(
        date=day, expiry=expiry, bid=(price - 0.01).round(4), ask=(price + 0.01).round(4)
    )


def read(quotes, day=None):
    return read_quoted(Selection(None, None, None, None, quotes=quotes, quote_date=day), Hints())


def layouts():
    table = chain()
    calls, puts = (table[table["type"] == x].reset_index(drop=True) for x in ("call", "put"))
    symbols = "AAA" + table["expiry"].dt.strftime("%y%m%d") + table["type"].str[0].str.upper()
    symbols += (1000 * table["strike"]).map("{:08.0f}".format)
    sides = [calls[["date", "expiry", "bid", "ask", "strike"]], puts[["bid", "ask"]]]
    return {
        "plain": table.to_csv(index=False),
        "German": "Optionen\n\n"
        + table.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y").upper(),
        "symbols": table[["date", "bid", "ask"]].assign(contractSymbol=symbols).to_csv(index=False),
        "side by side": pd.concat(sides, axis=1).to_csv(index=False),
    }


@pytest.mark.parametrize("name", layouts())
def test_a_chain_gives_back_its_surface_its_rate_and_its_forwards(tmp_path, name):
    (tmp_path / "quotes.csv").write_text(layouts()[name])
    found = read(str(tmp_path / "quotes.csv"))
    assert loadings_of(found.surfaces.factors.to_numpy()[0]) == pytest.approx(LOADINGS, abs=4e-3)
    assert (
        found.chains.rate == pytest.approx(0.04, abs=1e-3) and found.surfaces.errors["near"] < 0.02
    )
    assert found.closes.traded.iloc[0, 0] == pytest.approx(
        200 * math.exp(-0.01 * 30 / 365), rel=1e-4
    )


def test_bad_quotes_are_left_out_and_counted_and_a_missing_date_is_asked_for():
    table = chain().assign(lastTradeDate=pd.Timestamp("2024-03-27")).drop(columns="date")
    table.loc[50, ["bid", "ask"]] = 30.0, 20.0
    table.loc[[52, 53], ["bid", "ask", "lastTradeDate"]] = 50.0, 51.0, pd.Timestamp("2024-01-05")
    with pytest.raises(InputError, match="quote_date=2024-03-27"):
        read(table)
    found = read(table, "2024-03-27")
    assert (found.chains.left_out["crossed"], found.chains.left_out["stale"]) == (1, 2)
    assert found.surfaces.errors["all"] < 0.05


@pytest.mark.parametrize(
    ("name", "day", "vix"), [("cboe", None, 13.25), ("yahoo", "2026-01-30", 17.44)]
)
def test_real_chains_are_fitted_and_give_the_vix(shared, name, day, vix):
    found = read(str(shared / "options" / f"spx_chain_{name}.csv.gz"), day).surfaces
    assert found.errors["near"] < 1 and found.volatility_index.iloc[0] == pytest.approx(vix, abs=1)


def history(days):
    path = simulate(TRUTH, TRUTH.initial_state(1), days, Rng(0))[:, 0]
    factors, spots = path.factors.double().numpy(), path.spot[0].double().numpy()
    index = pd.MultiIndex.from_product(
        [range(days + 1), (14, 45, 120, 240), (-0.3, -0.1, 0, 0.1, 0.3)]
    )
    row, term, m = (index.get_level_values(i).to_numpy() for i in range(3))
    moneyness, dates = m * np.sqrt(term / 365), pd.bdate_range("2010", periods=days + 1)
    volatility = smile(loadings_of(factors[:, row]), moneyness, term / 365)
    quotes = {
        "date": dates[row],
        "days": term,
        "strike": spots[row] / np.exp(moneyness),
        "iv": 100 * volatility,
    }
    return pd.DataFrame(quotes), pd.DataFrame({"AAA": spots}, dates), factors


def test_the_fit_recovers_a_known_markets_dynamics():
    quotes, closes, _ = history(2500)
    found = hedging.fit_market(closes, quotes=quotes, rate=0)
    assert np.array(found.response)[:2] == pytest.approx(np.array(TRUTH.response)[:2], abs=0.004)
    assert np.diag(found.persistence)[:3] == pytest.approx([0.97] * 3, abs=0.02)
    assert found.realized == pytest.approx(0.8, rel=0.1) and found.noise[0][0] == pytest.approx(
        0.03, rel=0.05
    )


def first_positions(market, contract, **more):
    problem = Problem(market, contract.on((1.0,)), 0.0, **more)
    episode = Episode.of(problem, *problem.paths(1, Rng(0), perturbed=False))
    return {name: x.rollout(episode)[:, 0, 0].tolist() for name, x in baselines(problem).items()}


def test_the_minimum_variance_delta_is_hestons_own():
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2024)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))

    def price(strike, days, spot=100.0, variance=0.04):
        process = ql.HestonProcess(
            flat, flat, ql.QuoteHandle(ql.SimpleQuote(spot)), variance, 2, 0.04, 0.3, -0.7
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days)
        )
        option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
        return option.NPV()

    rows = [
        (days, k, "C", price(k, days), 100) for days in (30, 61, 91, 182) for k in range(88, 113, 2)
    ]
    quotes = pd.DataFrame(rows, columns=["days", "strike", "type", "price", "spot"])
    fitted = hedging.fit_market(quotes=quotes, quote_date="2024-01-01", rate=0)
    move = 0.01  # in the spot, with the variance's mean response to it
    up, down = (price(100, 91, 100 + x, 0.04 - 0.7 * 0.3 * x / 100) for x in (move, -move))
    exact = (up - down) / (2 * move)
    for market in (fitted, Heston()):
        found = first_positions(market, Call(days=63))
        assert found["minimum_variance"] == pytest.approx([exact], abs=0.015)
        assert abs(found["delta"][0] - exact) > 0.035


def test_with_jumps_the_minimum_variance_delta_has_less_variance(fit):
    rows = fit(
        Merton(jump_intensity=4),
        Call(days=21),
        objective="static",
        transaction_cost=0,
        evaluation={"paths": 8000, "resamples": 10},
    ).result["baselines"]
    assert rows["minimum_variance"]["std"] < 0.95 * rows["delta"]["std"]


def test_the_option_rules_match_their_greek():
    flat = Surface(mean=[math.log(0.2)] * 2 + [0] * 3)
    found = first_positions(flat, Call(days=63, quantity=-1), hedges=(Stock(), ListedCall(days=84)))
    for name, power in (("delta_gamma", 0.5), ("delta_vega", -0.5)):
        shares, options = found[name]
        assert options == pytest.approx(-((84 / 63) ** power), rel=0.015)
        assert shares == pytest.approx(-norm.cdf(0.05) - options * norm.cdf(0.1 / 3**0.5), abs=1e-4)


def test_a_backtest_sells_at_the_markets_price_and_sees_no_later_quote(fit):
    quotes, closes, factors = history(160)
    market = hedging.fit_market(closes, quotes=quotes, end=f"{closes.index[130]:%Y-%m-%d}", rate=0)
    run = fit(
        market,
        Call(days=10),
        objective="static",
        transaction_cost=0,
        hedges=[Stock(), ListedCall(days=15)],
    )
    folder = run.backtest(closes, quotes=quotes, burn_in=135, stride=1)["folder"]
    (pnl, *_) = pd.read_csv(folder / "windows.csv").query("policy == 'delta'")["pnl"]
    spots, years = (
        100 * closes["AAA"].to_numpy()[135:146] / closes["AAA"].iloc[135],
        np.arange(10, 0, -1) / 252,
    )
    moneyness = np.log(spots[:-1] / 100)
    deviations = smile(loadings_of(factors[:, 135:145]), moneyness, years.clip(6 / 252)) * np.sqrt(
        years
    )
    gains = norm.cdf(moneyness / deviations + deviations / 2) @ np.diff(spots)
    assert pnl == pytest.approx(
        black(1, 100, 100, deviations[0]) + gains - max(spots[-1] - 100, 0), abs=5e-3
    )

    later = quotes.assign(iv=quotes["iv"] * np.where(quotes["date"] >= closes.index[148], 1.3, 1))
    before, after = (
        pd.read_csv(x / "positions.csv")
        for x in (folder, run.backtest(closes, quotes=later, burn_in=135, stride=1)["folder"])
    )
    same, earlier = (before == after).all(axis=1), before["date"] < f"{closes.index[148]:%Y-%m-%d}"
    assert same[earlier].all() and not same[~earlier].all()
    advice = run.advise(
        closes[:146],
        quotes=quotes[quotes["date"] <= closes.index[135]],
        end=closes.index[135],
        days_left=10,
    )
    assert advice["option_value"] == pytest.approx(black(1, 100, 100, deviations[0]), abs=2e-3)
    assert advice["assets"]["AAA call"]["hold"] * closes["AAA"].iloc[135] / 100 == pytest.approx(
        before["AAA call"][0], rel=1e-3
    )
    with pytest.raises(InputError, match="quotes is missing"):
        run.backtest(closes)


def test_a_surface_takes_a_book_and_reviews_and_asks_for_any_other_premium(fit):
    book = Book(legs=[Call(days=6), Put(days=4, strike=98, quantity=-2)])
    run, factors = fit(TRUTH, book, review_every=3), np.array(TRUTH.mean)
    legs = [(1, 100, 6), (-1, 98, 4)]
    call, put = (
        black(
            side,
            100,
            k,
            smile(loadings_of(factors), math.log(100 / k), 6 / 252) * math.sqrt(n / 252),
        )
        for side, k, n in legs
    )
    assert run.result["premium"] == pytest.approx(call - 2 * put, rel=1e-3)
    with pytest.raises(InputError, match="pricer=given"):
        fit(TRUTH, Asian(days=6), objective="static")
    assert (
        fit(
            TRUTH, Asian(days=6), objective="static", pricer={"kind": "given", "premium": 0.75}
        ).result["premium"]
        == 0.75
    )


@pytest.mark.slow
def test_the_commands_take_quotes(command, tmp_path):
    quotes, closes, _ = history(330)
    quotes.to_csv(tmp_path / "quotes.csv", index=False)
    closes.to_csv(tmp_path / "closes.csv")
    files, small = (
        ("quotes=quotes.csv", "prices=closes.csv", "rate=0"),
        ("trainer=smoke", "tracking.enabled=false", *TINY[1:]),
    )
    assert "Error in volatility points" in command("calibrate", *files, "name=mine").out
    assert (tmp_path / "outputs/calibrated/fits/mine/smiles.png").exists()
    walked = command("walk_forward", *files, *small, TINY[0], "fit_years=1", "resamples=20")
    assert "the best rule" in walked.out and "by year" in walked.out, walked.err
    written, expires = closes.index[-3], closes.index[-1] + pd.offsets.BDay(4)
    sheet = (
        "shares=100",
        f"written_on={written:%Y-%m-%d}",
        f"expires_on={expires:%Y-%m-%d}",
        "json=true",
    )
    advice = json.loads(command("hedge", *files, *small, *sheet).out)
    assert advice["choice"]["windows"] > 200 and 0 <= advice["assets"]["AAA"]["hold"] <= 105


def test_a_network_that_no_history_has_checked_gives_way_to_the_rule(fit):
    quotes, closes, _ = history(30)
    run = fit(TRUTH, Call(days=6), objective="static")
    advice = run.advise(closes, quotes=quotes, days_left=4)
    assert advice["choice"] == {"rule": "minimum_variance", "share": 0, "windows": 0, "risks": {}}
