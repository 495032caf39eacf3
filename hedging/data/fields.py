"""Picks one asset's price among its fields, and applies what a database leaves to its reader."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedging.data import roles
from hedging.data.column import Column
from hedging.data.headers import (
    DIVIDENDS,
    FACTORS,
    NO_PRICE,
    POWERS,
    SIGNED,
    SPLIT_EVENTS,
    fold,
    key,
    rank,
)
from hedging.data.sheet import ALL, Keep, Sheet


def _by_values(table: pd.DataFrame, unknown: list[int]) -> list[int]:
    """The candidates for the price, where no name gives it away."""
    if len(groups := roles.find_bars(table)) == 1:
        if (close := groups[0].close) is None:
            return sorted(groups[0].members)
        return [close]
    likely = [p for p in unknown if not roles.not_a_price(table[p], table.drop(columns=p))]
    return likely or unknown


def _price_field(sheet: Sheet, owner: str, names: dict[int, str], table: pd.DataFrame) -> int:
    shown = ", ".join(repr(name) for name in names.values())
    if (wanted := sheet.hints.column) is not None:
        best = [place for place, name in names.items() if fold(name) == fold(wanted)]
        if len(best) != 1:
            raise sheet.cells.error(None, f"column must be one of {shown}, but is {wanted!r}")
        return best[0]
    ranks = {p: found for p, name in names.items() if (found := rank(name)) not in (None, NO_PRICE)}
    best = [place for place, found in ranks.items() if found == min(ranks.values())]
    if not best:
        best = _by_values(table, [p for p, name in names.items() if rank(name) is None])
    if len(best) != 1:
        cause = f"it is unclear which of {shown} is the price of {owner}; choose one with column="
        raise sheet.cells.error(None, cause)
    return best[0]


def _adjusted(
    prices: pd.Series, names: dict[int, str], table: pd.DataFrame
) -> tuple[pd.Series, list[str]]:
    """The prices with splits taken out, and the columns that did it."""
    used: list[str] = []
    for place, name in names.items():
        factor = table[place].where(table[place] > 0).ffill().bfill()
        if key(name) in POWERS and factor.nunique() > 1:
            factor = factor ** POWERS[key(name)]
            scale = factor / factor.iloc[-1]
        elif FACTORS.search(key(name)) and key(name) not in POWERS:
            scale = roles.split_adjustment(prices, table[place])
        else:
            continue
        if scale is not None:
            prices, used = prices * scale, [*used, name]
    return prices, used


def _traded_and_adjusted(
    sheet: Sheet, owner: str, names: dict[int, str], table: pd.DataFrame
) -> tuple[int | None, int | None]:
    """The places of the close as traded and of the adjusted one. One of them may be missing."""
    if len(names) == 1 and not sheet.hints.column:
        place = min(names)
    else:
        place = _price_field(sheet, owner, names, table)
    rest = {p: name for p, name in names.items() if p != place and not sheet.hints.column}
    if rank(names[place]) != 0:
        unknown = [p for p, name in rest.items() if rank(name) is None]
        return place, roles.adjusted_twin(table[[place, *unknown]], place) if unknown else None
    closes = {
        p: found for p, name in rest.items() if (found := rank(name)) not in (None, 0, NO_PRICE)
    }
    bars = roles.find_bars(table[list(rest)]) if rest and not closes else []
    return min(closes, key=closes.__getitem__, default=bars[0].close if bars else None), place


def price_of(sheet: Sheet, owner: str, names: dict[int, str], keep: Keep = ALL) -> Column:
    """`names` are the asset's fields by their place, and `keep` marks its rows."""
    if not names:
        raise sheet.cells.error(None, f"no column holds a price of {owner!r}")
    table = sheet.table(names, keep) if len(names) > 1 else pd.DataFrame()
    traded, adjusted = _traded_and_adjusted(sheet, owner, names, table)
    place = adjusted if adjusted is not None else traded
    assert place is not None
    beside = {"traded": traded} if traded not in (None, place) else {}
    for p, name in names.items() if traded is not None else ():
        if DIVIDENDS.fullmatch(key(name)):
            beside["dividends"] = p
        elif SPLIT_EVENTS.fullmatch(key(name)) and roles.are_events(table[p]):
            beside["splits"] = p
    column = replace(
        sheet.column(owner, place, keep),
        fields=tuple(names.values()),
        adjusted=adjusted is not None,
        beside={role: sheet.column(owner, p, keep) for role, p in beside.items() if p is not None},
    )
    return (
        column if adjusted is not None else _as_a_database_means(sheet, column, place, names, keep)
    )


def _as_a_database_means(
    sheet: Sheet, column: Column, place: int, names: dict[int, str], keep: Keep
) -> Column:
    """With its signs and its split factors applied."""
    factors = {p: name for p, name in names.items() if FACTORS.search(key(name)) and p != place}
    signed, remarks = key(names[place]) in SIGNED, [column.remark] * bool(column.remark)
    if not signed and not factors:
        return column
    table = sheet.table({place: "", **factors}, keep, every_row=True)
    traded = before = table[place]
    if signed and (traded <= 0).any():
        traded = traded.abs().replace(0, np.nan)
        remarks.append("a minus sign marking a bid-ask midpoint")
    prices, used = _adjusted(traded, factors, table)
    remarks += [f"adjusted by {name!r}" for name in used]

    def holding(values: pd.Series) -> Column:
        changed = values[before.notna() & (values != before)]
        texts = {row: sheet.written(value, column.style) for row, value in changed.items()}
        return replace(column, texts=column.texts | texts, remark=", ".join(remarks))

    return replace(holding(prices), beside=column.beside | {"traded": holding(traded)})
