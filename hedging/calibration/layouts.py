"""Finds the dated series in a grid of cells: wide, long, OHLCV or under two header rows."""

import re
import warnings
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path

import numpy as np
import pandas as pd

from hedging.calibration.cells import Cells, Hints
from hedging.calibration.dates import from_serial, looks_like_date, parse_dates
from hedging.calibration.numerals import is_missing, is_number, parse_numbers, plain_style

DATE_NAMES = {
    "date",
    "dates",
    "datetime",
    "timestamp",
    "time",
    "day",
    "datum",
    "fecha",
    "observationdate",
    "tradedate",
}
TICKER_NAMES = (
    "ticker",
    "symbol",
    "tic",
    "ric",
    "asset",
    "instrument",
    "security",
    "stock",
    "code",
    "isin",
    "permno",
    "name",
    "variable",
)
# In order of preference, after an adjusted close.
CLOSES = (
    "close",
    "closingprice",
    "closeprice",
    "closing",
    "closelast",
    "pxlast",
    "last",
    "lastprice",
    "settle",
    "price",
    "prc",
    "value",
)
OTHER_FIELDS = re.compile(
    r"(adj|adjusted)?(open|high|low|volume|vol)(price|adj|adjusted)?|dividends?(amount)?|(stock)?splits?"
    r"(coefficient|factor|ratio)?|divcash|capitalgains|change(percent)?|openint(erest)?|vwap|currency|repaired"
)
ADJUSTED = re.compile(r"adj(usted)?(clos(e|ing))?(price)?|(clos(e|ing)(price)?|price)adj(usted)?")
SAMPLE = 200


@dataclass(frozen=True)
class Column:
    """One asset's cells, not yet read as numbers: a fault in an unused column harms nothing."""

    name: str
    cells: Cells
    dates: pd.DatetimeIndex
    texts: dict[int, str]  # by row
    style: str | None  # the decimal mark

    def read(
        self, start: pd.Timestamp | None = None, end: pd.Timestamp | None = None
    ) -> pd.DataFrame:
        """`value` and `row` by date, oldest first, without gaps or repeats."""
        table = pd.DataFrame({"row": list(self.texts)}, self.dates).sort_index(kind="stable")[
            start:end
        ]
        texts = {row: self.texts[row] for row in table["row"]}
        table = table.assign(
            value=parse_numbers(texts, self.style, self.name, self.cells.error)
        ).dropna()
        first = table.groupby(level=0).transform("first")
        for place in np.flatnonzero(~np.isclose(first["value"], table["value"], rtol=1e-9, atol=0))[
            :1
        ]:
            row, other = table["row"].iloc[place], first["row"].iloc[place]
            raise self.cells.error(
                row,
                f"{table.index[place]:%Y-%m-%d} is a duplicate date for {self.name!r}, and {texts[row]} "
                f"conflicts with {texts[other]} in row {other}; keep one value a day",
            )
        return table[~table.index.duplicated()]


def _key(name: str) -> str:
    """A header without its case, spaces, punctuation, numbering or unit."""
    return re.sub(
        r"[\W\d_]+", "", re.sub(r"(?<=\w)\s*[(\[][^()]*[)\]]\s*$", _unit, name.casefold())
    )


def _unit(bracket: re.Match[str]) -> str:
    return bracket[0] if "adj" in bracket[0] else ""


def _rank(name: str) -> int | None:
    """0 for an adjusted close, more for lesser prices, 99 for other fields, None for the rest."""
    key = _key(name)
    if ADJUSTED.fullmatch(key):
        return 0
    return 1 + CLOSES.index(key) if key in CLOSES else 99 if OTHER_FIELDS.fullmatch(key) else None


def _split_name(name: str) -> tuple[str, str] | None:
    """The field and the ticker in a name such as `Adj Close_JPM` or `JPM.Close`."""
    cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[\s_.,:|/'-]+", name)]
    pairs = [
        pair
        for cut in cuts
        for pair in (cut, cut[::-1])
        if _rank(pair[0]) is not None and _key(pair[1]) + pair[1].strip("()' ")
    ]
    if not pairs:
        return None
    field, ticker = max(pairs, key=lambda pair: len(_key(pair[0])))
    return field, ticker.strip("()' ")


def _date_column(cells: Cells) -> tuple[int, int]:
    """The column of dates, and the first row that has one."""
    head = dict(islice(cells.rows.items(), SAMPLE))
    found = []
    for place in range(max(map(len, head.values()), default=0)):
        column = {number: row[place] for number, row in head.items() if place < len(row)}
        named = next(
            (
                n
                for n, text in column.items()
                if _key(text) in DATE_NAMES and not looks_like_date(text)
            ),
            None,
        )
        dated = [
            number
            for number, text in column.items()
            if (looks_like_date(text) or (named and number > named and from_serial(text)))
            and any(
                is_number(other) or is_missing(other)
                for i, other in enumerate(head[number])
                if i != place
            )
        ]
        # A title may hold a date too, but then a header follows it.
        dated = [number for number in dated if not named or number > named] or dated
        if dated:
            variety = len({column[number] for number in dated})
            found.append(
                (len(dated) > len(head) // 3, named is not None, variety, -place, dated[0])
            )
    if not found:
        raise cells.error(None, "it has no rows that hold both a date and a number")
    *_, place, first = max(found)
    return -place, first


def _unmerge(texts: list[str]) -> list[str]:
    """A spreadsheet's merged cells hold their text in the first one alone."""
    return list(accumulate(texts, lambda last, text: text or last))


def _header(cells: Cells, when: int, first: int) -> tuple[list[list[str]], int]:
    """The header's one or two rows, and the row on which the data starts."""

    def rest(row: list[str]) -> list[str]:
        return [text for place, text in enumerate(row) if place != when and text]

    above = [
        (n, row)
        for n, row in cells.rows.items()
        if n < first and rest(row) and not all(set(t) <= set("-=:") for t in row)
    ]
    # Prices above the first date belong to a row whose date is mistyped.
    while (
        above
        and all(map(is_number, rest(above[-1][1])))
        and re.search(r"\d[.,]\d", "".join(rest(above[-1][1])))
    ):
        first = above.pop()[0]
    if not above:
        raise cells.error(first, "there is no header row to name the columns")
    if len(above) > 1:
        pair = [above[-2][1], above[-1][1]]
        for fields, tickers in (pair, pair[::-1]):
            known = [
                _rank(text) is not None for text in rest(fields) if _key(text) not in DATE_NAMES
            ]
            if known and all(known) and max(map(len, pair)) == min(map(len, pair)):
                return [_unmerge(fields), _unmerge(tickers)], first
    return [above[-1][1]], first


def _body(cells: Cells, header: list[str], when: int, first: int) -> dict[int, list[str]]:
    """The data rows, all as wide as the header. Notes and repeated headers are left out."""
    body, last = (
        {},
        next(n for n, row in reversed(cells.rows.items()) if n == first or _is_dated(row, when)),
    )
    for number, row in cells.rows.items():
        if number < first or row == header or row[0].startswith("#"):
            continue
        dated, label = _is_dated(row, when), "".join(row[when : when + 1])
        if not dated and not any(map(is_number, row)):
            continue
        if number > last and not re.search(r"\d", label):
            warnings.warn(
                f"{cells.source}, row {number}: it has no date, and was left out", stacklevel=2
            )
            continue
        if any(row[len(header) :]):
            raise cells.error(number, f"it has {len(row)} cells, and the header {len(header)}")
        body[number] = row + [""] * (len(header) - len(row))
    return body


def _is_dated(row: list[str], when: int) -> bool:
    return when < len(row) and (looks_like_date(row[when]) or from_serial(row[when]) is not None)


def _style(cells: Cells, hints: Hints, own: list[str], everything: list[str]) -> str | None:
    if shown := hints.decimal or plain_style(own) or plain_style(everything):
        return shown
    # Every mark has three digits after it. A point is then a decimal one, but not among
    # semicolons, nor beside values in the hundreds that have none.
    hundreds = any(re.fullmatch(r"\d{3}", text) for text in own) and any(
        re.fullmatch(r"\d\.\d{3}", text) for text in own
    )
    return (
        None if cells.delimiter == ";" or hundreds or any("," in text for text in own) else "point"
    )


def _choose(cells: Cells, names: dict[int, str], owner: str) -> int:
    """The column that holds the price, among the fields of one asset."""
    ranks = {
        place: rank for place, name in names.items() if (rank := _rank(name)) not in (None, 99)
    }
    ranks = ranks or {place: 0 for place, name in names.items() if _rank(name) is None}
    best = [place for place, rank in ranks.items() if rank == min(ranks.values())]  # type: ignore[type-var]
    if len(best) != 1:
        raise cells.error(
            None,
            f"it is unclear which of {list(names.values())} is the price of {owner}; call that column Close",
        )
    return best[0]


def columns(cells: Cells, hints: Hints) -> list[Column]:
    when, first = _date_column(cells)
    header, first = _header(cells, when, first)
    body = _body(cells, header[0], when, first)
    dates = parse_dates({n: row[when] for n, row in body.items()}, hints.dayfirst, cells.error)
    grid = dict(enumerate(map(list, zip(*body.values(), strict=False))))
    filled = [p for p in range(len(header[0])) if p != when and not all(map(is_missing, grid[p]))]
    numeric = {p: header[0][p] for p in filled if _is_numeric(header[0][p], grid[p])}
    every_number = [text for place in numeric for text in grid[place][:SAMPLE]]

    def column(name: str, place: int, keep: np.ndarray | slice = slice(None)) -> Column:
        rows = np.array(list(body))[keep].tolist()
        texts = {row: body[row][place] for row in rows}
        return Column(
            name,
            cells,
            dates[keep],
            texts,
            _style(cells, hints, list(texts.values()), every_number),
        )

    if len(header) == 1:
        labels = [p for name in TICKER_NAMES for p in filled if _key(header[0][p]) == name]
        if dates.has_duplicates and not labels:
            texts = sorted((p for p in filled if p not in numeric), key=lambda p: len(set(grid[p])))
            labels = [
                p for p in texts if not pd.MultiIndex.from_arrays([dates, grid[p]]).has_duplicates
            ]
        fields = {p: name for p, name in numeric.items() if p not in labels}
        single = len(fields) == 1 or any(_rank(name) is not None for name in fields.values())
        if labels and single:
            place, tickers = _choose(cells, fields, "each asset"), grid[labels[0]]
            if cells.delimiter is None:
                tickers = _unmerge(tickers)
            for row in (row for row, ticker in zip(body, tickers, strict=True) if not ticker):
                raise cells.error(row, f"{header[0][labels[0]]!r} is empty")
            folded = np.array([ticker.casefold() for ticker in tickers])
            _, firsts = np.unique(folded, return_index=True)
            return [column(tickers[i], place, folded == folded[i]) for i in sorted(firsts)]
        ranks = [_rank(name) for name in numeric.values()]
        # LOW, OPEN and VOL are tickers too, so a close must be among the fields.
        if any(rank not in (None, 99) for rank in ranks) and (
            ranks.count(None) <= len(ranks) / 2 or 0 in ranks
        ):
            return [column(Path(cells.source).stem, _choose(cells, numeric, "the asset"))]
        pairs = {place: _split_name(name) for place, name in numeric.items()}
        if not all(pairs.values()):
            for place in (
                p for p in filled if p not in numeric and _key(header[0][p]) not in UNNAMED
            ):
                warnings.warn(
                    f"{cells.source}: the column {header[0][place]!r} holds no prices, and was left out",
                    stacklevel=2,
                )
            for place in (p for p, name in numeric.items() if not name):
                raise cells.error(first, f"column {place + 1} holds numbers but has no name")
            return [column(name, place) for place, name in numeric.items()]
    else:
        pairs = {place: (header[0][place], header[1][place]) for place in numeric}
    assets: dict[str, dict[int, str]] = {}
    for place, pair in pairs.items():
        if pair:
            assets.setdefault(pair[1], {})[place] = pair[0]
    return [column(name, _choose(cells, fields, name)) for name, fields in assets.items()]


UNNAMED = ("", "unnamed", "index", "id", "no", "row")


def _is_numeric(name: str, texts: list[str]) -> bool:
    """Whether a column holds mostly numbers, and is no mere row counter."""
    given = [text for text in texts if not is_missing(text)][:SAMPLE]
    counter = _key(name) in UNNAMED and not name.isdigit() and all(text.isdigit() for text in given)
    return (
        not counter
        and 2 * sum(map(is_number, given)) >= len(given)
        and not all(map(looks_like_date, given))
    )
