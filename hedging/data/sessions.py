"""The days on which an exchange trades, and which exchange a file's holidays point to."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from hedging.core.errors import InputError

# Tried first. Exchanges that share their holidays go by the first of their codes.
LARGEST = ("XNYS", "XLON", "XETR", "XPAR", "XTKS", "XHKG", "XSHG", "XTSE", "XSWX", "XASX", "XBOM")
RECENT = pd.DateOffset(years=2)
LONG_BREAK = 3  # closed days in a row that may be a suspension, and so tell no exchange
DAY = pd.Timedelta(days=1)
WEEK = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@lru_cache(maxsize=256)
def _known(code: str, first_year: int, last_year: int) -> tuple[pd.DatetimeIndex, pd.Interval]:
    """An exchange's sessions in those years, and the span for which it has published them."""
    import exchange_calendars  # slow to import

    start, end = pd.Timestamp(first_year, 1, 1), pd.Timestamp(last_year, 12, 31)
    try:
        calendar = exchange_calendars.get_calendar(code, start=start, end=end)
    except ValueError:
        kind = type(exchange_calendars.get_calendar(code))
        start, end = max(start, kind.bound_min() or start), min(end, kind.bound_max() or end)
        if start >= end:
            return pd.DatetimeIndex([]).as_unit("s"), pd.Interval(start, start, "neither")
        calendar = exchange_calendars.get_calendar(code, start=start, end=end)
    return calendar.sessions.as_unit("s"), pd.Interval(start, end, "both")


@dataclass(frozen=True)
class Calendar:
    exchange: str | None  # None if no holiday is known
    weekdays: tuple[int, ...] = (0, 1, 2, 3, 4)  # that are open, wherever no exchange tells

    def __str__(self) -> str:
        days = ", ".join(WEEK[day] for day in self.weekdays)
        return self.exchange or f"no exchange's calendar: every {days} is taken to be a session"

    def sessions(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """From `first` to `last`, both included."""
        days = pd.date_range(first, last).as_unit("s")
        is_open = days.day_of_week.isin(self.weekdays)
        if self.exchange and len(days):
            known, span = _known(self.exchange, first.year, last.year)
            is_open = np.where(
                (days >= span.left) & (days <= span.right), days.isin(known), is_open
            )
        return days[is_open]

    def knows(self, day: pd.Timestamp) -> bool:
        """Whether that day's holidays are published."""
        return self.exchange is not None and day in _known(self.exchange, day.year, day.year)[1]


def named(code: str) -> Calendar:
    import exchange_calendars

    try:
        return Calendar(exchange_calendars.resolve_alias(code.upper()))
    except exchange_calendars.errors.InvalidCalendarName:
        codes = ", ".join(exchange_calendars.get_calendar_names(include_aliases=False))
        raise InputError(f"exchange must be one of {codes}, but is {code!r}") from None


def recognized(dates: pd.DatetimeIndex, moved: pd.DatetimeIndex) -> Calendar:
    """From a file's `dates`, and those among them on which a price `moved`."""
    first, last = max(dates[0], dates[-1] - RECENT), dates[-1]
    moved = moved[moved >= first]
    usual = np.flatnonzero(np.bincount(moved.day_of_week, minlength=7) > len(moved) / 14)
    plain = Calendar(None, tuple(usual.tolist())) if len(moved) > 14 else Calendar(None)
    days = plain.sessions(first, last)
    quiet = pd.Series(~days.isin(moved), days)
    breaks = quiet.groupby((~quiet).cumsum()).transform("sum")
    absent = days[quiet & (breaks < LONG_BREAK) & ~days.isin(dates)]
    if len(plain.weekdays) == 7 or not quiet.any():
        return plain

    import exchange_calendars

    others = set(exchange_calendars.get_calendar_names(include_aliases=False)) - set(LARGEST)
    best, most = plain, 0
    for code in (*LARGEST, *sorted(others)):
        with warnings.catch_warnings(action="ignore"):
            sessions = Calendar(code, plain.weekdays).sessions(first, last)
        holidays, unexplained = days.difference(sessions), absent.intersection(sessions)
        if moved.difference(sessions).empty and len(holidays) > max(most, len(unexplained)):
            best, most = Calendar(code, plain.weekdays), len(holidays)
            # A file that repeats its closes on holidays shows them only as quiet days.
            if len(unexplained) <= 1 and (
                len(absent) or 2 * most > (quiet & (breaks < LONG_BREAK)).sum()
            ):
                break
    return best
