import sys
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedging.core.errors import InputError
from hedging.core.limits import MAX_FILE_BYTES
from hedging.data.cells import Hints
from hedging.data.download import download
from hedging.data.prices import Selection, align, pick, read_prices
from hedging.data.rates import constant_rate, read_rates
from tests.builders import random_walks

CLEAN = random_walks()
EVERYTHING = Selection(None, None, None, None)


def read(path, assets=None, least=5, **hints):
    return read_prices(Selection(str(path), assets, None, None), Hints(**hints), least)


def assert_clean(prices, expected=CLEAN):
    assert [name.upper() for name in prices.columns] == list(expected.columns)
    assert list(prices.index) == list(expected.index)
    np.testing.assert_allclose(prices, expected, rtol=1e-12)


def ohlcv(close, adjusted="Adj Close"):
    raw = close if adjusted is None else close * np.linspace(1.2, 1, len(close))
    frame = pd.DataFrame({"Open": raw + 1, "High": raw + 2, "Low": raw - 2, "Close": raw})
    return frame.assign(
        **({adjusted: close} if adjusted else {}), Volume=np.arange(len(close)) * 1000
    )


def yahoo(adjusted=None):
    frames = pd.concat(
        {name: ohlcv(CLEAN[name], adjusted) for name in CLEAN}, axis=1, names=["Ticker", "Price"]
    )
    return frames.swaplevel(axis=1)


def long(frame=CLEAN):
    return frame.reset_index().melt("Date", var_name="Symbol", value_name="Price")


LAYOUTS = {
    "wide": CLEAN,
    "long": long().set_index("Date"),
    "long, shuffled columns": long()[["Price", "Symbol", "Date"]].rename(
        columns={"Symbol": "who", "Price": "px"}
    ),
    "long OHLCV": pd.concat(
        {name: ohlcv(CLEAN[name], "adj_close") for name in CLEAN}, names=["ticker"]
    ),
    "yfinance": yahoo(),
    "yfinance, unadjusted": yahoo("Adj Close"),
    "yfinance, by ticker": yahoo().swaplevel(axis=1),
    "flattened": yahoo("Adj Close").set_axis(
        [f"{a}_{b}" for a, b in yahoo("Adj Close").columns], axis=1
    ),
    "row numbers": CLEAN.reset_index(),
    "newest first": CLEAN[::-1],
    "repeated rows": pd.concat([CLEAN, CLEAN[:3]]),
    "lower case": CLEAN.rename(columns=str.lower).rename_axis("DATE"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_every_layout_in_every_format(tmp_path, layout, kind):
    path = tmp_path / f"prices.{kind}"
    getattr(LAYOUTS[layout], {"xlsx": "to_excel"}.get(kind, f"to_{kind}"))(path)
    assert_clean(read(path))


@pytest.mark.parametrize(
    "adjusted",
    [
        "Adj Close",
        "adj_close",
        "Adjusted Close",
        "AdjClose",
        "Adj. Close**",
        "5. adjusted close",
        "Close (adjusted)",
        "Adjusted",
        None,
    ],
)
def test_one_file_for_each_ticker_prefers_the_adjusted_close(tmp_path, adjusted):
    for name in CLEAN:
        ohlcv(CLEAN[name], adjusted).to_csv(tmp_path / f"{name}.csv")
    for pattern in (tmp_path, tmp_path / "*.csv", f"[{tmp_path}/BAC.csv, {tmp_path}/JPM.csv]"):
        assert_clean(read(pattern, "jpm,bac"))


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo", "Europe/Berlin"])
@pytest.mark.parametrize("shown", [None, "UTC"])
def test_timestamps_keep_their_trading_day(tmp_path, zone, shown):
    CLEAN.tz_localize(zone).tz_convert(shown or zone).to_csv(tmp_path / "prices.csv")
    assert_clean(read(tmp_path / "prices.csv"))


@given(
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from(
        [("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]
    ),
    money=st.sampled_from(["{}", "${}", "{} €", "£ {}", "USD {}", " {} "]),
    dates=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%m/%d/%y",
            "%Y%m%d",
            "%d-%b-%y",
            "%b %d, %Y",
            "%A, %d %B %Y",
            "%Y/%m/%d 16:00:00",
            "%Y-%m-%dT00:00:00.000-05:00",
            "%m/%d/%Y 04:00 PM",
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Closing prices", "Prix de clôture, exported 2024-01-05", "sep=;"]),
    step=st.sampled_from([1, -1]),
)
def test_any_spelling_reads_like_the_clean_file(
    tmp_path_factory, delimiter, marks, money, dates, encoding, newline, title, step
):
    def number(value):
        return money.format(f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]}))

    expected, path = CLEAN[:40], tmp_path_factory.mktemp("spelling") / "prices.csv"
    text = expected[::step].map(number).to_csv(sep=delimiter, date_format=dates)
    path.write_bytes(f"{title}\n{text}\nSource: a broker\n".replace("\n", newline).encode(encoding))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is not UTF-8")
        assert_clean(read(path), expected)


def test_tickers_that_look_like_fields_or_numbers_stay_tickers(tmp_path):
    for names in (("LOW", "OPEN", "NA"), ("7203", "6758", "BRK.B")):
        random_walks(names=names).to_csv(tmp_path / "prices.csv")
        assert_clean(read(tmp_path / "prices.csv"), random_walks(names=names))


def test_holidays_and_late_starts_are_dropped_and_counted(tmp_path):
    gappy = CLEAN.copy()
    gappy.iloc[:10, 0] = gappy.iloc[[50, 60], 1] = np.nan
    gappy.to_csv(tmp_path / "prices.csv", na_rep="#N/A")
    with pytest.warns(UserWarning, match=r"12 of 300 rows were dropped.*JPM 10, BAC 2"):
        assert_clean(read(tmp_path / "prices.csv"), gappy.dropna())


def test_an_empty_column_is_not_left_out_in_silence(tmp_path):
    CLEAN.assign(WFC=np.nan).to_csv(tmp_path / "prices.csv")
    with pytest.warns(UserWarning, match="'WFC' holds no prices"):
        assert_clean(read(tmp_path / "prices.csv"))


def test_a_split_gets_a_warning(tmp_path):
    CLEAN.assign(BAC=CLEAN["BAC"] / np.where(np.arange(300) < 100, 1, 2)).to_csv(
        tmp_path / "prices.csv"
    )
    with pytest.warns(UserWarning, match=r"prices.csv, row 102: 'BAC' jumps.*split"):
        read(tmp_path / "prices.csv")


def with_line(number, line, frame=CLEAN):
    lines = frame.to_csv().splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN[:7].to_csv(date_format="%d/%m/%Y"), "row 2: day and month cannot be told apart"),
        (with_line(9, "2021-01-04,1,30"), "row 9: 2021-01-04 is a duplicate date.* in row 2"),
        (with_line(9, "2021-01-13,-1,30"), "row 9: the price of 'JPM' is -1"),
        (with_line(9, "2021-01-13,1500,-30"), "row 9: the price of 'BAC' is -30"),
        (with_line(9, "2021-01-13,1500,3O.1"), "row 9: '3O.1' under 'BAC' is not a number"),
        (with_line(9, '2021-01-13,1500,"30,1"'), "row 9: .* decimal point"),
        (with_line(9, "2021-01-13,1,500.2,30.1"), "row 9: it has 4 cells"),
        (with_line(9, "2021-02-30,1500,30"), "row 9: '2021-02-30' is not a date"),
        (with_line(2, "2021-13-04,1500.5,30.5"), "row 2: .* is not a date"),
        (with_line(9, ",1500,30"), "row 9: '' is not a date"),
        (with_line(1, "Date,JPM,jpm"), "'JPM' appears twice"),
        (CLEAN.to_csv(header=False), "row 1: there is no header"),
        (CLEAN[:3].to_csv(), "too little history: 3 rows"),
        (CLEAN[::5].to_csv(), "row 3: .* weekly"),
        (CLEAN.pct_change().to_csv(), r"row \d+: 'JPM' seems to hold returns"),
        ((1 + CLEAN.pct_change()).to_csv(), "seems to hold returns"),
        (CLEAN.assign(BAC=CLEAN["JPM"] / 2).to_csv(), "'JPM' and 'BAC' have identical"),
        (CLEAN.assign(BAC=1.0).to_csv(), "'BAC' never changes"),
        (
            (CLEAN[["JPM"]] / 1000).to_csv(sep=";", float_format="%.3f"),
            "row 2: .*decimal=point or decimal=comma",
        ),
        ("", "no rows"),
        ("PK\x03\x04 cut short", "cannot be read as xlsx"),
    ],
    ids=lambda value: value[:40] if "\n" not in value else "",
)
def test_what_is_wrong_names_the_file_the_row_and_the_cause(tmp_path, text, message):
    (tmp_path / "prices.csv").write_text(text)
    with pytest.raises(InputError, match=rf"prices\.csv.*{message}"):
        read(tmp_path / "prices.csv")


def test_hints_and_choices_settle_what_is_ambiguous_or_unused(tmp_path):
    path = tmp_path / "prices.csv"
    CLEAN[:7].assign(BAD=-1.0).to_csv(path, date_format="%d/%m/%Y")
    assert_clean(read(path, "JPM,BAC", dayfirst=True), CLEAN[:7])
    CLEAN.to_csv(path)
    assert_clean(
        read_prices(Selection(str(path), "BAC", "2021-03", "2021"), Hints(), 5),
        CLEAN.loc["2021-03":"2021", ["BAC"]],
    )


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "prices.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 200 MB"):
        read(tmp_path / "prices.csv")


def test_rates_in_any_unit_with_missing_days(tmp_path):
    percent, path = (
        pd.Series(np.linspace(0.05, 0.25, 300).round(2), CLEAN.index),
        tmp_path / "rates.csv",
    )
    percent.iloc[7] = np.nan
    daily = np.log1p(percent.ffill() / 100) / 252
    percent.rename("DTB3").rename_axis("observation_date").to_csv(path, na_rep=".")
    with pytest.warns(UserWarning, match="percent a year"):
        np.testing.assert_allclose(read_rates(path, CLEAN.index, None, Hints()), daily)
    daily.rename("rf").to_csv(path)
    np.testing.assert_allclose(read_rates(path, CLEAN.index, None, Hints()), daily)
    percent.rename("rf").to_csv(path)
    with pytest.raises(InputError, match=r"rates\.csv, row \d+: the unit .* is unclear"):
        read_rates(path, CLEAN.index, None, Hints())
    daily[100:].rename("rf").to_csv(path)
    with pytest.raises(InputError, match="no rate near 2021-01-04"):
        read_rates(path, CLEAN.index, None, Hints())
    assert constant_rate(5, "percent") == pytest.approx(np.log(1.05) / 252)
    with pytest.raises(InputError, match="rate_unit"):
        constant_rate(0.05, None)


def failed_ticker():
    """yfinance fills a failed ticker with NaN, under an Adj Close that the others lack."""
    empty = ohlcv(CLEAN["JPM"]) * np.nan
    return (
        pd.concat(
            {"JPM": ohlcv(CLEAN["JPM"], None), "BAC": empty}, axis=1, names=["Ticker", "Price"]
        )
        .swaplevel(axis=1)
        .sort_index(axis=1)
    )


@pytest.mark.parametrize(
    ("reply", "missing"),
    [
        (yahoo().sort_index(axis=1), None),
        (failed_ticker(), "bac"),
        (failed_ticker()[:0], "jpm, bac"),
        (pd.DataFrame(), "jpm, bac"),
        (None, "jpm, bac"),
    ],
)
def test_downloads_in_the_shapes_that_yfinance_returns(monkeypatch, reply, missing):
    monkeypatch.setitem(
        sys.modules, "yfinance", types.SimpleNamespace(download=lambda *a, **k: reply)
    )
    if missing:
        with pytest.raises(InputError, match=f"no prices for {missing};"):
            download(["jpm", "bac"], EVERYTHING)
    else:
        assert_clean(
            align(pick(download(["jpm", "bac"], EVERYTHING), ["jpm", "bac"]), EVERYTHING, 5).total
        )


def test_a_download_without_yfinance_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "yfinance", None)
    with pytest.raises(InputError, match="pip install yfinance"):
        download(["JPM"], EVERYTHING)
