"""Finds each asset's prices in a table: wide, long, bars, under two header rows, or in blocks."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from hedging.core.errors import InputError
from hedging.data import roles
from hedging.data.blocks import blocks, with_written_times
from hedging.data.cells import Cells, Hints
from hedging.data.column import Column
from hedging.data.fields import price_of
from hedging.data.headers import (
    NO_PRICE,
    TICKER_NAMES,
    UNNAMED,
    fold,
    key,
    like_a_ticker,
    rank,
    split_name,
)
from hedging.data.numerals import is_error
from hedging.data.quotes import merge_quotes
from hedging.data.sheet import Sheet, unmerge


def _label_column(sheet: Sheet) -> int | None:
    """The one that says whose each row is."""
    named = [p for name in TICKER_NAMES for p in sheet.filled if key(sheet.names[p]) == name]
    if not sheet.dates.has_duplicates:
        return next(
            (p for p in named if p not in sheet.numeric or len(set(sheet.grid[p])) == 1), None
        )
    few = [
        p
        for p in sheet.filled
        if p not in sheet.numeric or 1 < len(set(sheet.grid[p])) < len(sheet.dates) / 5
    ]
    few.sort(key=lambda p: (p in sheet.numeric, len(set(sheet.grid[p]))))
    whole = (p for p in few if p not in sheet.numeric or all(x.isdigit() for x in sheet.grid[p]))
    unique = (
        p
        for p in whole
        if not pd.MultiIndex.from_arrays([sheet.dates, sheet.grid[p]]).has_duplicates
    )
    return next(iter(named), None) if named else next(unique, None)


def _long(sheet: Sheet) -> list[Column]:
    """One row for each date and asset."""
    if (label := _label_column(sheet)) is None:
        return []
    fields, tickers = (
        {p: name for p, name in sheet.numeric.items() if p != label},
        sheet.grid[label],
    )
    priced = len(fields) == 1 or any(rank(name) is not None for name in fields.values())
    if not priced and not sheet.dates.has_duplicates and not roles.find_bars(sheet.table(fields)):
        return []
    if sheet.cells.delimiter is None:
        tickers = unmerge(tickers)
    if "" in tickers:
        raise sheet.cells.error(sheet.rows[tickers.index("")], f"{sheet.names[label]!r} is empty")
    for place in [i for i, ticker in enumerate(tickers) if is_error(ticker)][:1]:
        cause = f"rows whose asset is an error value, such as {tickers[place]}, were left out"
        warnings.warn(str(sheet.cells.error(sheet.rows[place], cause)), stacklevel=2)
    folded = np.array([fold(ticker) for ticker in tickers])
    firsts = [
        i for i in sorted(np.unique(folded, return_index=True)[1]) if not is_error(tickers[i])
    ]
    return [price_of(sheet, tickers[i], fields, folded == folded[i]) for i in firsts]


def _by_field_and_ticker(sheet: Sheet, pairs: dict[int, tuple[str, str] | None]) -> list[Column]:
    assets: dict[str, dict[int, str]] = {}
    for place, pair in pairs.items():
        if pair is None:
            return []
        assets.setdefault(pair[1], {})[place] = pair[0]
    if not all(
        any(rank(name) != NO_PRICE for name in fields.values()) for fields in assets.values()
    ):
        return []
    return [price_of(sheet, name, fields) for name, fields in assets.items()]


def _doubt(sheet: Sheet, place: int, table: pd.DataFrame) -> str | None:
    """Why a column is no asset. A ticker is one whatever its values, so that their faults show."""
    name = sheet.names[place]
    if like_a_ticker(name) and rank(name) is None:
        found = roles.not_a_price(table[place], table.drop(columns=place))
        return found if found in ("a moving average", "an oscillator") else None
    if found := roles.not_a_price(table[place], table.drop(columns=place)):
        return found
    field = (split_name(name) or (name,))[0]
    return (
        "a field other than a price"
        if rank(field) == NO_PRICE and not like_a_ticker(name)
        else None
    )


def _shared_words(names: list[str]) -> str:
    words = [re.split(r"[\s_:|/]+|\.(?=\w{2})", name) for name in names]
    return " ".join(word for word in words[0] if all(word in others for others in words))


def _wide(sheet: Sheet) -> list[Column]:
    """Each column is an asset, one of an asset's fields, or neither."""
    table, names = sheet.table(sheet.numeric), sheet.numeric
    doubts = {place: _doubt(sheet, place, table) for place in names}
    groups, ranks = roles.find_bars(table), [rank(name) for name in names.values()]
    if len(groups) > 1:
        members = [{p: names[p] for p in sorted(bars.members)} for bars in groups]
        found = [
            price_of(sheet, _shared_words(list(x.values())) or f"{sheet.asset} {min(x) + 1}", x)
            for x in sorted(members, key=min)
        ]
        rest = {p for p in names if not any(p in x for x in members)}
        return found + [
            replace(sheet.column(names[p], p), doubt=doubts[p] or "beside bars")
            for p in sorted(rest)
        ]
    # LOW, OPEN and VOL are tickers too, so a close must be among the fields.
    closes = [name for name in names.values() if rank(name) not in (None, NO_PRICE)]
    strangers = [p for p in names if rank(names[p]) is None and not doubts[p]]
    by_name = closes and (len(strangers) <= len(names) / 2 or 0 in ranks)
    by_name = by_name and not (
        all(map(like_a_ticker, names.values()))
        and strangers
        and len(closes) == 1
        and NO_PRICE not in ranks
    )
    if groups or by_name or (not sheet.header and len(names) == 1):
        inside = groups[0].members if groups else set()
        stem = _shared_words([names[p] for p in inside]) if inside and sheet.header else ""
        asset = price_of(sheet, stem or sheet.asset, names)
        others = [
            p for p in strangers if sheet.header and p not in inside and names[p] != asset.origin
        ]
        return [
            asset,
            *(
                replace(sheet.column(names[p], p), doubt="beside one asset's fields")
                for p in others
            ),
        ]
    if (wanted := sheet.hints.column) is not None and fold(wanted) not in map(fold, names.values()):
        raise sheet.cells.error(
            None, f"column is {wanted!r}, but each of its columns is an asset; choose with assets="
        )
    if not sheet.header:
        raise sheet.cells.error(sheet.rows[0], "there is no header row to name the columns")
    for place, name in enumerate(sheet.names):
        if place in names and not name:
            number = sheet.cells.first_column + place + 1
            raise sheet.cells.error(sheet.rows[0], f"column {number} holds numbers but has no name")
        if place not in (*names, sheet.when, *sheet.merged) and key(name) not in UNNAMED:
            cause = f"the column {name!r} holds no prices, and was left out"
            warnings.warn(f"{sheet.cells.source}: {cause}", stacklevel=2)
    return [
        replace(sheet.column(name, place), doubt=doubts[place]) for place, name in names.items()
    ]


def _in_block(cells: Cells, hints: Hints) -> list[Column]:
    sheet = Sheet(cells, hints)
    merge_quotes(sheet)
    if len(sheet.header) == 2:
        fields, tickers = sheet.header
        if found := _by_field_and_ticker(
            sheet, {p: (fields[p], tickers[p]) for p in sheet.numeric}
        ):
            return found
    joined = {place: split_name(name) for place, name in sheet.numeric.items()}
    named_fields = any(rank(name) not in (None, NO_PRICE) for name in sheet.numeric.values())
    return (
        _long(sheet)
        or ([] if named_fields else _by_field_and_ticker(sheet, joined))
        or _wide(sheet)
    )


def columns(cells: Cells, hints: Hints) -> list[Column]:
    first, *later = blocks(with_written_times(cells))
    found = _in_block(first, hints)
    bars = len(found[0].fields) >= 4 if found else False
    for block in later:
        try:
            more = _in_block(block, hints)
        except InputError:
            if not bars:
                raise
            more = []
        # What follows a bar's closing time is more about the same asset, unless it is a bar too.
        found += [
            column
            for column in more
            if not bars
            or len(column.fields) >= 4
            or (rank(column.origin) is not None and not column.doubt)
        ]
    if later and len({column.name for column in found}) < len(found):
        found = [replace(c, name=f"{c.name} {i}") for i, c in enumerate(found, 1)]
    return found
