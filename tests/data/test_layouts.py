"""Files in the layouts that people have. The prices in tests/fixtures/price-files are made up."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from hedging.core.errors import InputError
from hedging.data import archives
from hedging.data.cells import Hints
from hedging.data.rates import read_rates
from tests.builders import random_walks
from tests.data.test_price_files import CLEAN, assert_clean, read

FILES = Path(__file__).parents[1] / "fixtures" / "price-files"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def same_closes(prices, expected):
    assert list(prices.index) == list(expected.index)
    np.testing.assert_allclose(prices, expected, rtol=1e-9)


@pytest.mark.parametrize("path", sorted(FILES.glob("*.*")), ids=lambda path: path.name)
def test_each_file_reads_as_its_twin(path):
    twin = FILES / "expected" / f"{path.name.partition('.')[0]}.csv"
    expected = pd.read_csv(twin, index_col=0, parse_dates=True)
    if path.name.startswith("rates"):
        np.testing.assert_allclose(
            read_rates(path, expected.index, None, Hints()), expected["rate"]
        )
        return
    same_closes(prices := read(path), expected)
    assert expected.shape[1] == 1 or list(prices.columns) == list(expected.columns)


def bars(close, seed=0):
    random = np.random.default_rng(seed)
    opening = (close.shift().bfill() * np.exp(0.003 * random.standard_normal(len(close)))).round(2)
    high = (np.maximum(opening, close) * (1 + 0.006 * random.random(len(close)))).round(2)
    low = (np.minimum(opening, close) * (1 - 0.006 * random.random(len(close)))).round(2)
    volume = random.integers(10**5, 10**6, len(close))
    return pd.DataFrame(
        {"open": opening, "high": high, "low": low, "close": close, "volume": volume}
    )


WORDS = {
    "english": ["Open", "High", "Low", "Close", "Volume"],
    "turkish": ["Açılış", "Yüksek", "Düşük", "Kapanış", "Hacim"],
    "korean": ["시가", "고가", "저가", "종가", "거래량"],
}
STAMPS = {
    "iso": lambda days: days.strftime("%Y-%m-%d"),
    "compact": lambda days: days.strftime("%Y%m%d").astype(int),
    "evening before": lambda days: (days - pd.Timedelta(hours=2)).strftime("%Y-%m-%d %H:%M"),
    **{
        unit: lambda days, unit=unit: days.as_unit(unit).astype("int64")
        for unit in ("s", "ms", "us", "ns")
    },
}


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/prices.csv", content)
        archive.writestr("__MACOSX/._prices.csv", b"\0\0")
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        entry = tarfile.TarInfo("prices.csv")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


PACKINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstandard": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "zip": zipped,
    "tar": tarred,
}
WRITERS = {
    "csv": lambda table: table.to_csv(index=False).encode(),
    "semicolons": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode(),
    "parquet": lambda table: table.astype(str).to_parquet(),
    **{
        o: lambda table, o=o: table.to_json(orient=o).encode()
        for o in ("records", "split", "columns", "table")
    },
}


def laid_out(layout, prices, words, order, stamp, seed):
    """The table, and the closes that it should read as."""

    def dated(frame, name="date"):
        return frame.set_axis(STAMPS[stamp](frame.index)).rename_axis(name).reset_index()

    def fields(name):
        return bars(prices[name], seed).set_axis(WORDS[words], axis=1).iloc[:, order]

    if layout == "bars":
        return dated(fields("JPM")), prices[["JPM"]]
    if layout == "long bars":
        return pd.concat(
            [dated(fields(name)).assign(who=name) for name in prices], ignore_index=True
        ), prices
    if layout == "quotes":
        return dated(
            pd.DataFrame({"Bid": prices["JPM"] - 0.25, "Ask": prices["JPM"] + 0.25})
        ), prices[["JPM"]]
    if layout == "own dates":
        own = [prices[[name]].drop(prices.index[3 + i :: 7 + i]) for i, name in enumerate(prices)]
        blocks = [dated(frame, f"date.{i}").astype(object) for i, frame in enumerate(own)]
        return pd.concat(blocks, axis=1), pd.concat(own, axis=1, sort=True).dropna()
    return dated(prices.assign(Umsatz=bars(prices["JPM"])["volume"])), prices


@settings(max_examples=150)
@given(
    layout=st.sampled_from(["bars", "long bars", "quotes", "own dates", "wide"]),
    words=st.sampled_from(list(WORDS)),
    order=st.permutations(range(5)),
    stamp=st.sampled_from(list(STAMPS)),
    writer=st.sampled_from(list(WRITERS)),
    packing=st.sampled_from(list(PACKINGS)),
    first=st.sampled_from(["2021-01-04", "1969-11-03"]),
    step=st.sampled_from([1, -1]),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_random_prices_come_back_from_any_mix_of_layouts(
    tmp_path_factory, layout, words, order, stamp, writer, packing, first, step, seed
):
    prices = random_walks(70, seed=seed).set_axis(pd.bdate_range(first, periods=70))
    table, expected = laid_out(layout, prices, words, list(order), stamp, seed + 1)
    table = table if layout == "long bars" else table[::step].reset_index(drop=True)
    path = tmp_path_factory.mktemp("layout") / "prices.dat"
    path.write_bytes(PACKINGS[packing](WRITERS[writer](table)))
    same_closes(read(path), expected)


def test_separate_assets_that_keep_their_order_are_not_bars(tmp_path):
    common = CLEAN["BAC"].to_numpy()[:, None] * [1, 1.03, 1.06, 1.09]
    noise = np.exp(0.0002 * np.random.default_rng(0).standard_normal(common.shape).cumsum(0))
    pd.DataFrame(common * noise, CLEAN.index, ["Alpha", "Beta", "Gamma", "Delta"]).to_csv(
        tmp_path / "p.csv"
    )
    assert read(tmp_path / "p.csv").shape == (300, 4)


def test_what_the_apis_and_pandas_write(tmp_path):
    close, path = CLEAN["JPM"], tmp_path / "JPM.json"
    seconds, table = close.index.as_unit("s").astype("int64").tolist(), bars(close)
    rows = table.to_numpy().tolist()
    documents = [
        {
            "ticker": "JPM",
            "results": [
                dict(zip("ohlcvt", [*row, 1000 * t], strict=True))
                for row, t in zip(rows, seconds, strict=True)
            ],
        },
        {
            "chart": {
                "result": [
                    {
                        "meta": {"validRanges": ["1d", "5d"]},
                        "timestamp": seconds,
                        "indicators": {"quote": [table.to_dict("list")]},
                    }
                ]
            }
        },
        {
            "Meta Data": {"2. Symbol": "JPM"},
            "Time Series (Daily)": {
                f"{day:%Y-%m-%d}": {"4. close": str(x)} for day, x in close.items()
            },
        },
        {
            "prices": [[1000 * t, x] for t, x in zip(seconds, close, strict=True)],
            "total_volumes": [[1000 * t, 5] for t in seconds],
        },
        [[1000 * t, *map(str, row)] for t, row in zip(seconds, rows, strict=True)],
    ]
    for document in documents:
        path.write_text(json.dumps(document))
        assert_clean(read(path), CLEAN[["JPM"]])
    for orient in ("columns", "index", "split", "table"):
        CLEAN.to_json(path, orient=orient, date_format="iso")
        assert_clean(read(path))
    CLEAN.reset_index().to_json(path, orient="records", lines=True, date_format="iso")
    assert_clean(read(path))


def test_an_old_workbook_and_a_parquet_file_with_whole_numbers_for_dates(tmp_path):
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("closes"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, row in enumerate([("Date", *CLEAN.columns), *CLEAN.itertuples()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value, *[style] * (j == 0))
    book.save(tmp_path / "prices.xls")
    assert_clean(read(tmp_path / "prices.xls"))
    CLEAN.set_axis(STAMPS["compact"](CLEAN.index)).to_parquet(tmp_path / "prices.parquet")
    assert_clean(read(tmp_path / "prices.parquet"))


@pytest.mark.parametrize("packing", list(PACKINGS)[1:])
def test_the_size_limit_holds_for_what_is_unpacked(tmp_path, monkeypatch, packing):
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 2**20)
    (tmp_path / "bomb").write_bytes(PACKINGS[packing](b"1" * 2**22))
    with pytest.raises(InputError, match="the limit is 1 MB"):
        read(tmp_path / "bomb")


@pytest.mark.parametrize(
    "value", ["#WERT!", "#¡DIV/0!", "#Н/Д", "Err:502", "#N/A Requesting Data...", "####"]
)
@pytest.mark.parametrize("row", [0, 7, 299])
@pytest.mark.parametrize("place", [0, 1])
def test_an_error_value_is_a_missing_day_in_any_row(tmp_path, value, row, place):
    table = CLEAN.reset_index().astype(str)
    table.iloc[row, place] = value
    table.to_csv(tmp_path / "prices.csv", index=False)
    with pytest.warns(UserWarning, match="error value"):
        assert_clean(read(tmp_path / "prices.csv"), CLEAN.drop(CLEAN.index[row]))


def test_a_split_factor_is_applied_only_where_it_explains_a_jump(tmp_path):
    close, event = CLEAN["JPM"], np.where(np.arange(300) == 100, 4.0, 1.0)
    for raw in (close * 4 / event.cumprod(), close):
        pd.DataFrame({"close": raw, "split coefficient": event}).to_csv(tmp_path / "JPM.csv")
        same_closes(read(tmp_path / "JPM.csv"), CLEAN[["JPM"]])


def test_a_crash_or_a_squeeze_is_not_called_a_split(tmp_path):
    moves = np.ones(300)
    moves[99:104], moves[200] = [1.18, 2.0, 0.8, 1.3, 0.85], 0.42
    CLEAN.assign(BAC=CLEAN["BAC"] * moves.cumprod()).to_csv(tmp_path / "prices.csv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(tmp_path / "prices.csv")
    assert caught and not any("split" in str(x.message).rpartition("prices.csv")[2] for x in caught)


def test_an_ambiguous_file_lists_its_columns_and_the_key_that_settles_it(tmp_path, capsys):
    table = pd.concat(
        [CLEAN.assign(who=name).set_axis(["eins", "zwei", "wer"], axis=1) for name in "AB"]
    )
    table.iloc[300:, 0] *= np.linspace(1, 2, 300) ** np.sin(np.arange(300) / 9)
    table.to_csv(tmp_path / "prices.csv")
    with pytest.raises(InputError, match=r"'eins', 'zwei'.*column="):
        read(tmp_path / "prices.csv")
    same_closes(read(tmp_path / "prices.csv", "A", column="zwei"), CLEAN[["BAC"]])
    assert "read A (column 'zwei') from" in (said := capsys.readouterr().err)
    assert "300 days, 2021-01-04 to 2022-02-25" in said


def test_another_column_of_a_yield_curve():
    path = FILES / "rates_yield_curve.csv"
    (rate,) = read_rates(path, pd.DatetimeIndex(["2022-02-25"]), None, Hints(), "10 yr")
    assert rate == pytest.approx(np.log(1.051) / 252)
    with pytest.raises(InputError, match=r"'1 Mo'.*rate_column="):
        read_rates(path, CLEAN.index, None, Hints(), "7 Yr")


def test_a_mistyped_price_in_a_long_files_first_row_is_no_header(tmp_path):
    rows = random_walks(20).stack().rename("Close").rename_axis(["Date", "Ticker"]).astype(object)
    rows.iloc[0] = "about 1500"
    rows.to_csv(tmp_path / "long.csv")
    with pytest.raises(InputError, match="row 2: 'about 1500'"):
        read(tmp_path / "long.csv")
