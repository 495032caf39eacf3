"""Picks one asset's price among its fields, and applies what a database leaves to its reader."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedging.data import roles
from hedging.data.column import Column
from hedging.data.headers import FACTORS, NO_PRICE, POWERS, SIGNED, fold, key, rank
from hedging.data.sheet import ALL, Keep, Sheet


def _by_values(table: pd.DataFrame, unknown: list[int]) -> list[int]:
    """The candidates for the price, where no name gives it away."""
    if len(groups := roles.find_bars(table)) == 1:
        if (close := groups[0].close) is None:
            return sorted(groups[0].members)
        twin = roles.adjusted_twin(table, close)
        return [close if twin is None else twin]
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


def price_of(sheet: Sheet, owner: str, names: dict[int, str], keep: Keep = ALL) -> Column:
    """`names` are the asset's fields by their place, and `keep` marks its rows."""
    if not names:
        raise sheet.cells.error(None, f"no column holds a price of {owner!r}")
    table = sheet.table(names, keep) if len(names) > 1 else pd.DataFrame()
    place = (
        _price_field(sheet, owner, names, table)
        if len(names) > 1 or sheet.hints.column
        else min(names)
    )
    column = replace(sheet.column(owner, place, keep), fields=tuple(names.values()))
    factors = {p: name for p, name in names.items() if FACTORS.search(key(name)) and p != place}
    signed, remarks = key(names[place]) in SIGNED, [column.remark] * bool(column.remark)
    if not signed and (not factors or rank(names[place]) == 0):
        return column
    table = sheet.table({place: "", **factors}, keep, every_row=True)
    prices = before = table[place]
    if signed and (prices <= 0).any():
        prices = prices.abs().replace(0, np.nan)
        remarks.append("a minus sign marking a bid-ask midpoint")
    prices, used = _adjusted(prices, factors, table)
    remarks += [f"adjusted by {name!r}" for name in used]
    changed = prices[before.notna() & (prices != before)]
    texts = {row: sheet.written(value, column.style) for row, value in changed.items()}
    return replace(column, texts=column.texts | texts, remark=", ".join(remarks))
