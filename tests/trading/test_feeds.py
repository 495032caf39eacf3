"""Damaged feeds, calendars, splits and dividends."""

import numpy as np
import pandas as pd
import pytest

from hedging.contracts import Barrier, Call
from hedging.core.errors import InputError
from hedging.data.cells import Hints
from hedging.data.prices import Selection, read_closes
from hedging.data.sessions import Calendar
from hedging.markets import DccGjr, Gbm
from tests.trading.conftest import FILES, SHEET

CLOSES = pd.read_csv(FILES / "closes.csv", index_col=0, parse_dates=True)


def read(source, **keys):
    source = str(FILES / f"{source}.csv") if isinstance(source, str) else source
    return read_closes(Selection(source, None, None, None, **keys), Hints(), 2)


@pytest.mark.parametrize("name", ["filled_weekends", "hourly_bars"])
def test_filled_days_and_hourly_bars_read_as_the_closes(name):
    found = read(name)
    assert list(found.dates) == list(CLOSES.index) and found.calendar.exchange == "XNYS"
    assert found.traded.to_numpy() == pytest.approx(CLOSES.to_numpy())


def test_zeros_are_missing_days_and_a_close_in_cents_is_an_error():
    with pytest.warns(UserWarning, match=r"3 prices of 0.*2024-01-31"):
        found = read("suspended_zeros")
    assert len(found) == len(CLOSES) - 3 and found.calendar.exchange == "XNYS"
    with pytest.raises(InputError, match=r"row 557.*2024-03-20"):
        read("hundredfold_day")
    with pytest.raises(InputError, match="2024-03-27"):
        read(CLOSES * np.r_[np.ones(len(CLOSES) - 1), 100][:, None])


def test_one_letter_bars_of_bids_and_asks_are_one_asset():
    table = pd.read_csv(FILES / "bid_and_ask_short.csv", index_col=0)
    for source in ("bid_and_ask_short", table.rename(columns=lambda x: x[0] + x[-1])):
        (middle,) = read(source).traded.to_numpy().T
        assert middle == pytest.approx((table["bid_c"] + table["ask_c"]).to_numpy() / 2)


def test_no_volatility_decays_on_a_frozen_feed(static):
    run = static(Call(days=30), DccGjr(assets=["AAA"]))
    sheet = {**SHEET, "written_on": "2024-03-12", "expires_on": "2024-04-12"}
    with pytest.warns(UserWarning, match=r"frozen at 60.36 from 2024-03-12"):
        stuck = run.advise(FILES / "frozen_feed.csv", **sheet)
    before = run.advise(FILES / "closes.csv", end="2024-03-12", **sheet)
    assert stuck["volatility"] == before["volatility"] and stuck["days_left"] == 11
    assert "2024-03-13" in stuck["warnings"][0]


@pytest.mark.parametrize("code", ["XLON", "XTKS", "XETR", "XSHG", "XSTO"])
def test_an_exchange_is_recognized_by_its_holidays(code):
    dates = Calendar(code).sessions(pd.Timestamp("2022-06-01"), pd.Timestamp("2024-03-20"))
    prices = 50 * np.exp(0.01 * np.random.default_rng(0).standard_normal(len(dates)).cumsum())
    assert read(pd.DataFrame({"AAA": prices}, dates)).calendar.exchange == code


@pytest.mark.parametrize("name", ["close_and_adjusted", "adjusted_in_japanese", "adjustment_close"])
@pytest.mark.filterwarnings("ignore:the prices of")
def test_a_dividend_knocks_out_no_live_barrier(static, name):
    """Adjusted, the close of 2024-03-20 is 39.12, below the barrier. As traded it was 39.71."""
    table = pd.read_csv(FILES / "close_and_adjusted.csv", index_col=0)
    found = read(name)
    assert found.total.to_numpy()[:, 0] == pytest.approx(table["Adj Close"].to_numpy())
    assert found.traded.to_numpy()[:, 0] == pytest.approx(table["Close"].to_numpy())
    run = static(Barrier(days=10, barrier=98.6, knock="down_and_out"))
    sheet = {
        "shares": 1000,
        "barrier": 39_125,
        "written_on": "2024-03-13",
        "expires_on": "2024-03-27",
    }
    alive = run.advise(FILES / f"{name}.csv", end="2024-03-21", **sheet)
    assert alive["ended_on"] is None and alive["basket"] == pytest.approx(39_940)
    assert alive["strike"] == pytest.approx(39_680) and alive["option_value"] > 100
    later = run.advise(FILES / f"{name}.csv", end="2024-03-25", position=[300], **sheet)
    assert later["ended_on"] == "2024-03-22" and later["option_value"] == 0
    assert next(iter(later["assets"].values()))["trade"] == -300
    (paid,) = later["actions"]
    assert paid["date"] == "2024-03-22" and paid["dividend"] == pytest.approx(0.6, abs=0.015)


def vendors():
    """One history with a dividend of 0.5 on row 30 and a split of 3 on row 40, in several forms."""
    rows, dates = np.arange(60), CLOSES.index[-60:]
    whole = CLOSES["AAA"].to_numpy()[-60:]
    traded = (whole / np.where(rows >= 40, 3, 1)).round(2)
    split = traded / np.where(rows < 40, 3, 1)
    total = split * np.where(rows < 30, 1 - 0.5 / traded[29], 1)
    events = {"Dividends": 0.5 / 3 * (rows == 30), "Stock Splits": 3.0 * (rows == 40)}
    keys = {"splits": f"{dates[40]:%Y-%m-%d}:3", "dividends": f"AAA:{dates[30]:%Y-%m-%d}:0.5"}
    forms = {
        "both closes": ({"Close": traded, "Adj Close": total}, {}),
        "Yahoo's": ({"Close": split, "Adj Close": total, **events}, {}),
        "Yahoo's adjusted": ({"Close": total, **events}, {}),
        "events": (
            {"close": traded, "divCash": 0.5 * (rows == 30), "splitFactor": 1 + 2.0 * (rows == 40)},
            {},
        ),
        "keys": ({"AAA": traded}, keys),
    }
    return {
        x: (pd.DataFrame(table, dates), keys, traded, total) for x, (table, keys) in forms.items()
    }


@pytest.mark.parametrize("name", vendors())
def test_splits_and_dividends_read_alike_in_each_vendors_form(name):
    table, keys, traded, total = vendors()[name]
    found = read(table, **keys)
    assert found.traded.to_numpy()[:, 0] == pytest.approx(traded, abs=2e-3)
    assert found.total.to_numpy()[:, 0] == pytest.approx(total, rel=1e-4)
    assert found.shares.to_numpy()[[39, 40, -1], 0] == pytest.approx([1, 3, 3])
    assert found.paid.to_numpy()[[29, 30, -1], 0] == pytest.approx([0, 0.5, 0.5], abs=2e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_split_that_nothing_explains_stops_the_hedge(static):
    run, sheet = static(Call(days=30)), {**SHEET, "expires_on": "2024-04-12"}
    halved = CLOSES / np.where(CLOSES.index >= "2024-03-15", 2, 1)[:, None]
    with pytest.raises(InputError, match="splits=AAA:2024-03-15"):
        run.advise(halved, **sheet)
    told, plain = run.advise(halved, splits="2024-03-15:2", **sheet), run.advise(CLOSES, **sheet)
    assert told["assets"]["AAA"]["hold"] == pytest.approx(
        2 * plain["assets"]["AAA"]["hold"], rel=1e-4
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("columns", [["Close", "Adj Close"], ["Adj Close"]])
def test_a_backtest_counts_a_dividend_once(static, columns):
    """A share that is held throughout earns its total return, whatever yield the market has."""
    table = pd.read_csv(FILES / "close_and_adjusted.csv", index_col=0)[-12:]
    run = static(Call(days=11, strike=1), Gbm(dividend_yield=0.4), transaction_cost=0)
    windows = pd.read_csv(run.backtest(table[columns], burn_in=0)["folder"] / "windows.csv")
    pnl = windows.set_index("policy")["pnl"]
    adjusted = table["Adj Close"].to_numpy()
    assert pnl["covered_call"] - pnl["no_hedge"] == pytest.approx(
        100 * (adjusted[-1] / adjusted[0] - 1), abs=0.06
    )
