"""What the user holds, and has held, from their own word or their broker's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedging.core.errors import InputError
from hedging.data.blotter import Blotter
from hedging.desk.schedule import Schedule

BOOKING_DELAY = pd.Timedelta(days=7)  # of a split, by a broker


@dataclass(frozen=True)
class Holdings:
    """In units as they were on the first date of the contract's life."""

    past: np.ndarray  # [I, dates before today]
    now: np.ndarray  # [I]
    report: dict[str, Any]


def from_blotter(
    blotter: Blotter,
    schedule: Schedule,
    per_share: np.ndarray,
    kept: np.ndarray | None,
    end: pd.Timestamp | None,
) -> Holdings:
    """`per_share` [I] marks the instruments that split with their asset, and `kept` [I, dates] is
    zero where one is settled. Trades after the last close count, unless they are after `end`.
    """
    closes, days = schedule.closes, schedule.elapsed + 1
    size, life = len(closes.names), schedule.life[:days]
    shares = closes.shares / closes.shares.iloc[-days]
    for day, instrument in blotter.splits:
        near = shares.iloc[:, instrument % size][day - BOOKING_DELAY : day + BOOKING_DELAY]
        if near.nunique() < 2 and (end is None or day <= end):
            name = closes.names[instrument % size]
            raise InputError(
                f"{blotter.source} books a split of {name} on {day:%Y-%m-%d} that the "
                "prices do not "
                f"show; pass splits={name}:{day:%Y-%m-%d}:RATIO"
            )
    trades, left_out = np.zeros((len(per_share), days)), blotter.left_out.copy()
    fills = [fill for fill in blotter.fills if end is None or fill.day <= end]
    left_out["after end"] += len(blotter.fills) - len(fills)
    for day, instrument, quantity in fills:
        row = max(closes.dates.searchsorted(day, side="right") - 1, 0)
        split = shares.iloc[row, instrument % size] if per_share[instrument] else 1.0
        trades[instrument, max(life.searchsorted(day, side="right") - 1, 0)] += quantity / split
    for date in range(1, days):
        trades[:, date] += trades[:, date - 1] * (1 if kept is None else kept[:, date])
    report = {
        "source": blotter.source,
        "columns": blotter.columns,
        "fills": len(fills),
        "before_the_sale": sum(fill.day < life[0] for fill in fills)
        * (schedule.written is not None),
        "after_the_last_close": sum(fill.day > life[-1] for fill in fills),
        "left_out": dict(+left_out),
    }
    return Holdings(trades[:, :-1], trades[:, -1], report)
