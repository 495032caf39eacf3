"""Risk-free rates, from a file or a constant, as daily continuously compounded ones."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from hedging.core.errors import InputError
from hedging.core.units import DAYS_PER_YEAR
from hedging.data.cells import Hints, read_cells
from hedging.data.column import Column
from hedging.data.headers import fold, key
from hedging.data.layouts import columns

UNITS = {
    "percent": "percent a year",
    "annual": "a fraction a year",
    "daily": "a daily rate",
    "daily_percent": "percent a day",
}
ASK = "pass rate_unit=percent, rate_unit=annual, rate_unit=daily or rate_unit=daily_percent"
IN_PERCENT = re.compile(
    r"%|percent|pct|^(dtb|dgs|tb\d|dff|sofr|effr|fedfunds|\^?irx)", re.IGNORECASE
)
RISK_FREE = re.compile(
    r"^(rf|risk.?free.*|dtb3|tb3ms|\^?irx)$|(?<![\d.,])(0?3[ _-]?m(o|\b|th|es|ie|å)|13[ _-]?w)"
)
LARGEST_DAILY = 0.001  # 25% a year
STALE_DAYS = 45


def to_daily(values: np.ndarray, unit: str, year: float) -> np.ndarray:
    if unit == "daily":
        return values
    if unit == "daily_percent":
        return np.log1p(np.maximum(values / 100, -0.99))
    return np.log1p(np.maximum(values / (100 if unit == "percent" else 1), -0.99)) / year


def _unit(values: np.ndarray, labels: list[str]) -> str | None:
    """Told from the labels or the size of the values; None if several units are plausible."""
    largest = np.abs(values).max()
    if any(map(IN_PERCENT.search, labels)) or largest > 0.3:
        return "percent"
    # An annual rate this low would be quoted in whole tenths of a basis point.
    quoted = np.allclose(values * 1e5, np.round(values * 1e5), rtol=0, atol=1e-6)
    if largest == 0 or (largest <= LARGEST_DAILY and (not quoted or "daily" in labels[0].lower())):
        return "daily"
    return None


def constant_rate(rate: float, unit: str | None, year: float = DAYS_PER_YEAR) -> float:
    if unit is None and abs(rate) > LARGEST_DAILY:
        raise InputError(f"rate is {rate:g}, too large for a daily rate; {ASK}")
    return float(to_daily(np.array(rate), unit or "daily", year))


def _rate_column(found: list[Column], wanted: str | None, source: str) -> Column:
    """Of a yield curve the three-month rate is meant, and of a factor file the risk-free one."""
    if wanted is not None:
        chosen = [column for column in found if fold(column.name) == fold(wanted)]
    else:
        chosen = found if len(found) == 1 else [c for c in found if RISK_FREE.search(fold(c.name))]
    if len(chosen) != 1:
        names = ", ".join(repr(column.name) for column in found)
        raise InputError(f"{source}: choose the column of rates among {names} with rate_column=")
    return chosen[0]


def read_rates(
    path: Path,
    dates: pd.DatetimeIndex,
    unit: str | None,
    hints: Hints,
    column: str | None = None,
    year: float = DAYS_PER_YEAR,
) -> np.ndarray:
    """The rate on each date. A missing day takes the last rate before it."""
    tables = read_cells(path, hints)
    cells, found = tables[0], [c for table in tables for c in columns(table, hints)]
    chosen = _rate_column(found, column, str(path))
    table = chosen.read()
    if table.empty:
        raise cells.error(None, f"{chosen.name!r} holds no rates")
    market = next((c.read()["value"] for c in found if key(c.name) == "mktrf"), None)
    if unit is None and market is not None:  # a factor file holds each day's return
        unit = "daily_percent" if market.std() > 0.1 else "daily"
    labels = [chosen.name, chosen.texts[table["row"].iloc[0]]]
    unit = unit or _unit(table["value"].to_numpy(), labels)
    if unit is None:
        row = table["row"].iloc[table["value"].abs().argmax()]
        raise cells.error(row, f"the unit of the rate {chosen.texts[row]} is unclear; {ASK}")
    daily = to_daily(table["value"].to_numpy(), unit, year)
    for place in np.flatnonzero(np.abs(daily) > 5 * LARGEST_DAILY)[:1]:
        raise cells.error(
            table["row"].iloc[place],
            f"{table['value'].iloc[place]:g} is too large for {UNITS[unit]}; {ASK}",
        )
    place = (table.index.searchsorted(dates, side="right") - 1).clip(min=0)
    age = (dates - table.index[place]).days
    for gap in np.flatnonzero((age < -7) | (age > STALE_DAYS))[:1]:
        raise cells.error(
            None,
            f"it has no rate near {dates[gap]:%Y-%m-%d}; narrow the prices with start= or end=",
        )
    if unit != "daily":
        warnings.warn(
            f"the rates under {chosen.name!r} in {path} were read as {UNITS[unit]}", stacklevel=2
        )
    return np.asarray(daily[place])
