"""Daily closing prices from a user's files, checked and aligned."""

import glob
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hedging.calibration.cells import Hints, from_frame, read_cells
from hedging.calibration.checks import check_common_days, check_series
from hedging.calibration.layouts import Column, columns
from hedging.errors import InputError, require
from hedging.limits import MAX_ASSETS

SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq"}


@dataclass(frozen=True)
class Selection:
    """The keys that say which prices to read."""

    prices: str | None
    assets: str | None
    start: str | None
    end: str | None

    def span(self) -> tuple[pd.Timestamp | None, pd.Timestamp | None]:
        """`end=2020` means all of 2020."""
        first, last = _period("start", self.start), _period("end", self.end)
        if first and last:
            require(
                first.start_time < last.end_time,
                "start",
                f"must come before end ({self.end})",
                self.start,
            )
        return first and first.start_time, last and last.end_time.floor("s")


def _period(key: str, text: str | None) -> pd.Period | None:
    try:
        if text is not None and not text[:4].isdigit():
            raise ValueError
        return None if text is None else pd.Period(text)
    except ValueError:
        raise InputError(f"{key} must be a date such as 2020-01-31, but is {text!r}") from None


def listed(text: str) -> list[str]:
    """The items of `a,b` or `[a,b]`."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return [item.strip().strip("'\"") for item in inner.split(",") if item.strip()]


def files(pattern: str) -> list[Path]:
    """A file, a folder of files, a wildcard, or a list of those."""
    path = Path(pattern).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [
            p for p in path.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] not in ".~"
        ]
    elif (items := listed(pattern)) != [pattern]:
        found = [file for item in items for file in files(item)]
        if found:
            return found
    else:
        found = [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207 (the pattern may be absolute)
    if not found:
        raise InputError(f"{pattern}: there is no such price file")
    return sorted(found)


def bundled() -> list[Column]:
    """The S&P 500 and the NASDAQ from 1999 to 2018, which arch ships."""
    from arch.data import nasdaq, sp500

    frame = pd.DataFrame({"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})
    return columns(from_frame("arch's bundled prices", frame), Hints())


def available(selection: Selection, hints: Hints) -> list[Column]:
    if selection.prices is None:
        return bundled()
    return [c for path in files(selection.prices) for c in columns(read_cells(path, hints), hints)]


def pick(found: Sequence[Column], names: Sequence[str] | None) -> list[Column]:
    """The named columns in that order, in any letter case; all of them without names."""
    sources = ", ".join(dict.fromkeys(column.cells.source for column in found))
    if not found:
        raise InputError("the price file has no column of numbers beside its dates")
    chosen: list[Column] = []
    for name in names or [column.name for column in found]:
        matches = [column for column in found if column.name.casefold() == name.casefold()]
        if not matches:
            there = ", ".join(column.name for column in found[:30])
            raise InputError(
                f"{sources}: there is no asset {name!r}, only {there}; name the columns to "
                "use with assets="
            )
        if len(matches) > 1 or any(matches[0] is other for other in chosen):
            raise InputError(f"{sources}: the asset {name!r} appears twice")
        chosen.append(matches[0])
    if len(chosen) > MAX_ASSETS:
        raise InputError(
            f"{sources}: {len(chosen)} assets are more than the limit of {MAX_ASSETS}; choose "
            "with assets="
        )
    return chosen


def align(chosen: Sequence[Column], selection: Selection, least: int) -> pd.DataFrame:
    """Prices by date and asset, on the days that all assets have. `least` rows are needed."""
    tables = [column.read(*selection.span()) for column in chosen]
    for column, table in zip(chosen, tables, strict=True):
        check_series(column, table)
    union = pd.concat(
        [table["value"] for table in tables], axis=1, keys=[c.name for c in chosen], sort=True
    )
    prices, sources = union.dropna(), ", ".join(dict.fromkeys(c.cells.source for c in chosen))
    if len(prices) < least:
        fewest = (
            f"; {union.count().idxmin()!r} has {union.count().min()}"
            if len(prices) < len(union)
            else ""
        )
        raise InputError(
            f"{sources}: too little history: {len(prices)} rows have a price for every asset, "
            f"and {least} are needed{fewest}"
        )
    if dropped := len(union) - len(prices):
        lacking = ", ".join(
            f"{name} {count}" for name, count in union.isna().sum().items() if count
        )
        warnings.warn(
            f"{dropped} of {len(union)} rows were dropped because an asset has no price in "
            f"them ({lacking})",
            stacklevel=2,
        )
    check_common_days(prices, sources)
    return prices


def read_prices(
    selection: Selection, hints: Hints, least: int, names: Sequence[str] | None = None
) -> pd.DataFrame:
    """`names` are the assets to look for unless the selection names its own."""
    found = available(selection, hints)
    if selection.assets is not None:
        wanted = listed(selection.assets)
        if names is not None:
            require(
                len(wanted) == len(names),
                "assets",
                f"must name {len(names)} columns, for {', '.join(names)}",
                wanted,
            )
        names = wanted
    elif names is not None and len(names) == len(found) == 1:
        if names[0].casefold() != found[0].name.casefold():
            warnings.warn(
                f"the prices of {found[0].name!r} are taken for the run's asset {names[0]!r}",
                stacklevel=2,
            )
        names = None
    return align(pick(found, names), selection, least)
