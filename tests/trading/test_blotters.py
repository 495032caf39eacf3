"""Brokers' files. Each blotter here leaves 450 shares of AAA, unless it is refused."""

import itertools

import pandas as pd
import pytest

from hedging.core.errors import InputError
from hedging.data.blotter import Layout, read_blotter
from hedging.data.cells import Hints
from tests.trading.conftest import FILES

LIFE = pd.Timestamp("2024-03-01"), pd.Timestamp("2024-03-27")


def read(path, names=("AAA",), **layout):
    return read_blotter(str(path), [[name] for name in names], LIFE, Layout(**layout), Hints())


def position(tmp_path, text, encoding="utf-8", **layout):
    (tmp_path / "trades.csv").write_bytes(text.encode(encoding))
    return sum(fill.quantity for fill in read(tmp_path / "trades.csv", **layout).fills)


@pytest.mark.parametrize("path", sorted(FILES.glob("blotter_*")), ids=lambda path: path.stem)
def test_each_sample_leaves_450_shares(path):
    assert sum(fill.quantity for fill in read(path).fills) == 450


BROKERS = {
    "unsigned with cash rows": """Date,Action,Symbol,Description,Quantity,Price,Fees & Comm,Amount
03/13/2024,Buy,AAA,AAA CORP,"1,500",$59.50,$1.00,"-$89,251.00"
03/15/2024 as of 03/14/2024,Sell Short,AAA,AAA CORP,"1,100",$58.00,,"$63,800.00"
03/18/2024,Cash Dividend,AAA,AAA CORP,,,,$240.00
03/19/2024,Bank Interest,,INTEREST,,,,$1.20
03/20/2024,Sell to Open,AAA 04/12/2024 60.00 C,CALL AAA,10,$2.00,,"$2,000.00"
03/21/2024,Buy to Cover,AAA,AAA CORP,50,$60.00,,"-$3,000.00"
Transactions Total,,,,,,,"-$26,209.80"
""",
    "a statement in sections": """Statement,Header,Field Name,Field Value
Statement,Data,Period,"March 1, 2024 - March 27, 2024"
Open Positions,Header,Symbol,Quantity
Open Positions,Data,AAA,450
Trades,Header,DataDiscriminator,Asset Category,Symbol,Date/Time,Quantity,T. Price,Code
Trades,Data,Order,Stocks,AAA,"2024-03-13, 09:45:10",500,59.5,O
Trades,Data,Order,Stocks,AAA,"2024-03-19, 15:58:40",-50,59.3,C
Trades,Data,ClosedLot,Stocks,AAA,2024-03-13,50,59.5,ST
Trades,SubTotal,,Stocks,AAA,,450,,
Dividends,Header,Currency,Date,Description,Amount
Dividends,Data,USD,2024-03-22,AAA Cash Dividend,270
""",
    "German": """Handelstag;Valuta;Wertpapier;Typ;Stück;Kurs;Gebühr
04.03.2024;06.03.2024;AAA;Kauf;1.000;59,50;1,00
05.03.2024;07.03.2024;AAA;Verkauf;550;58,20;1,00
08.03.2024;08.03.2024;AAA;Dividende;450;0,60;0,00
""",
    "Portuguese letters": """Data;Ativo;C/V;Quantidade;Preço
13/03/2024;AAA;C;500;59,5
18/03/2024;AAA;V;50;58,2
""",
    "Japanese": """約定日,銘柄コード,売買区分,約定数量,約定単価
2024/03/13,AAA,現物買,500,5950
2024/03/18,AAA,現物売,50,5820
""",
    "FIX": """TransactTime,Symbol,Side,OrderQty,LastQty
20240313-14:30:00,AAA,1,900,500
20240318-15:00:00,AAA,2,50,50
""",
    "two columns": (
        "Date,Ticker,Bought,Sold,Price\n2024-03-13,AAA US Equity,500,,59.5\n2024-03-18,AAA US "
        "Equity,,50,58\n"
    ),
    "orders": """Time,Symbol,Side,Qty,Status
2024-03-13 10:00,AAA,B,500,Filled
2024-03-14 10:00,AAA,B,300,Cancelled
2024-03-18 10:00,AAA,S,(50),Filled
""",
    "options under the stock's name": """Date,Symbol,Strike,Side,Quantity
2024-03-13,AAA,,BOT,500
2024-03-13,AAA,60,SLD,10
2024-03-18,AAA,,SLD,50
""",
    "equal rows": "date,AAA\n2024-03-13,250\n2024-03-13,250\n2024-03-14,\n2024-03-18,50-\n",
}


@pytest.mark.parametrize("name", BROKERS)
def test_other_brokers_layouts(tmp_path, name):
    assert position(tmp_path, BROKERS[name]) == 450


@pytest.mark.parametrize(("name", "encoding"), [("Japanese", "cp932"), ("German", "cp1252")])
def test_a_code_page_is_told_by_the_words_that_it_gives(tmp_path, name, encoding):
    assert position(tmp_path, BROKERS[name], encoding) == 450


def test_any_encoding_separator_case_date_and_title_reads_the_same(tmp_path):
    table = pd.read_csv(FILES / "blotter_side_column.csv", parse_dates=["date"])
    expected = read(FILES / "blotter_side_column.csv").fills
    spellings = ("%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%Y%m%d", "%B %d, %Y")
    for encoding, separator, case, spelling, title in itertools.product(
        ("utf-8-sig", "utf-16"), ",;\t|", (str.upper, str.lower), spellings, (False, True)
    ):
        decimal = "," if separator == ";" else "."
        text = case(table.to_csv(index=False, sep=separator, date_format=spelling, decimal=decimal))
        if title:
            text = "Trades of März, as of 2024-03-27\r\n\r\n" + text.replace("\n", "\r\n\r\n")
        (tmp_path / "trades.csv").write_bytes(text.encode(encoding))
        assert read(tmp_path / "trades.csv").fills == expected, (separator, case, spelling, title)
    table.to_excel(tmp_path / "trades.xlsx", index=False)
    assert read(tmp_path / "trades.xlsx").fills == expected


@pytest.mark.parametrize(
    ("text", "message", "cure"),
    [
        (
            "Date,Symbol,Hlið,Quantity\n2024-03-13,AAA,kaup,500\n2024-03-14,AAA,sala,50\n",
            "'Hlið'.*trade_side=",
            {"trade_side": "Hlið", "trade_words": "kaup,sala"},
        ),
        (
            "Date,Symbol,Magn,Verð\n2024-03-13,AAA,500,59\n2024-03-14,AAA,-50,58\n",
            "'Magn', 'Verð'.*trade_quantity=",
            {"trade_quantity": "Magn"},
        ),
        (
            "Date,Symbol,Quantity\n2024-03-13,US123,450\n",
            "only in US123.*trade_names=",
            {"trade_names": "US123"},
        ),
        (
            "Date,Symbol,Side,Quantity\n2024-03-13,AAA,Buy,500\n2024-03-14,AAA,Journal,-50\n",
            "row 3.*'Journal'",
            {"trade_side": "sign"},
        ),
        (
            "Date,Symbol,Side,Quantity\n2024-03-13,AAA,Buy,500\n2024-03-14,AAA,Buy,-50\n",
            "row 3.*trade_side=sign",
            {"trade_side": "sign"},
        ),
        (
            "Date,Symbol,Quantity,Amount\n2024-03-13,AAA,400,-23800\n2024-03-14,AAA,50,2900\n",
            "'Amount' may tell",
            {"trade_side": "sign"},
        ),
    ],
)
def test_what_is_unclear_names_the_columns_and_the_key_that_settles_it(
    tmp_path, text, message, cure
):
    with pytest.raises(InputError, match=message):
        position(tmp_path, text)
    assert position(tmp_path, text, **cure) == 450


@pytest.mark.parametrize(
    "row",
    [
        "2024-03-14,AAA,Buy,#REF!",
        "2024-03-14,AAA,Buy,",
        "2024-03-14,AAA,Buy,n/a",
        ",AAA,Buy,5",
        "2024-03-14,,Buy,5",
    ],
)
def test_a_damaged_fill_is_never_skipped(tmp_path, row):
    with pytest.raises(InputError, match="row 3"):
        position(tmp_path, f"Date,Symbol,Side,Quantity\n2024-03-13,AAA,Buy,500\n{row}\n")


def test_full_width_digits_and_a_tickers_closing_dot_are_read(tmp_path):
    text = "Date,Symbol,Side,Quantity\n2024-03-13,AAA.,Buy,500\n2024-03-14,AAA,Sell,\uff15\uff10\n"
    assert position(tmp_path, text) == 450


def test_a_blotter_with_no_trade_yet_holds_nothing(tmp_path):
    assert (
        position(tmp_path, "Date;Symbol;Side;Quantity\n") == position(tmp_path, "date,AAA\n") == 0
    )
