"""Splits and dividends: what sets one asset's total return apart from its prices as traded."""

from fractions import Fraction

import numpy as np
import pandas as pd

from hedging.core.errors import InputError
from hedging.core.text import listed
from hedging.data.column import Column
from hedging.data.headers import fold

SMALLEST_SPLIT = 1.2  # a smaller adjustment is taken for cash, unless a column of splits has it
ROUND_SPLIT, WITH_A_DIVIDEND = 0.002, 0.03  # how far an adjustment may lie from its ratio
SINGLE_PRECISION = 1e-6
FINEST_TICK = 4  # decimals, of a price as traded


def declared(key: str, text: str | None, names: list[str]) -> dict[str, pd.Series]:
    """By asset and date, from a list of `ASSET:DATE:NUMBER`. One asset may go without its name."""
    found: dict[str, dict[pd.Timestamp, float]] = {name: {} for name in names}
    for item in listed(text or ""):
        try:
            *owner, day, number = item.rsplit(":", 2)
            (name,) = [x for x in names if not owner or fold(x) == fold(owner[0])]
            if not day[:4].isdigit() or not 0 < float(number) < np.inf:
                raise ValueError
            found[name][pd.Timestamp(day)] = float(number)
        except ValueError:
            raise InputError(
                f"{key} must list items such as {names[0]}:2024-03-20:2, each with one of "
                f"{', '.join(names)}, a date and a positive number, but has {item!r}"
            ) from None
    return {name: pd.Series(events, dtype=float) for name, events in found.items()}


def _rounding(prices: pd.Series, decimals: int = 6) -> float:
    """The last decimal that the prices use, or 0 if they have more."""
    for places in range(decimals + 1):
        if np.allclose(prices, prices.round(places), rtol=SINGLE_PRECISION / 10, atol=0):
            return 10.0**-places
    return 0.0


def _on(dates: pd.DatetimeIndex, *events: pd.Series) -> pd.Series:
    """Each event on the first date that shows it. Of two for one date, the later one holds."""
    found = {}
    for day, value in (item for some in events for item in some.items()):
        if value > 0 and dates[0] < day <= dates[-1]:
            found[dates[dates.searchsorted(day)]] = value
    return pd.Series(found, dtype=float)


def _split_in(adjustment: float, noise: float) -> float:
    """The new shares for each old one, in a day's change of adjusted over traded price."""
    size = max(adjustment, 1 / adjustment)
    if size < SMALLEST_SPLIT - noise:
        return 1.0
    ratio = float(Fraction(size).limit_denominator(4))
    if abs(size / round(size) - 1) < WITH_A_DIVIDEND:
        ratio = round(size)
    elif abs(size / ratio - 1) > ROUND_SPLIT + noise:
        ratio = size if adjustment < 1 or size > 2 else 1.0
    return ratio if adjustment > 1 else 1 / ratio


def with_actions(
    column: Column, prices: pd.Series, splits: pd.Series, dividends: pd.Series
) -> pd.DataFrame:
    """By date: the `total` return's index, the close as `traded`, the `shares` that a first share
    has become, and the cash that it has been `paid`. `splits` and `dividends` are the user's.
    """
    dates = prices.index

    def beside(name: str) -> pd.Series:
        if name not in column.beside:
            return pd.Series(dtype=float)
        return column.beside[name].read(dates[0], dates[-1])["value"]

    total, raw = prices.copy(), beside("traded").where(lambda x: x > 0)
    traded = raw.reindex(dates).fillna(total * (raw / total).reindex(dates).ffill().bfill())
    traded = traded.fillna(total)
    noise = _rounding(total) / total + _rounding(traded) / traded + SINGLE_PRECISION
    noise = noise.rolling(2, min_periods=1).max()

    cash = _on(dates, beside("dividends"), dividends)
    has_both = (np.log(total / traded).diff().abs().between(noise, np.log(SMALLEST_SPLIT))).any()
    for day, amount in () if has_both else cash.items():
        before = dates < day
        # Some vendors adjust the close itself, which then leaves the exchange's ticks.
        adjusted = day not in dividends.index and not _rounding(
            raw.reindex(dates).fillna(prices)[before][-20:], FINEST_TICK
        )
        last = traded[before].iloc[-1]
        if adjusted and day in beside("dividends").index:
            traded[before] *= 1 + amount / last
        elif amount < last:
            total[before] *= 1 - amount / last

    ratios = _on(dates, beside("splits"), splits)
    for day, ratio in ratios.items():
        before = dates < day
        move, adjusted_move = (np.log(x[day] / x[before].iloc[-1]) for x in (traded, total))
        if day not in splits.index and abs(move - np.log(ratio)) < abs(move) / 2:
            ratios[day] = ratio = 1 / ratio  # written as old shares for each new one
        if abs(move) < abs(move + np.log(ratio)):
            traded[before] *= ratio
        if abs(adjusted_move) > abs(adjusted_move + np.log(ratio)):
            total[before] /= ratio

    adjustment = ((total / traded) / (total / traded).shift()).fillna(1.0)
    split = pd.Series(1.0, dates)
    for day in dates[(adjustment - 1).abs() > noise]:
        split[day] = _split_in(adjustment[day], noise[day])
    split.update(ratios)
    shares, fall = split.cumprod(), 1 - split / adjustment
    paid = ((traded * shares).shift() * fall).where(fall > noise, 0.0)
    paid.update((cash * shares).dropna()[lambda x: x.index.isin(dividends.index)])
    return pd.DataFrame({"total": total, "traded": traded, "shares": shares, "paid": paid.cumsum()})
