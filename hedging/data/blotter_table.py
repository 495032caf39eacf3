"""Finds the table in a broker's file, and what each of its columns is for."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hedging.core.errors import InputError
from hedging.data import broker_words as words
from hedging.data.cells import Cells, Hints, from_frame, read_cells
from hedging.data.dates import from_serial, looks_like_date
from hedging.data.headers import fold
from hedging.data.numerals import is_number

# A few headers are too little text for a detector, so each of these is tried for words that we
# know.
CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp949", "cp950", "cp1251", "cp1250")
KEYS = {"date": "trade_date", "symbol": "trade_symbol", "quantity": "trade_quantity"}


def date_in(text: str) -> str:
    """Without what brokers write after it."""
    return re.sub(r"(?i)\s+as of .*|(?<=^\d{8})[;, -]+\d{6}$|(?<=^\d{8})-\d\d:.*", "", text)


def _known_headers(row: Sequence[str], names: Sequence[str]) -> int:
    """How many roles and instruments the row names."""
    found = [words.word(text) for text in row if not looks_like_date(date_in(text))]
    roles = sum(
        any(re.fullmatch(pattern, x) for pattern in patterns[:2] for x in found)
        for patterns in words.HEADERS.values()
    )
    return roles + sum(fold(text) in map(fold, names) for text in row)


def _resplit(cells: Cells) -> Cells:
    """A file with no rows under its header gave the reader no date to tell its separator by."""
    if any(len(row) > 1 for row in cells.rows.values()):
        return cells
    return Cells(cells.source, {n: re.split("[;\t|]", row[0]) for n, row in cells.rows.items()})


def _grids(source: str | pd.DataFrame, hints: Hints) -> Iterator[Cells]:
    if isinstance(source, pd.DataFrame):
        yield from_frame("the trades", source)
        return
    path = Path(source).expanduser()
    with warnings.catch_warnings(record=True) as guesses:
        warnings.simplefilter("always")
        first, *others = read_cells(path, Hints())
    if others:
        raise InputError(f"{path} holds several tables; give the one with the trades")
    pages = [hints.encoding] * bool(hints.encoding) + list(CODE_PAGES)
    for encoding in pages if any("not UTF-8" in str(x.message) for x in guesses) else ():
        try:
            yield _resplit(read_cells(path, Hints(encoding=encoding))[0])
        except InputError:
            continue
    yield _resplit(first)


@dataclass(frozen=True)
class Table:
    cells: Cells
    header: list[str]
    rows: dict[int, list[str]]  # each as wide as the header

    @staticmethod
    def read(source: str | pd.DataFrame, hints: Hints, names: Sequence[str]) -> "Table":
        """`names` may stand in the header: the instruments', and columns that the user named."""
        found = [
            (_known_headers(row, names), -rank, -number, cells)
            for rank, cells in enumerate(_grids(source, hints))
            for number, row in cells.rows.items()
            if len(row) > 1
            and not any(
                looks_like_date(date_in(x)) or (is_number(x) and x not in names) for x in row
            )
        ]
        if not found:
            cells = next(_grids(source, hints))
            if not cells.rows or any(len(row) != 2 for row in cells.rows.values()):
                raise cells.error(None, "it has no header row to name its columns")
            return Table(cells, ["date", "quantity"], cells.rows)
        *_, number, cells = max(found, key=lambda x: x[:3])
        return Table._under(cells, -number)

    @staticmethod
    def _under(cells: Cells, start: int) -> "Table":
        header, rows = cells.rows[start], {}
        # A statement in sections names the section, and the kind of row, in its first two cells.
        section = header[0] if fold(header[1]) == "header" else None
        places = list(range(len(header)))
        for number, row in cells.rows.items():
            if number <= start or list(map(fold, row)) == list(map(fold, header)):
                continue
            if section is not None:
                kind = fold(row[1]) if row[0] == section and len(row) > 2 else ""
                if kind == "header":
                    places = [row.index(name) if name in row else len(row) for name in header]
                if kind != "data" or fold(row[2]) == "closedlot":
                    continue
            elif any(row[len(header) :]):
                raise cells.error(number, f"it has {len(row)} cells, and the header {len(header)}")
            rows[number] = [row[place] if place < len(row) else "" for place in places]
        return Table(cells, header, rows)

    def column(self, place: int) -> dict[int, str]:
        return {number: row[place] for number, row in self.rows.items()}

    @property
    def shown(self) -> str:
        return ", ".join(repr(name) for name in self.header if name)

    def named(self, key: str, name: str) -> int:
        places = [place for place, own in enumerate(self.header) if fold(own) == fold(name)]
        if len(places) != 1:
            raise self.cells.error(None, f"{key} must be one of {self.shown}, but is {name!r}")
        return places[0]

    def by_rank(self, role: str) -> Iterator[list[int]]:
        """The columns that may have a role, the likeliest group first."""
        for pattern in words.HEADERS[role]:
            if found := [
                p for p, x in enumerate(self.header) if re.fullmatch(pattern, words.word(x))
            ]:
                yield found

    def all_for(self, role: str) -> list[int]:
        return [place for group in self.by_rank(role) for place in group]

    def unclear(self, role: str, places: Sequence[int] = ()) -> InputError:
        among = ", ".join(repr(self.header[place]) for place in places) or self.shown
        cause = f"it is unclear which of {among} is the {role}; name it with {KEYS[role]}="
        return self.cells.error(None, cause)

    def dates(self, name: str | None) -> int:
        if name is not None:
            return self.named(KEYS["date"], name)

        def holds_dates(place: int, serials: bool) -> bool:
            texts = [date_in(text) for text in self.column(place).values() if text]
            found = [looks_like_date(x) or (serials and from_serial(x)) for x in texts]
            return any(found) or not self.rows

        for group in self.by_rank("date"):
            if found := [place for place in group if holds_dates(place, True)]:
                return found[0]
        found = [place for place in range(len(self.header)) if holds_dates(place, False)]
        if len(found) != 1 and self.rows:
            raise self.unclear("date", found)
        return found[0]
