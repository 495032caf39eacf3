"""What a column's values say about it. Tables are [rows, columns], oldest first, NaN if missing."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

FEWEST_ROWS = 8
NEARLY_ALWAYS = 0.97
WIDEST_RANGE = 10  # of a day's bar, in typical daily moves


def _moves(values: pd.Series) -> pd.Series:
    return np.log(values[values > 0]).diff().dropna()


def _typical(values: pd.Series) -> float:
    return float(values.abs().mean())


class Bars(NamedTuple):
    members: set[int]
    close: int | None  # None if the open and the close cannot be told apart


def _close_among(table: pd.DataFrame, inner: list[int]) -> int | None:
    """An open lies near the close before it."""
    logs = np.log(table[inner])
    gaps = {(o, c): _typical(logs[o] - logs[c].shift()) for o, c in permutations(inner, 2)}
    opening, close = min(gaps, key=gaps.__getitem__)
    return close if gaps[opening, close] < 0.85 * gaps[close, opening] else None


def find_bars(table: pd.DataFrame) -> list[Bars]:
    """Columns of which one is never below the others and one never above, all close together.

    Separate assets can keep their order too, but then the inner two do not cross from day to day.
    """
    table = table.loc[:, (table.min() > 0) & (table.count() >= FEWEST_ROWS)]
    values, places, found = table.to_numpy(), list(table.columns), list[Bars]()
    with np.errstate(invalid="ignore"):
        logs, known = np.log(values), ~np.isnan(values)
        below = np.array([(column[:, None] < values).sum(0) for column in values.T])
        shared = known.T.astype(int) @ known
        above = (
            (below <= (1 - NEARLY_ALWAYS) * shared) & (shared >= FEWEST_ROWS) if places else below
        )
    candidates = []
    for high, low in np.argwhere(above):
        inner = [i for i in np.flatnonzero(above[high] & above[:, low]) if i not in (high, low)]
        if len(inner) >= 2 and (span := np.nanmean(logs[:, high] - logs[:, low])) > 0:
            candidates.append((span, high, low, inner))
    for span, high, low, inner in sorted(candidates):
        members = {places[i] for i in (high, low, *inner)}
        if span > WIDEST_RANGE * _typical(_moves(table[places[high]])):
            continue
        sides = (np.sign(table[places[a]] - table[places[b]]) for a, b in permutations(inner, 2))
        crossing = any(side.diff().abs().gt(1).mean() > 0.15 for side in sides)
        if crossing and not any(members & bars.members for bars in found):
            found.append(Bars(members, _close_among(table, [places[i] for i in inner])))
    return found


def adjusted_twin(table: pd.DataFrame, close: int) -> int | None:
    """A column that moves with the close on all but a few days, and ends near it."""
    usual = _typical(_moves(table[close]))
    for place in table.columns.drop(close):
        ratio = (table[place] / table[close]).where(table[place] > 0).dropna()
        alike = len(ratio) >= FEWEST_ROWS and _moves(ratio).abs().median() < 0.05 * usual
        if (
            alike
            and 0.01 < ratio.iloc[-1] < 1.001
            and abs(ratio.iloc[0] / ratio.iloc[-1] - 1) > 0.002
        ):
            return int(place)
    return None


def are_events(factor: pd.Series) -> bool:
    """Whether it holds each split's ratio on its day alone, and is no running factor."""
    unusual = ~factor.fillna(0).isin([0, 1])
    return not (unusual & unusual.shift(fill_value=False)).any()


def are_quotes(bid: pd.Series, ask: pd.Series) -> bool:
    """Whether one is always just above the other, by far less than a day's move."""
    spread = (ask / bid - 1).dropna()
    if len(spread) < 2 * FEWEST_ROWS or spread.min() < 0 or (spread > 0).mean() < 0.9:
        return False
    return bool(spread.mean() < 0.5 * _typical(_moves(bid)) and spread.std() > 1e-9)


def not_a_price(values: pd.Series, others: pd.DataFrame) -> str | None:
    """What the column is instead, if its values show it."""
    known = values.dropna()
    if len(known) < 2 * FEWEST_ROWS:
        return None
    steps, moves = known.diff().dropna(), _moves(known)
    if (steps == 0).mean() > 0.9 and known.nunique() <= 4:
        return "a constant or a code"
    if steps.nunique() == 1 and steps.iloc[0] % 1 == 0:
        return "a counter"
    if (known < 0).mean() > 0.1:
        return "a change or an indicator"
    if moves.abs().median() > 0.12 or (known == 0).mean() > 0.2:
        return "a volume or a count"
    if len(moves) >= 60 and moves.std() > 0:
        if moves.autocorr() > 0.55:
            return "a moving average"
        if known.max() <= 100 and moves.std() > 0.04 and moves.diff(10).notna().any():
            settled = np.log(known[known > 0]).diff(40).std() < 2.7 * moves.std()
            if settled and 35 < known.mean() < 65:
                return "an oscillator"
        if known.median() > 1e6:
            smaller = (x for _, x in others.items() if 0 < 1000 * x.median() < known.median())
            if any(_moves(x).std() > 0 and moves.corr(_moves(x)) > 0.98 for x in smaller):
                return "a market value"
    return None


def split_adjustment(prices: pd.Series, factor: pd.Series) -> pd.Series | None:
    """What to multiply the prices by, if the factor explains their jumps.

    It may be a running factor, to divide or multiply by, or the ratio on the day of each split.
    """
    running, events = factor.where(factor > 0).ffill().bfill(), factor.where(factor > 0, 1.0)
    if running.nunique() == 0 or (running.diff().fillna(0) != 0).mean() > 0.2:
        return None
    options = [1 / running, running, events.cumprod(), 1 / events.cumprod()]
    options = options[: 4 if (events == 1).mean() > 0.9 else 2]
    before, *after = (_moves(prices * x).pow(2).sum() for x in (1, *options))
    best = options[int(np.argmin(after))]
    return best / best.iloc[-1] if min(after) < before - 0.04 else None
