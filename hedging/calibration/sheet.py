"""Finds the table in a grid of cells: its dates, its header, and its rows of data."""

import re
import warnings
from itertools import islice

from hedging.calibration.cells import Cells, Hints
from hedging.calibration.dates import from_serial, looks_like_date, parse_dates
from hedging.calibration.headers import DATE_NAMES, UNNAMED, key, rank
from hedging.calibration.numerals import is_missing, is_number, plain_style

SAMPLE = 200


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
                if key(text) in DATE_NAMES and not looks_like_date(text)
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


def unmerge(texts: list[str]) -> list[str]:
    """A spreadsheet's merged cells hold their text in the first one alone."""
    filled: list[str] = []
    for text in texts:
        filled.append(text or (filled[-1] if filled else ""))
    return filled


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
            known = [rank(text) is not None for text in rest(fields) if key(text) not in DATE_NAMES]
            if known and all(known) and max(map(len, pair)) == min(map(len, pair)):
                return [unmerge(fields), unmerge(tickers)], first
    return [above[-1][1]], first


def _body(cells: Cells, header: list[str], when: int, first: int) -> dict[int, list[str]]:
    """The data rows, all as wide as the header. Notes and repeated headers are left out."""
    last = next(n for n, row in reversed(cells.rows.items()) if n == first or _is_dated(row, when))
    body = {}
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
        when, first = _date_column(cells)
        self.when = when
        self.header, self.first = _header(cells, when, first)
        self.names = self.header[0]
        self.body = _body(cells, self.names, when, self.first)
        self.dates = parse_dates(
            {n: row[when] for n, row in self.body.items()}, hints.dayfirst, cells.error
        )
        self.grid = [list(column) for column in zip(*self.body.values(), strict=False)]
        self.filled = [
            p
            for p in range(len(self.names))
            if p != when and not all(map(is_missing, self.grid[p]))
        ]
        self.numeric = {
            p: self.names[p] for p in self.filled if _is_numeric(self.names[p], self.grid[p])
        }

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
