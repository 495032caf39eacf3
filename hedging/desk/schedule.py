"""A contract's dates, as sessions of its exchange."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedging.core.errors import InputError, require, require_between
from hedging.core.limits import MAX_DAYS
from hedging.data import sessions
from hedging.data.checks import split_like
from hedging.data.closes import Closes
from hedging.data.sessions import DAY, Calendar
from hedging.desk.term_sheet import TermSheet, date

MOST_STRAY_CLOSES = 0.01  # of a file's last two years, on days on which its exchange was closed


@dataclass(frozen=True)
class Schedule:
    calendar: Calendar
    closes: Closes  # one row for each session, up to today
    ahead: pd.DatetimeIndex  # the sessions after today, up to expiry
    written: int | None  # the row on which the contract was sold

    @property
    def days_left(self) -> int:
        return len(self.ahead)

    @property
    def elapsed(self) -> int:
        return 0 if self.written is None else len(self.closes) - 1 - self.written

    @property
    def life(self) -> pd.DatetimeIndex:
        """From the sale, or else from today, to expiry."""
        return self.closes.dates[-1 - self.elapsed :].append(self.ahead)

    def lasting(self, days: int) -> "Schedule":
        """With the sale so many sessions before expiry."""
        written = len(self.closes) - 1 - (days - self.days_left)
        if written < 0:
            raise InputError(
                f"too little history: {len(self.closes)} rows have prices, "
                f"and {days - self.days_left + 1} are needed"
            )
        return replace(self, written=written)

    def days_to(self, key: str, day: pd.Timestamp) -> int:
        """Sessions from the sale."""
        life = self.life
        rule = f"must be a session after {life[0]:%Y-%m-%d} and up to {life[-1]:%Y-%m-%d}"
        require(day in life[1:], key, f"{rule} ({self.calendar})", f"{day:%Y-%m-%d}")
        return int(life.get_loc(day))


def _on_sessions(closes: Closes, calendar: Calendar) -> Closes:
    dates = closes.common.dates
    if calendar.exchange is None:
        return closes.common
    open_days = calendar.sessions(dates[0], dates[-1])
    moved = dates[closes.common.traded.diff().fillna(0).ne(0).any(axis=1)]
    stray = moved[moved > dates[-1] - sessions.RECENT].difference(open_days)
    if len(stray):
        cause = (
            f"{calendar} was closed on {len(stray)} days with a price, last on {stray[-1]:%Y-%m-%d}"
        )
        if len(stray) > 1 + MOST_STRAY_CLOSES * min(len(dates), 504) / 2 or stray[-1] == dates[-1]:
            raise InputError(f"exchange does not fit these prices: {cause}")
        warnings.warn(f"{cause}; those are no fixings", stacklevel=2)
    return closes.on(open_days[open_days >= dates[0]])


def _ahead(sheet: TermSheet, calendar: Calendar, today: pd.Timestamp) -> pd.DatetimeIndex:
    if sheet.expires_on is None:
        assert sheet.days_left is not None
        require_between("days_left", sheet.days_left, 1, MAX_DAYS)
        return calendar.sessions(today + DAY, today + (3 * sheet.days_left + 30) * DAY)[
            : sheet.days_left
        ]
    expiry = date("expires_on", sheet.expires_on)
    require(
        expiry.year < today.year + 12, "expires_on", "must be within ten years", sheet.expires_on
    )
    ahead = calendar.sessions(today + DAY, expiry)
    rule = (
        f"must leave a session after the last close, {today:%Y-%m-%d} (end= picks an earlier one)"
    )
    require(len(ahead), "expires_on", rule, sheet.expires_on)
    if ahead[-1] != expiry:
        cause = f"{expiry:%Y-%m-%d} is no session, so the last fixing is on {ahead[-1]:%Y-%m-%d}"
        warnings.warn(cause, stacklevel=2)
    if calendar.exchange and not calendar.knows(expiry):
        cause = (
            f"the holidays of {calendar} are not known up to {expiry:%Y-%m-%d}: weekdays stand in"
        )
        warnings.warn(cause, stacklevel=2)
    if sheet.days_left not in (None, len(ahead)):
        raise InputError(
            f"days_left is {sheet.days_left}, but expires_on leaves {len(ahead)} sessions "
            f"({calendar}); give one of the two, or another exchange="
        )
    return ahead


def schedule_of(sheet: TermSheet, closes: Closes) -> Schedule:
    calendar = sessions.named(sheet.exchange) if sheet.exchange else closes.calendar
    closes, written = _on_sessions(closes, calendar), None
    dates = closes.dates
    if sheet.written_on is not None:
        day = date("written_on", sheet.written_on)
        rule = f"must lie within the prices, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
        require(dates[0] <= day <= dates[-1], "written_on", rule, sheet.written_on)
        written = int(dates.searchsorted(day, side="right")) - 1
    return Schedule(calendar, closes, _ahead(sheet, calendar, dates[-1]), written)


def without_unexplained_splits(schedule: Schedule, declared: dict[str, pd.Series]) -> Schedule:
    """A jump like a split would change the contract, so the user must say what it was. Before the
    sale it is only kept from the volatility.
    """
    closes, sold = schedule.closes, schedule.life[0]
    total, shares = closes.total.copy(), closes.shares.copy()
    for name in closes.names:
        for day in split_like(total[name]).difference(declared[name].index):
            before = closes.dates < day
            ratio = total[name][before].iloc[-1] / total[name][day]
            if day > sold:
                item = f"{name}:{day:%Y-%m-%d}"
                raise InputError(
                    f"{name} jumps on {day:%Y-%m-%d} as if each share had become {ratio:.3g}; pass "
                    f"splits={item}:RATIO, with a ratio of 1 if the move was real"
                )
            total.loc[before, name] /= ratio
            shares.loc[before, name] /= ratio
    return replace(schedule, closes=replace(closes, total=total, shares=shares))


def actions(schedule: Schedule) -> list[dict[str, object]]:
    """The splits and the dividends since the sale."""
    closes, found = schedule.closes[-1 - schedule.elapsed :], []
    ratios, cash = closes.shares / closes.shares.shift(), closes.paid.diff() / closes.shares
    for kind, table, none in (("split", ratios, 1.0), ("dividend", cash, 0.0)):
        for row, place in np.argwhere((table - none).abs().to_numpy() > 1e-9):
            day, name = f"{closes.dates[row]:%Y-%m-%d}", closes.names[place]
            found.append({"date": day, "asset": name, kind: float(table.iloc[row, place])})
    return sorted(found, key=lambda action: str(action["date"]))
