"""From quotes as they come to implied volatilities by forward moneyness."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hedging.core.errors import InputError

YEAR = 365.0
STALE_DAYS = 4  # since an option last traded: its bid and ask may then be as old
NEAR_STRIKES, FEWEST_PAIRS = 16, 2  # for parity
RATES = (-0.02, 0.2)  # annual: what parity may say
SHORTEST_FOR_A_RATE, SHORTEST_FOR_A_SPOT = 0.05, 0.015  # years
LOWEST, HIGHEST, BISECTIONS = 0.01, 4.0, 32  # volatilities
LEAST_VALUE = 5e-5  # of the forward
PERCENT = 4.0  # a median volatility or moneyness above this is in percent


@dataclass(frozen=True)
class Chains:
    table: pd.DataFrame  # date, years, moneyness = log(forward / strike), volatility
    spots: pd.Series  # by date: the file's, the user's, or else the forwards'
    rate: float | None  # annual, from parity
    dividend_yield: float | None
    left_out: dict[str, int]  # quotes, by reason


def _usable(table: pd.DataFrame, left_out: Counter[str]) -> pd.DataFrame:
    """With a `value`: the middle of the bid and the ask where the file has those."""
    two_sided, priced = table[["bid", "ask"]].notna().any().all(), table["price"].notna().any()
    value = (table["bid"] + table["ask"]) / 2 if two_sided else table["price"]
    least = table["bid"] if two_sided else value if priced else table["volatility"]
    faults = {
        "expired": ~(table["years"] > 0),
        "without a strike": ~(table["strike"].fillna(table["moneyness"]) > 0),
        "crossed": (table["bid"] > table["ask"]) & (table["ask"] > 0),
        "worthless": ~(least > 0) | (table["ask"] == 0) | (two_sided & table["ask"].isna()),
        "stale": (table["date"] - table["last_trade"]).dt.days > STALE_DAYS,
    }
    keep = pd.Series(True, table.index)
    for reason, faulty in faults.items():
        left_out[reason] += int((faulty & keep).sum())
        keep &= ~faulty
    return table.assign(value=value)[keep]


def _parity(table: pd.DataFrame) -> pd.DataFrame:
    """The `forward` and the `rate` by date and years, from call − put = discount · (forward −
    strike).
    """
    sides = table.groupby(["date", "years", "strike", "side"])["value"].median().unstack()
    if not {1, -1} <= set(sides.columns):
        return pd.DataFrame(
            {"forward": [], "rate": []},
            pd.MultiIndex.from_arrays([[], []], names=["date", "years"]),
        )
    pairs = (sides[1] - sides[-1]).dropna().rename("gap").reset_index()
    keys = ["date", "years"]
    pairs["rank"] = pairs.assign(size=pairs["gap"].abs()).groupby(keys)["size"].rank(method="first")
    # Far strikes tell the discount, and near ones the forward.
    wide = pairs[pairs.groupby(keys)["gap"].transform("size") >= FEWEST_PAIRS].copy()
    strike, gap = (wide[x] - wide.groupby(keys)[x].transform("median") for x in ("strike", "gap"))
    wide["discount"] = (-gap / strike).where(
        strike.abs() >= strike.abs().groupby([wide[x] for x in keys]).transform("median")
    )
    discounts = wide.groupby(keys)["discount"].median().clip(1e-3).reset_index()
    discounts["rate"] = -np.log(discounts["discount"]) / discounts["years"]
    rates = (
        discounts[discounts["years"] > SHORTEST_FOR_A_RATE]
        .groupby("date")["rate"]
        .median()
        .clip(*RATES)
    )
    near = pairs[
        pairs["rank"] <= (pairs.groupby(keys)["gap"].transform("size") / 3).clip(3, NEAR_STRIKES)
    ]
    near = near.assign(rate=near["date"].map(rates).astype(float))
    near["forward"] = near["strike"] + near["gap"] * np.exp(near["rate"].fillna(0) * near["years"])
    return near.groupby(keys)[["forward", "rate"]].median()


def _spots_from(forwards: pd.DataFrame) -> pd.Series:
    """Each day's return is that of the nearest forward, so that no roll counts as a move."""
    table = forwards.reset_index().query("years > @SHORTEST_FOR_A_SPOT")
    expiry = table["date"] + pd.to_timedelta((YEAR * table["years"]).round(), "D")
    rate = table.groupby("date")["rate"].first().fillna(0).expanding().mean()
    wide = table.assign(expiry=expiry).pivot_table("forward", "date", "expiry")
    carry = rate * rate.index.to_series().diff().dt.days / YEAR
    moves = np.log(wide).diff().bfill(axis=1).iloc[:, 0] + carry
    front = table.groupby("date").first()
    level = front["forward"] * np.exp(-rate * front["years"])
    path = np.exp(moves.fillna(np.log(level).diff()).fillna(0).cumsum())
    return path * level.iloc[-1] / path.iloc[-1]


def _implied(moneyness: np.ndarray, years: np.ndarray, value: np.ndarray) -> np.ndarray:
    """From the time value over the forward."""
    strike, low, width = np.exp(-moneyness), np.full_like(value, LOWEST), HIGHEST - LOWEST
    smaller, larger = np.minimum(strike, 1), np.maximum(strike, 1)
    for _ in range(BISECTIONS):
        width /= 2
        deviation = (low + width) * np.sqrt(years)
        d1 = deviation / 2 - np.abs(moneyness) / deviation
        low += width * (smaller * special.ndtr(d1) - larger * special.ndtr(d1 - deviation) < value)
    return low


def chains(
    table: pd.DataFrame,
    source: str,
    day: pd.Timestamp | None,
    closes: pd.Series | None,
    carry: float,
) -> Chains:
    """`day` is that of quotes without a date. Without parity, forwards grow by `carry` a year."""
    if table["date"].isna().all() != (day is not None):
        if day is not None:
            raise InputError(f"quote_date must be left out: {source} has dates of its own")
        last = table["last_trade"].max()
        hint = "2024-03-27" if pd.isna(last) else f"{last:%Y-%m-%d}, the day of its last trade"
        raise InputError(
            f"{source} does not say on which day it was quoted; pass it, as in quote_date={hint}"
        )
    table, left_out = table.assign(date=day) if day else table, Counter[str]()
    table = table.assign(
        years=(table["expiry"] - table["date"]).dt.days.fillna(table["days"]) / YEAR
    )
    table = _usable(table, left_out)
    forwards = _parity(table)
    spots = table.groupby("date")["spot"].median().dropna() if closes is None else closes
    if spots.empty and forwards.empty and table["strike"].notna().any():
        raise InputError(
            f"{source} has no spot, and no calls and puts to tell the forward; pass the "
            "closes in prices="
        )
    if table.empty:
        raise InputError(f"{source} has no quote that can be used: {dict(+left_out)}")
    known_spot = not spots.empty
    spots = spots if known_spot or forwards.empty else _spots_from(forwards)
    parity = forwards.reindex(pd.MultiIndex.from_frame(table[["date", "years"]])).set_axis(
        table.index
    )
    spot = table["date"].map(spots).astype(float)
    relative = table["moneyness"] / (100 if table["moneyness"].median() > PERCENT else 1)
    strike = table["strike"].fillna(relative * spot.fillna(1))
    plain = spot.where(table["strike"].notna(), spot.fillna(1)) * np.exp(carry * table["years"])
    # Where the file has parity, an expiry without it would only blur the surface.
    forward = table["forward"].fillna(parity["forward"] if len(forwards) else plain)
    if closes is not None and abs(np.log(forward / spot).median()) > 0.2:
        raise InputError(
            f"{source} is not of the asset in prices: its forwards are "
            f"{(forward / spot).median():.3g} times the closes"
        )
    moneyness, volatility = np.log(forward / strike), table["volatility"]
    volatility = volatility / (100 if volatility.median() > PERCENT else 1)
    wanted = moneyness.notna()
    left_out["without a forward"] += int((~wanted).sum())
    if table["value"].notna().any():
        value = table["value"] * np.exp(parity["rate"].fillna(carry) * table["years"]) / forward
        value = value - (table["side"] * (1 - strike / forward)).clip(lower=0)
        volatility = pd.Series(
            _implied(*(x.fillna(1).to_numpy() for x in (moneyness, table["years"], value))),
            table.index,
        )
        if table["side"].nunique() > 1:  # the option in the money says the same, with more noise
            wanted &= table["side"] * moneyness <= 0
        volatility = volatility.where(value > LEAST_VALUE)
    valid = volatility.between(1.01 * LOWEST, 0.99 * HIGHEST)
    left_out["worthless"] += int((wanted & ~valid).sum())
    found = table[["date", "years"]].assign(moneyness=moneyness, volatility=volatility)[
        wanted & valid
    ]
    if found.empty:
        raise InputError(
            f"{source} has no quote that can be used: {dict(+left_out)}; do its dates meet "
            "those of the prices?"
        )
    rate = (
        None
        if parity["rate"].isna().all()
        else float(forwards["rate"].groupby("date").first().mean())
    )
    growth = (np.log(forward / spot) / table["years"])[table["years"] > SHORTEST_FOR_A_RATE]
    dividend_yield = (
        rate - float(growth.median())
        if rate is not None and known_spot and growth.notna().any()
        else None
    )
    return Chains(found, spots, rate, dividend_yield, dict(+left_out))
