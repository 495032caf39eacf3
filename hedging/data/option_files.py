"""A file of option quotes as a table of numbers, whatever its layout."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedging.data import option_words as words
from hedging.data.broker_words import word
from hedging.data.cells import Cells, Hints, from_frame, read_cells
from hedging.data.dates import parse_dates
from hedging.data.headers import fold
from hedging.data.numerals import is_missing, parse_numbers, plain_style
from hedging.data.prices import files

NUMBERS = ("days", "strike", "moneyness", "bid", "ask", "price", "volatility", "spot", "forward")
DATES = ("date", "expiry", "last_trade")
HEADER_ROWS, STYLE_SAMPLE = 50, 2000


def _roles(header: list[str], places: range) -> dict[str, int]:
    names = {place: word(re.sub(r"[\[\]]", "", header[place])) for place in places}
    return {
        role: found[0]
        for role, patterns in words.HEADERS.items()
        if (
            found := [
                p for pattern in patterns for p, x in names.items() if re.fullmatch(pattern, x)
            ]
        )
    }


def _sides(header: list[str]) -> list[tuple[dict[str, int], int]]:
    """The columns by role, and 1 or −1 where calls and puts stand on either side of the strike."""
    whole = _roles(header, range(len(header)))
    left, right = (
        _roles(header, x)
        for x in (range(whole.get("strike", 0)), range(whole.get("strike", 0), len(header)))
    )
    if {"bid", "price", "volatility"} & left.keys() & right.keys():
        return [(whole | left, 1), (whole | right, -1)]
    return [(whole, 0)]


def _read(cells: Cells, hints: Hints) -> pd.DataFrame:
    head = list(cells.rows.items())[:HEADER_ROWS]
    start, header = max(head, key=lambda x: len(_roles(x[1], range(len(x[1])))), default=(0, []))
    rows = {
        n: row
        for n, row in cells.rows.items()
        if n > start and sum(map(bool, row)) > 2 and row != header
    }
    for number in [n for n, row in rows.items() if any(row[len(header) :])][:1]:
        raise cells.error(number, f"it has {len(rows[number])} cells, and the header {len(header)}")
    texts = (
        pd.DataFrame(list(rows.values()), list(rows)).reindex(columns=range(len(header))).fillna("")
    )

    def parsed(place: int, parse: Callable[[dict[int, str]], Any]) -> pd.Series:
        """Each distinct text is read once."""
        distinct = texts[place].drop_duplicates()
        distinct = distinct[~distinct.map(is_missing).astype(bool)]
        return texts[place].map(
            dict(zip(distinct, parse(distinct.to_dict()) if len(distinct) else (), strict=True))
        )

    tables = []
    for roles, side in _sides(header):
        numeric = [roles[role] for role in NUMBERS if role in roles]
        sample = texts[numeric].head(STYLE_SAMPLE).to_numpy().ravel()
        style = (
            hints.decimal or plain_style(sample) or (None if cells.delimiter == ";" else "point")
        )
        table = pd.DataFrame({"side": side}, texts.index)
        for role, place in roles.items():
            if role in NUMBERS:
                table[role] = parsed(
                    place,
                    partial(parse_numbers, style=style, name=header[place], complain=cells.error),
                ).astype(float)
            elif role in DATES:
                table[role] = pd.to_datetime(
                    parsed(place, lambda x: parse_dates(x, hints.dayfirst, cells.error))
                )
            else:
                table[role] = texts[place]
        tables.append(_completed(table, cells, header))
    return pd.concat(tables)


def _completed(table: pd.DataFrame, cells: Cells, header: list[str]) -> pd.DataFrame:
    """With each option's side, and what its symbol says."""
    if "contract" in table and (
        parts := table["contract"].str.extract(words.OCC_SYMBOL)
    ).notna().all(axis=None):
        known = {
            "expiry": pd.to_datetime(parts[1], format="%y%m%d"),
            "type": parts[2],
            "strike": parts[3].astype(float) / 1000,
        }
        table = table.assign(**{name: x for name, x in known.items() if name not in table})
    if "type" in table and not table["side"].any():
        sides = {
            x: bool(words.CALL.fullmatch(fold(x))) - bool(words.PUT.fullmatch(fold(x)))
            for x in table["type"].unique()
        }
        table["side"] = table["type"].map(sides)
        for row in table.index[table["side"] == 0][:1]:
            raise cells.error(row, f"{table['type'][row]!r} is neither a call nor a put")
    priced = "price" in table or ("bid" in table and "ask" in table)
    needs = {
        "an expiry, or the days to it": "expiry" in table or "days" in table,
        "a strike or a moneyness": "strike" in table or "moneyness" in table,
        "a price, a bid and an ask, or an implied volatility": priced or "volatility" in table,
        "call or put": "volatility" in table or table["side"].all(),
    }
    for what in [what for what, there in needs.items() if not there][:1]:
        raise cells.error(
            None, f"none of its columns, {', '.join(map(repr, header))}, is named as {what}"
        )
    if (
        "underlying" in table
        and len(names := table["underlying"].str.removesuffix("W").unique()) > 1
    ):
        raise cells.error(
            None, f"it has options on {', '.join(names[:5])}, and a surface is of one underlying"
        )
    if not table["side"].all():  # prices cannot be used without their sides
        table = table.drop(columns=["price", "bid", "ask"], errors="ignore")
    return table.reindex(columns=["side", *NUMBERS, *DATES]).astype(
        dict.fromkeys(DATES, "datetime64[s]")
    )


def read_quote_files(source: Any, hints: Hints) -> tuple[pd.DataFrame, str]:
    """One row a quote, with NaN for what it lacks, and the source's name."""
    if isinstance(source, pd.DataFrame):
        tables = [from_frame("the quotes", source)]
    else:
        tables = [cells for path in files(str(source)) for cells in read_cells(Path(path), hints)]
    for cells in tables:
        if len(cells.rows) < 2:
            raise cells.error(None, "it holds no quotes")
    table = pd.concat([_read(cells, hints) for cells in tables], ignore_index=True)
    return table.replace([np.inf, -np.inf], np.nan), ", ".join(cells.source for cells in tables[:3])
