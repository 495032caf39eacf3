"""From a term sheet to today's trade."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hedging
from hedging.contracts import Asian, Autocall, Barrier, Book, Call, Digital, Lookback, Put
from hedging.core.errors import InputError
from hedging.instruments import ListedCall, Stock, VarianceSwap
from hedging.markets import DccGjr, Gbm
from tests.trading.conftest import FILES, SHEET

CLOSES = pd.read_csv(FILES / "closes.csv", index_col=0, parse_dates=True)
SMALL = (
    "trainer=smoke",
    "pricer=analytic",
    "tracking.enabled=false",
    "evaluation.paths=300",
    "evaluation.resamples=10",
    "rate=0",
)


def black_delta(days):
    deviation = 0.2 * (days / 252) ** 0.5
    return 1000 * norm.cdf(np.log(61_100 / 59_510) / deviation + deviation / 2)


@pytest.mark.slow
def test_days_are_the_exchanges_sessions(static):
    run = static(Call(days=30))
    for expiry, days in (("2024-04-01", 2), ("2024-04-12", 11), ("2024-03-28", 1)):
        advice = run.advise(CLOSES, expires_on=expiry, **SHEET)
        assert (advice["days_left"], advice["exchange"]) == (days, "XNYS")
        assert advice["assets"]["AAA"]["delta"] == pytest.approx(black_delta(days), rel=1e-4)
    with pytest.raises(InputError, match="days_left is 3, but expires_on leaves 2"):
        run.advise(CLOSES, expires_on="2024-04-01", days_left=3, **SHEET)
    with pytest.raises(InputError, match="exchange does not fit"):
        run.advise(CLOSES, expires_on="2024-04-01", exchange="XLON", **SHEET)
    weekdays = CLOSES.set_axis(pd.bdate_range(end="2024-03-27", periods=len(CLOSES)))
    assumed = run.advise(weekdays, expires_on="2024-04-01", **SHEET)
    assert assumed["days_left"] == 3 and "is taken to be a session" in assumed["calendar"]


@pytest.mark.filterwarnings("ignore")
def test_an_asians_fixings_are_its_own_sessions_even_where_rows_are_missing(static):
    """Eleven fixings, ten of them known, and sure to be exercised."""
    run, gappy = static(Asian(days=11, strike=90)), CLOSES.drop(pd.Timestamp("2024-03-19"))
    fixings = gappy["AAA"].reindex(CLOSES.index).ffill()["2024-03-14":].sum() + 61.1
    advice = run.advise(gappy, shares=1000, expires_on="2024-03-28")
    assert (advice["written_on"], advice["days_left"]) == ("2024-03-13", 1)
    assert advice["option_value"] == pytest.approx(1000 * (fixings / 11 - 0.9 * 59.51), rel=1e-4)
    assert advice["assets"]["AAA"]["delta"] == pytest.approx(1000 / 11, rel=1e-3)
    with pytest.raises(InputError, match=r"contract.days=10, and the run 11"):
        run.advise(CLOSES, shares=1000, written_on="2024-03-14", expires_on="2024-03-28")


def test_the_position_is_what_the_user_says(static):
    sheet = {**SHEET, "expires_on": "2024-04-12"}
    row = static(Asian(days=21)).advise(CLOSES, **sheet)["assets"]["AAA"]
    assert row["position"] == 0 and row["trade"] == row["hold"] > 300
    weekly = static(Call(days=21), trade_every=3)
    advice = weekly.advise(CLOSES, trades=FILES / "blotter_trade_since_the_close.csv", **sheet)
    assert advice["assets"]["AAA"]["hold"] == 450 and advice["assets"]["AAA"]["trade"] == 0
    assert (
        advice["next_trade_on"] == "2024-04-01" and advice["blotter"]["after_the_last_close"] == 1
    )


def test_a_runs_quantity_does_not_scale_a_term_sheet_and_its_side_must_fit(static):
    sheet = {**SHEET, "expires_on": "2024-04-12"}
    for quantity in (10, -10):
        advice = static(Call(days=21, quantity=quantity)).advise(CLOSES, **sheet)
        assert advice["assets"]["AAA"]["delta"] == pytest.approx(
            np.sign(quantity) * black_delta(11), rel=1e-4
        )
    with pytest.raises(InputError, match="does not fit"):
        static(Call(days=21)).advise(CLOSES, side="bought", **sheet)


def test_a_strike_moves_neither_a_barrier_nor_a_digitals_cash(static):
    sheet = {**SHEET, "strike": 59_900, "expires_on": "2024-04-12"}
    barrier, digital = static(Barrier(days=21, barrier=110)), static(Digital(days=21, cash=10))
    assert barrier.advise(CLOSES, **sheet)["terms"] == pytest.approx(
        {"strike": 59_900, "barrier": 65_461}
    )
    advice, deviation = digital.advise(CLOSES, **sheet), 0.2 * (11 / 252) ** 0.5
    assert advice["terms"]["cash"] == pytest.approx(5951)
    chance = norm.cdf(np.log(61_100 / 59_900) / deviation - deviation / 2)
    assert advice["option_value"] == pytest.approx(5951 * chance, rel=0.01)
    for run, term in ((barrier, {"barrier": 70_000}), (digital, {"cash": 1000})):
        with pytest.raises(InputError, match=f"its {next(iter(term))} differs.*hedging.hedge"):
            run.advise(CLOSES, **sheet, **term)
    with pytest.raises(InputError, match="cash must be left out"):
        barrier.advise(CLOSES, cash=5, **sheet)


def test_a_books_value_leaves_out_a_leg_that_has_expired(static):
    run = static(Book(legs=[Call(days=5, strike=50), Call(days=21, strike=60)]))
    advice = run.advise(CLOSES, shares=1000, written_on="2024-03-13", expires_on="2024-04-12")
    assert advice["option_value"] == pytest.approx(61_100 - 0.6 * 59_510, rel=1e-4)


def history(days):
    """Closes with a dividend on the contract's second day, and a split of 2 on its fourth."""
    dates, rows = CLOSES.index[-80:], np.arange(80) - (79 - days)
    shares, whole = np.where(rows >= 4, 2.0, 1.0), CLOSES["AAA"].to_numpy()[-80:]
    cash = 0.9 * (rows == 2)
    total = whole / 2 * np.where(rows < 2, 1 - 0.9 / whole[rows == 1], 1)
    table = pd.DataFrame({"ticker": "AAA", "Close": whole / shares, "Adj Close": total}, dates)
    return table, whole[-days - 1 :], shares[-days - 1 :], cash[-days - 1 :]


CONTRACTS = [
    Put(days=6),
    Asian(days=6, quantity=-3),
    Lookback(days=6),
    Barrier(days=6, barrier=102.5),
    Autocall(days=6, observations=[2, 4, 6], call_level=102),
]
HEDGES = [[Stock()], [Stock(), ListedCall(days=2)], [Stock(), VarianceSwap()]]
WALKS = [
    pytest.param(
        contract, hedges, 1 + (i + j + k) % 2, marks=[pytest.mark.slow] * (k or (i + j) % 3 > 0)
    )
    for i, contract in enumerate(CONTRACTS)
    for j, hedges in enumerate(HEDGES)
    for k in (0, 1)
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("contract", "hedges", "every"), WALKS)
def test_following_the_advice_day_by_day_is_the_backtest_in_real_money(
    static, contract, hedges, every
):
    table, whole, shares, dividends = history(6)
    market = DccGjr(assets=["AAA"], rate=2e-4)
    run = static(contract, market, hedges=hedges, trade_every=every, observe_pnl=True)
    dates, names = table.index[-7:], list(run.instruments)
    sheet = {"shares": 700, "written_on": dates[0], "expires_on": dates[-1], "risk_paths": 0}
    blotter = pd.DataFrame(columns=["Date", "Symbol", "Side", "Quantity"])
    held, cash, found = np.zeros(len(names)), 0.0, []
    kind = hedges[-1].kind
    for day, date in enumerate(dates[:-1]):
        advice = run.advise(table[:date], trades=blotter, **sheet)
        rows = pd.DataFrame(advice["assets"]).T
        if day:  # the plain ledger: interest, the split, the dividend, and the call's exercise
            held[: 1 + (kind == "call")] *= shares[day] / shares[day - 1]
            cash = cash * np.exp(market.rate) + held[0] * dividends[day]
            if kind == "call" and day % 2 == 0:
                cash += held[1] * max(whole[day] - whole[day - 2], 0) / shares[day]
                held[1] = 0
        assert rows["position"].to_numpy() == pytest.approx(held, abs=1e-6)
        if day == 4:
            ten = run.advise(
                table[:date],
                trades=blotter.assign(Quantity=10 * blotter["Quantity"]),
                options=10,
                **sheet,
            )
            assert pd.DataFrame(ten["assets"]).T["trade"].to_numpy() == pytest.approx(
                10 * rows["trade"].to_numpy(), rel=1e-3, abs=1e-2
            )
            if kind != "variance_swap":  # whose unit is a sum of money
                cents = run.advise(table[:date] * [1, 100, 100], trades=blotter, **sheet)
                assert pd.DataFrame(cents["assets"]).T["hold"].to_numpy() == pytest.approx(
                    rows["hold"].to_numpy(), abs=1e-2
                )
        cash -= (rows["trade"] * rows["price"]).sum() + 0.001 * (
            rows["trade"] * rows["price"]
        ).abs().sum()
        held += rows["trade"].to_numpy()
        found.append(held / shares[day])
        for name, trade in rows["trade"].items():
            blotter.loc[len(blotter)] = [date, name, "BUY" if trade > 0 else "SELL", abs(trade)]

    folder, size = (
        run.backtest(table, burn_in=73)["folder"],
        700 * whole[0] / 100 / abs(contract.quantity),
    )
    replayed = pd.read_csv(folder / "positions.csv")["AAA"].to_numpy()
    assert np.array(found)[:, 0] == pytest.approx(replayed * size * 100 / whole[0], abs=0.05)
    cash = cash * np.exp(market.rate) + held[0] * whole[6] / 2 - 0.001 * abs(held[0]) * whole[6] / 2
    if kind == "call":
        cash += held[1] * max(whole[6] - whole[4], 0) / 2
    if kind == "variance_swap":
        cash += held[1] * 100 * np.square(np.diff(np.log(whole))).sum()
    windows = pd.read_csv(folder / "windows.csv").set_index("policy")["pnl"]
    assert cash == pytest.approx(size * (windows["run"] - windows["no_hedge"]), abs=0.1)


def test_advice_on_plain_closes_holds_what_replay_does(static):
    run = static(
        Lookback(days=10), Gbm(assets=["AAA"], dividend_yield=0.1), trade_every=2, observe_pnl=True
    )
    path, blotter = CLOSES[-11:], pd.DataFrame({"AAA": []}, pd.DatetimeIndex([]))
    sheet = {
        "shares": 100,
        "written_on": path.index[0],
        "expires_on": path.index[-1],
        "risk_paths": 0,
    }
    for date in path.index[:-1]:
        advice = run.advise(CLOSES[:date], trades=blotter, **sheet)
        blotter.loc[date] = advice["assets"]["AAA"]["trade"]
    expected = 100 * run.replay(100 * path / path.iloc[0])[:, 0]
    assert blotter["AAA"].cumsum().to_numpy() == pytest.approx(expected, abs=1e-2)


def test_without_a_run_it_trains_once_for_that_very_contract(command, static):
    prices = f"prices={FILES / 'closes.csv'}"
    sheet = ("shares=1000", "strike=60000", "barrier=55000", "knock=down_and_in", "option=put")
    sheet += ("written_on=2024-03-13", "expires_on=2024-04-12", "json=true")
    refused = command("hedge", f"run={static(Barrier(days=21)).folder}", prices, *sheet)
    assert refused.code == 1 and not refused.out
    cure = shlex.split(re.search("hedging.hedge (.*)", refused.err)[1])
    first = command(
        "hedge", *cure, "json=true", *SMALL, "end=2024-03-26", "hedges.stock.cost=0.002"
    )
    second = command("hedge", prices, "contract=barrier", *sheet, *SMALL, "hedges.stock.cost=0.002")
    assert "no run has been trained" in first.err and "fitting" not in second.err
    before, after = json.loads(first.out), json.loads(second.out)
    assert before["run"] == after["run"] and (before["days_left"], after["days_left"]) == (12, 11)
    spec = hedging.load(after["run"]).spec
    assert (spec.contract.days, spec.contract.knock, spec.hedges[0].cost) == (
        21,
        "down_and_in",
        (0.002,),
    )
    assert (spec.contract.strike, spec.contract.barrier) == pytest.approx(
        (6e6 / 59_510, 5.5e6 / 59_510)
    )
    assert (
        "barrier is missing"
        in command("hedge", prices, "contract=barrier", *sheet[:2], *sheet[5:]).err
    )
    assert (
        "has no effect" in command("hedge", prices, f"run={after['run']}", *sheet, "alpha=0.9").err
    )
