"""Finds each asset's prices in a table: wide, long, OHLCV or under two header rows."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hedging.calibration.cells import Cells, Hints
from hedging.calibration.headers import NO_PRICE, TICKER_NAMES, UNNAMED, key, rank, split_name
from hedging.calibration.numerals import parse_numbers
from hedging.calibration.sheet import Sheet, unmerge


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
        rows = pd.DataFrame({"row": list(self.texts)}, self.dates).sort_index(kind="stable")
        texts = {row: self.texts[row] for row in rows[start:end]["row"]}
        values = parse_numbers(texts, self.style, self.name, self.cells.error)
        table = rows[start:end].assign(value=values).dropna()
        first = table.groupby(level=0).transform("first")
        conflicts = ~np.isclose(first["value"], table["value"], rtol=1e-9, atol=0)
        for place in np.flatnonzero(conflicts)[:1]:
            row, other = table["row"].iloc[place], first["row"].iloc[place]
            raise self.cells.error(
                row,
                f"{table.index[place]:%Y-%m-%d} is a duplicate date for {self.name!r}, and "
                f"{texts[row]} conflicts with {texts[other]} in row {other}; keep one value a day",
            )
        return table[~table.index.duplicated()]


def _column(sheet: Sheet, name: str, place: int, keep: np.ndarray | slice = slice(None)) -> Column:
    texts = {row: sheet.body[row][place] for row in np.array(list(sheet.body))[keep].tolist()}
    return Column(name, sheet.cells, sheet.dates[keep], texts, sheet.style(list(texts.values())))


def _price_field(sheet: Sheet, names: dict[int, str], owner: str) -> int:
    """The column that holds the price, among the fields of one asset."""
    ranks = {
        p: found
        for p, name in names.items()
        if (found := rank(name)) is not None and found != NO_PRICE
    }
    ranks = ranks or {p: 0 for p, name in names.items() if rank(name) is None}
    best = [place for place, found in ranks.items() if found == min(ranks.values())]
    if len(best) != 1:
        cause = f"it is unclear which of {list(names.values())} is the price of {owner}"
        raise sheet.cells.error(None, f"{cause}; call that column Close")
    return best[0]


def _long(sheet: Sheet) -> list[Column]:
    """One row for each date and asset."""
    labels = [p for name in TICKER_NAMES for p in sheet.filled if key(sheet.names[p]) == name]
    if sheet.dates.has_duplicates and not labels:
        texts = sorted(
            set(sheet.filled) - set(sheet.numeric), key=lambda p: len(set(sheet.grid[p]))
        )
        labels = [
            p
            for p in texts
            if not pd.MultiIndex.from_arrays([sheet.dates, sheet.grid[p]]).has_duplicates
        ]
    fields = {p: name for p, name in sheet.numeric.items() if p not in labels}
    if not labels or not (
        len(fields) == 1 or any(rank(name) is not None for name in fields.values())
    ):
        return []
    place, tickers = _price_field(sheet, fields, "each asset"), sheet.grid[labels[0]]
    if sheet.cells.delimiter is None:
        tickers = unmerge(tickers)
    if "" in tickers:
        raise sheet.cells.error(
            list(sheet.body)[tickers.index("")], f"{sheet.names[labels[0]]!r} is empty"
        )
    folded = np.array([ticker.casefold() for ticker in tickers])
    _, firsts = np.unique(folded, return_index=True)
    return [_column(sheet, tickers[i], place, folded == folded[i]) for i in sorted(firsts)]


def _one_asset(sheet: Sheet) -> list[Column]:
    """Open, High, Low, Close and the like, for the asset that the file is named after."""
    ranks = [rank(name) for name in sheet.numeric.values()]
    # LOW, OPEN and VOL are tickers too, so a close must be among the fields.
    has_close = any(found not in (None, NO_PRICE) for found in ranks)
    if not has_close or (ranks.count(None) > len(ranks) / 2 and 0 not in ranks):
        return []
    place = _price_field(sheet, sheet.numeric, "the asset")
    return [_column(sheet, Path(sheet.cells.source).stem, place)]


def _by_field_and_ticker(sheet: Sheet, pairs: dict[int, tuple[str, str] | None]) -> list[Column]:
    assets: dict[str, dict[int, str]] = {}
    for place, pair in pairs.items():
        if pair is None:
            return []
        assets.setdefault(pair[1], {})[place] = pair[0]
    return [
        _column(sheet, name, _price_field(sheet, fields, name)) for name, fields in assets.items()
    ]


def _wide(sheet: Sheet) -> list[Column]:
    for place, name in enumerate(sheet.names):
        if place == sheet.when:
            continue
        if place in sheet.numeric and not name:
            raise sheet.cells.error(
                sheet.first, f"column {place + 1} holds numbers but has no name"
            )
        if place not in sheet.numeric and key(name) not in UNNAMED:
            cause = f"the column {name!r} holds no prices, and was left out"
            warnings.warn(f"{sheet.cells.source}: {cause}", stacklevel=2)
    return [_column(sheet, name, place) for place, name in sheet.numeric.items()]


def columns(cells: Cells, hints: Hints) -> list[Column]:
    sheet = Sheet(cells, hints)
    if len(sheet.header) == 2:
        fields, tickers = sheet.header
        return _by_field_and_ticker(sheet, {p: (fields[p], tickers[p]) for p in sheet.numeric})
    joined = {place: split_name(name) for place, name in sheet.numeric.items()}
    return _long(sheet) or _one_asset(sheet) or _by_field_and_ticker(sheet, joined) or _wide(sheet)
