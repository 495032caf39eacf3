"""Dates as people write them. One order of day, month and year must fit a whole column."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

Complain = Callable[[int | None, str], Exception]  # from a row and a cause

MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa mae",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
)
WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?")
CLOCK = re.compile(
    r"[t ,]+(\d{1,2}):\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?"
    r"\s*([a-z]{1,5})?\s*([+-]\d\d(:?\d\d)?)?$"
)
PARTS = re.compile(r"(\d{1,4}|[a-z]{3,10})[-/., 年]+(\d{1,2}|[a-z]{3,10})[-/., 月]+(\d{1,4})[.日]?")
COMPACT = re.compile(r"((?:19|20)\d\d)(0\d|1[012])([0-3]\d)|(\d\d?)([a-z]{3})(\d\d|\d{4})")
ORDERS = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}  # where year, month and day stand
EPOCH = re.compile(r"-?\d{1,19}(\.\d+)?([eE]\+?\d\d?)?")
SECONDS_A_DAY, LATEST_SECOND = 86400, 5e9
EXCEL_EPOCH = date(1899, 12, 30)


@lru_cache(maxsize=2**16)
def _parts(text: str) -> tuple[str, ...] | None:
    """The three pieces of a date, without its weekday and its time of day."""
    if len(text) > 60:
        return None
    text = "".join(
        c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c)
    )
    text = re.sub("[\u2010-\u2015\u2212]", "-", text).lstrip("'")
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", WEEKDAY.sub("", CLOCK.sub("", text))).strip()
    if found := COMPACT.fullmatch(text):
        return tuple(part for part in found.groups() if part)
    found = PARTS.fullmatch(text)
    return found.groups() if found else None


def _month(part: str) -> int:
    if part.isdigit():
        return int(part)
    return next(
        (n for n, names in enumerate(MONTHS, 1) if part.startswith(tuple(names.split()))), 0
    )


def _build(parts: tuple[str, ...], order: str) -> date | None:
    year, month, day = (parts[place] for place in ORDERS[order])
    if not (year.isdigit() and len(year) in (2, 4) and day.isdigit() and len(day) <= 2):
        return None
    number = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 60 else 1900)
    try:
        return date(number, _month(month), int(day)) if 1800 <= number <= 2200 else None
    except ValueError:
        return None


def looks_like_date(text: str) -> bool:
    parts = _parts(text)
    return parts is not None and any(_build(parts, order) for order in ORDERS)


def from_serial(text: str) -> date | None:
    """A spreadsheet's day number, or seconds or milliseconds since 1970."""
    if not re.fullmatch(r"\d{5,13}(\.\d+)?", text):
        return None
    number = float(text)
    if 20_000 < number < 80_000:
        return EXCEL_EPOCH + timedelta(int(number))
    seconds = number / 1000 if number > 1e11 else number
    return date(1970, 1, 1) + timedelta(seconds=seconds) if 1e8 < seconds < 5e9 else None


def epoch_stamps(texts: dict[int, str]) -> dict[int, str]:
    """Times since 1970 written out in UTC, if the cells by row hold such. The unit is the one in
    which they lie whole days apart.
    """
    numbers = {row: float(x) for row, x in texts.items() if EPOCH.fullmatch(x)}
    distinct = np.unique(list(numbers.values()))
    if len(distinct) < 3 or 2 * len(numbers) < len(texts):
        return {}
    for unit in (1, 1e3, 1e6, 1e9):
        days = np.diff(distinct) / (unit * SECONDS_A_DAY)
        whole = (days > 0.8) & (days < 35) & (np.abs(days - days.round()) < 0.05)
        if whole.mean() >= 0.8 and np.abs(distinct).max() / unit < LATEST_SECOND:
            start = datetime(1970, 1, 1)
            return {
                row: f"{start + timedelta(seconds=x // unit):%Y-%m-%d %H:%M:%S}"
                for row, x in numbers.items()
            }
    return {}


def time_of_day(text: str) -> float | None:
    """In hours, if the cell has one."""
    clock = CLOCK.search(text.lower())
    if clock is None:
        if from_serial(text) is None or looks_like_date(text):
            return None
        number = float(text)
        days = number if number < 1e5 else number / (1000 if number > 1e11 else 1) / SECONDS_A_DAY
        return 24 * (days % 1)
    hour = int(clock[1]) % 12 + 12 * clock[4].startswith("p") if clock[4] else int(clock[1])
    minutes = int(text[clock.end(1) + 1 : clock.end(1) + 3])
    return hour + minutes / 60 + float((clock[2] or ":0")[1:].replace(",", ".")) / 3600


def _is_evening(text: str) -> bool:
    return CLOCK.search(text.lower()) is not None and (time_of_day(text) or 0) >= 10


def _read(text: str, order: str) -> date | None:
    parts = _parts(text)
    if parts is None:
        return from_serial(text)
    if len(parts[0]) == 4 and parts[0].isdigit():
        return _build(parts, "ymd")
    if parts[0].isalpha():
        return _build(parts, "mdy")
    if parts[1].isalpha() and order == "mdy":
        return _build(parts, "dmy")
    return _build(parts, order)


def parse_dates(
    texts: dict[int, str], dayfirst: bool | None, complain: Complain
) -> pd.DatetimeIndex:
    """A timestamp counts for the day written in it, whatever its zone."""
    orders = list(ORDERS) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    distinct = set(texts.values())
    readings = {order: {text: _read(text, order) for text in distinct} for order in orders}
    fits = {order: days for order, days in readings.items() if all(days.values())}
    if not fits:
        best = max(readings.values(), key=lambda days: sum(map(bool, days.values())))
        row, text = next((row, text) for row, text in texts.items() if not best[text])
        raise complain(row, f"{text!r} is not a date, or not written as the other dates are")
    if "dmy" in fits and "mdy" in fits and fits["dmy"] != fits["mdy"]:
        row, text = next((r, t) for r, t in texts.items() if fits["dmy"][t] != fits["mdy"][t])
        cause = f"day and month cannot be told apart in {text!r}"
        raise complain(row, f"{cause}; pass dayfirst=true or dayfirst=false")
    # With two-digit years the wrong reading scatters the days over decades.
    chosen = min(
        fits.values(), key=lambda days: np.ptp([day.toordinal() for day in days.values() if day])
    )
    index = pd.DatetimeIndex([chosen[text] for text in texts.values()]).as_unit("s")
    # A day that opens the evening before, or at midnight east of Greenwich, is stamped from Sunday
    # to Thursday.
    evenings = {text: _is_evening(text) for text in distinct}
    evening = np.array([evenings[text] for text in texts.values()])
    weekdays = set(index.day_of_week[evening])
    if 6 in weekdays and not weekdays & {4, 5}:
        return index + pd.to_timedelta(evening.astype(int), "D").as_unit("s")
    return index
