"""Finds the table in a grid of cells: its dates, its header, and its rows of data."""

import math
import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hedging.data.blocks import SAMPLE, date_column
from hedging.data.cells import Cells, Hints
from hedging.data.column import Column
from hedging.data.dates import from_serial, looks_like_date, parse_dates, time_of_day
from hedging.data.headers import DATE_NAMES, UNNAMED, key, rank
from hedging.data.numerals import is_error, is_missing, is_number, number_or_nan, plain_style

Keep = np.ndarray | slice  # some of the rows
ALL = slice(None)
JUDGED_ROWS = 400  # enough to tell a column's role
WITHIN_DAYS = 0.4  # rows that repeat a date, from which on they are bars and no mistakes
# What Bloomberg puts after a ticker.
SECURITY_TYPE = re.compile(r"( [A-Z]{2})? (Equity|Index|Curncy|Comdty)$")


def unmerge(texts: list[str]) -> list[str]:
    """A spreadsheet's merged cells hold their text in the first one alone."""
    filled: list[str] = []
    for text in texts:
        filled.append(text or (filled[-1] if filled else ""))
    return filled


def _holds_prices(row: list[str], when: int) -> bool:
    rest = [text for place, text in enumerate(row) if place != when and text]
    numbers = all(map(is_number, rest)) and re.search(r"\d[.,]\d", "".join(rest))
    return bool(numbers) or any(map(is_error, row[when : when + 1]))


def _header(cells: Cells, when: int, first: int) -> tuple[list[list[str]], str, int]:
    """The header's rows (none, one or two), the title above it, and the first row of data."""

    def rest(row: list[str]) -> list[str]:
        return [text for place, text in enumerate(row) if place != when and text]

    above = [
        (n, row)
        for n, row in cells.rows.items()
        if n < first and rest(row) and not all(set(t) <= set("-=:") for t in row)
    ]

    def mistyped(row: list[str]) -> bool:
        """A row of data whose date, or below a header whose only number, is unreadable."""
        below_header = len(above) > 1 and len(rest(row)) == len(rest(cells.rows[first]))
        named = below_header and len(above[-2][1]) == len(row) and not _is_dated(above[-2][1], when)
        return _holds_prices(row, when) or (named and _is_dated(row, when))

    while above and mistyped(above[-1][1]):
        first = above.pop()[0]
    if not above:
        return [], "", first
    if len(above) > 1:
        pair = [above[-2][1], above[-1][1]]
        for fields, tickers in (pair, pair[::-1]):
            known = [rank(text) is not None for text in rest(fields) if key(text) not in DATE_NAMES]
            if known and all(known) and max(map(len, pair)) == min(map(len, pair)):
                return [unmerge(fields), unmerge(tickers)], "", first
    titles = [row for n, row in cells.rows.items() if n < above[-1][0]]
    return [above[-1][1]], next(filter(None, titles[-1])) if titles else "", first


def _body(cells: Cells, header: list[str], when: int, first: int) -> dict[int, list[str]]:
    """The data rows, all as wide as the header. Notes and repeated headers are left out."""
    last = next(n for n, row in reversed(cells.rows.items()) if n == first or _is_dated(row, when))
    body = {}
    for number, row in cells.rows.items():
        if number < first or row == header or (row[0].startswith("#") and not is_error(row[0])):
            continue
        dated, label = _is_dated(row, when), "".join(row[when : when + 1])
        if is_error(label):
            cause = f"its date is the error value {label}, and it was left out"
            warnings.warn(str(cells.error(number, cause)), stacklevel=2)
            continue
        if not dated and not any(map(is_number, row)):
            continue
        if number > last and not re.search(r"\d", label):
            warnings.warn(
                f"{cells.source}, row {number}: it has no date, and was left out", stacklevel=2
            )
            continue
        if any(row[len(header) :]):
            raise cells.error(number, f"it has {len(row)} cells, and the header {len(header)}")
        body[number] = row[: len(header)] + [""] * (len(header) - len(row))
    return body


def _is_dated(row: list[str], when: int) -> bool:
    return when < len(row) and (looks_like_date(row[when]) or from_serial(row[when]) is not None)


def _is_numeric(name: str, texts: list[str]) -> bool:
    """Whether a column holds mostly numbers, and is no mere row counter."""
    given = [text for text in texts if not is_missing(text)][:SAMPLE]
    counter = key(name) in UNNAMED and not name.isdigit() and all(text.isdigit() for text in given)
    return (
        not counter
        and 2 * sum(map(is_number, given)) >= len(given)
        and not all(map(looks_like_date, given))
    )


class Sheet:
    """Columns are known by their place."""

    def __init__(self, cells: Cells, hints: Hints) -> None:
        self.cells, self.hints = cells, hints
        when, first = date_column(cells)
        self.when = when
        self.header, self.title, first = _header(cells, when, first)
        width = max(len(row) for number, row in cells.rows.items() if number >= first)
        numbered = [f"column {cells.first_column + place + 1}" for place in range(width)]
        self.names = self.header[0] if self.header else numbered
        body = _body(cells, self.names, when, first)
        if not body or when >= len(self.names):
            raise cells.error(first, "there are no rows of dates and prices under its header")
        self.rows = list(body)
        self.dates = parse_dates(
            {n: row[when] for n, row in body.items()}, hints.dayfirst, cells.error
        )
        self.times: dict[int, float] = {}
        if self.dates.has_duplicates:
            times = {number: time_of_day(row[when]) for number, row in body.items()}
            self.times = {number: x for number, x in times.items() if x is not None}
        self.grid = [list(column) for column in zip(*body.values(), strict=True)]
        self.remarks: dict[int, str] = {}  # on columns whose cells were rewritten
        self.merged: set[int] = set()  # into another
        self.filled = [
            p
            for p in range(len(self.names))
            if p != when and not all(map(is_missing, self.grid[p]))
        ]
        self.numeric = {
            p: self.names[p] for p in self.filled if _is_numeric(self.names[p], self.grid[p])
        }

    @property
    def asset(self) -> str:
        """What to call the one asset that a block's fields belong to."""
        if self.cells.shared:
            beside = re.sub(
                r"(?i)\bdate\b|\.\d+$", "", self.names[self.when].replace("_", " ")
            ).strip()
            return (
                SECURITY_TYPE.sub("", self.title)
                or (beside if self.header else "")
                or self.cells.stem
            )
        return self.cells.stem

    def column(self, name: str, place: int, keep: Keep = ALL) -> Column:
        rows = np.arange(len(self.rows))[keep].tolist()
        texts = {self.rows[i]: self.grid[place][i] for i in rows}
        style, remark = self.style(list(texts.values())), self.remarks.get(place, "")
        dates, times = self.dates[keep], {}
        if self.times and dates.duplicated().mean() >= WITHIN_DAYS:
            times = {row: self.times[row] for row in texts if row in self.times}
            remark = ", ".join(filter(None, [remark, "each day's last bar" * any(times.values())]))
        return Column(name, self.cells, dates, texts, style, self.names[place], remark, times=times)

    def table(
        self, places: Iterable[int], keep: Keep = ALL, every_row: bool = False
    ) -> pd.DataFrame:
        """Columns as numbers by row, oldest first, and NaN where there is none."""
        rows = np.arange(len(self.rows))[keep]
        rows = rows[self.dates[keep].argsort(kind="stable")][
            0 if every_row else -JUDGED_ROWS :
        ].tolist()
        columns = {}
        for place in places:
            texts = [self.grid[place][i] for i in rows]
            style = self.style(texts)
            if style is None and every_row:  # reading the column will ask what the mark means
                texts = [text if text.lstrip("-").isdigit() else "" for text in texts]
            columns[place] = [number_or_nan(text, style or "point") for text in texts]
        return pd.DataFrame(columns, [self.rows[i] for i in rows], dtype=float)

    @staticmethod
    def written(value: float, style: str | None) -> str:
        """A number as a cell of a column with this decimal mark."""
        text = "" if math.isnan(value) else f"{value:.15g}"
        return text.replace(".", ",") if style == "comma" else text

    def style(self, own: list[str]) -> str | None:
        """The decimal mark of a column with these cells, if it or the rest of the table tells."""
        others = (text for place in self.numeric for text in self.grid[place][:SAMPLE])
        if shown := self.hints.decimal or plain_style(own) or plain_style(others):
            return shown
        # Every mark has three digits after it. A point is then a decimal one, but not among
        # semicolons, nor beside values in the hundreds that have none.
        hundreds = all(
            any(re.fullmatch(shape, text) for text in own) for shape in (r"\d{3}", r"\d\.\d{3}")
        )
        unclear = self.cells.delimiter == ";" or hundreds or any("," in text for text in own)
        return None if unclear else "point"
