"""Refuses what is not a table of daily prices, and warns of what may mislead."""

import warnings

import numpy as np
import pandas as pd

from hedging.core.errors import InputError
from hedging.data.column import Column

SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])
SMALLEST_SPLIT, STRANGE_MOVE = 0.36, 0.6  # in the logarithm of the price
# A close this many times its neighbours is a misprint. The last has only one of those.
MISPRINT, LAST_MISPRINT, MISPRINTED_DAYS = 4.5, 9.0, 10
FEWEST_REPEATS, BY_CHANCE = 3, 0.001  # a run of equal closes that is less likely is a frozen feed
LONGEST_BREAK = 10  # calendar days


def _looks_like_returns(values: np.ndarray) -> bool:
    if (values < 0).sum() > max(len(values) / 5, 1):
        return True
    if len(values) < 30:
        return False
    # Prices stay close to yesterday's, and gross returns do not.
    middle = np.median(values)
    jumpy = np.median(np.abs(np.diff(values))) > 0.9 * np.median(np.abs(values - middle)) > 0
    return bool(jumpy and abs(middle - 1) < 0.02)


def _is_like_a_split(moves: np.ndarray, place: int) -> bool:
    """A split has a round ratio and ordinary days around it. A crash or a squeeze has neither."""
    usual = np.median(np.abs(moves[max(place - 120, 0) : place + 120]))
    around = np.abs(np.r_[moves[max(place - 2, 0) : place], moves[place + 1 : place + 4]])
    ratios = [x for x in SPLITS if moves[place] < 0 or x >= 2]  # a reverse split is never smaller
    round_ratio = np.abs(abs(moves[place]) - np.log(ratios)).min() < np.clip(4 * usual, 0.01, 0.04)
    return bool(round_ratio and around.sum() <= 2.75 * max(usual, 0.002) * len(around))


def split_like(prices: pd.Series) -> pd.DatetimeIndex:
    """The dates on which the closes jump as if by a split, or by a change of their unit."""
    moves = np.diff(np.log(prices.to_numpy()))
    large = np.flatnonzero(np.abs(moves) > SMALLEST_SPLIT).tolist()
    found = [i for i in large if abs(moves[i]) > np.log(MISPRINT) or _is_like_a_split(moves, i)]
    return prices.index[1:][found]


def without_zeros(column: Column, table: pd.DataFrame) -> pd.DataFrame:
    """Feeds write a price of zero for a day of suspension."""
    zeros = table[table["value"] == 0]
    if not 0 < len(zeros) < len(table) / 2 or (table["value"] < 0).any():
        return table
    cause = (
        f"{len(zeros)} prices of 0 under {column.name!r}, the first on {zeros.index[0]:%Y-%m-%d}, "
        "count as missing days"
    )
    warnings.warn(str(column.cells.error(zeros["row"].iloc[0], cause)), stacklevel=2)
    return table.drop(zeros.index)


def frozen(column: Column, table: pd.DataFrame) -> pd.Series:
    """By date: whether the close repeats the one before, in a run too long for chance."""
    repeats = table["value"].diff() == 0
    runs = repeats.groupby((~repeats).cumsum()).transform("sum")
    chance = repeats[runs < 2 * FEWEST_REPEATS].mean() if repeats.any() else 0.0
    stuck = repeats & (runs >= FEWEST_REPEATS) & (len(table) * chance**runs < BY_CHANCE)
    stuck |= repeats & (runs >= 2 * FEWEST_REPEATS) & (chance < 0.25)
    if stuck.any():
        last = np.flatnonzero(stuck)[-1]
        start = last - runs.iloc[last]
        cause = (
            f"{column.name!r} is frozen at {table['value'].iloc[last]:g} from "
            f"{table.index[start]:%Y-%m-%d} to {table.index[last]:%Y-%m-%d}; "
            f"{stuck.sum()} such repeated closes count as missing, and not as calm days"
        )
        warnings.warn(str(column.cells.error(table["row"].iloc[start], cause)), stacklevel=2)
    return stuck


def _misprint(moves: np.ndarray) -> int | None:
    """The first move to a price that is soon taken back, or that is wild and the last."""
    for place in np.flatnonzero(np.abs(moves) > np.log(MISPRINT)):
        later = moves[place + 1 : place + 1 + MISPRINTED_DAYS]
        undone = (np.abs(later + moves[place]) < abs(moves[place]) / 8).any()
        if undone or (not len(later) and abs(moves[place]) > np.log(LAST_MISPRINT)):
            return int(place)
    return None


def check_series(column: Column, table: pd.DataFrame, alone: bool) -> None:
    """`table` is what the column reads as. It is `alone` if no other asset is read with it."""
    values, rows = table["value"].to_numpy(), table["row"].to_numpy()
    name = repr(column.name)

    def error(row: int, cause: str) -> InputError:
        return column.cells.error(row, cause if alone else f"{cause}; assets= can leave it out")

    if len(values) >= 20 and np.ptp(values) == 0:
        raise error(rows[0], f"the price of {name} never changes")
    if _looks_like_returns(values):
        cause = f"{name} seems to hold returns, and prices are needed"
        raise error(rows[np.argmax(values < 0)], cause)
    for place in np.flatnonzero(values <= 0)[:1]:
        cause = f"the price of {name} is {values[place]:g}, and must be above zero"
        raise error(rows[place], cause)
    gaps = np.diff(table.index).astype("timedelta64[D]").astype(int)
    if len(gaps) >= 3 and (usual := np.median(gaps)) >= 4:
        slower = "monthly" if 25 < usual < 35 else f"{usual:.0f} days apart"
        pace = "weekly" if usual < 10 else slower
        raise error(rows[1], f"the prices of {name} are {pace}, and daily ones are needed")
    moves = np.diff(np.log(values))
    if (wrong := _misprint(moves)) is not None:
        cause = (
            f"{name} goes from {values[wrong]:g} to {values[wrong + 1]:g} on "
            f"{table.index[wrong + 1]:%Y-%m-%d}, like a close in another unit; correct or delete "
            "it, or name a split in splits="
        )
        raise column.cells.error(rows[wrong + 1], cause)
    for place in 1 + np.flatnonzero(np.abs(moves) > SMALLEST_SPLIT)[:50]:
        day = f"{table.index[place]:%Y-%m-%d}"
        jump = f"{name} jumps from {values[place - 1]:g} to {values[place]:g} on {day}"
        if _is_like_a_split(moves, place - 1):
            cause = f"{jump}, like a split that was not adjusted for; if so, name it in splits="
        elif abs(moves[place - 1]) > STRANGE_MOVE:
            cause = f"{jump}; it is taken as a real move"
        else:
            continue
        warnings.warn(str(column.cells.error(rows[place], cause)), stacklevel=2)


def check_common_days(prices: pd.DataFrame, sources: str) -> None:
    """`prices` are by date and asset, and `sources` names their files."""
    gaps = prices.index.to_series().diff().dt.days
    if (breaks := gaps[gaps > LONGEST_BREAK]).size:
        warnings.warn(
            f"{sources}: {len(breaks)} breaks of over {LONGEST_BREAK} days each count as one "
            f"day's return; the longest ends on {breaks.idxmax():%Y-%m-%d}",
            stacklevel=2,
        )
    if len(prices) > 20:
        alike = np.triu(np.log(prices).diff().corr().to_numpy() > 1 - 1e-6, 1)
        for i, j in np.argwhere(alike)[:1]:
            raise InputError(
                f"{sources}: {prices.columns[i]!r} and {prices.columns[j]!r} have identical "
                "returns in every row; drop one with assets="
            )
