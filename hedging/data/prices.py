"""Daily closing prices from a user's files, checked and aligned."""

import glob
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hedging.core.console import printable, say
from hedging.core.errors import InputError, require
from hedging.core.limits import MAX_ASSETS
from hedging.core.text import listed
from hedging.data.actions import declared, with_actions
from hedging.data.cells import Hints, from_frame, read_cells
from hedging.data.checks import check_common_days, check_series, frozen, without_zeros
from hedging.data.closes import Closes
from hedging.data.column import Column
from hedging.data.headers import fold
from hedging.data.layouts import columns
from hedging.data.sessions import recognized

SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq", ".xls", ".json", ".jsonl"}
SUFFIXES |= {".zip", ".gz", ".bz2", ".xz", ".zst", ".tar", ".tgz"}
NAMES_SHOWN = 12


@dataclass(frozen=True)
class Selection:
    """The keys that say which prices to read."""

    prices: Any  # a file, a folder, a wildcard, a list of those as text, or a DataFrame
    assets: str | None
    start: str | None
    end: str | None
    splits: str | None = None  # that the file does not show
    dividends: str | None = None
    quotes: Any = None  # of options: files or a DataFrame
    quote_date: str | None = None

    def __post_init__(self) -> None:
        valid = self.quotes is not None or self.quote_date is None
        require(valid, "quote_date", "must be left out without quotes", self.quote_date)

    @property
    def label(self) -> str:
        source = self.prices if self.quotes is None else self.quotes
        return "frame" if isinstance(source, pd.DataFrame) else Path(source or "indices").stem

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
    if isinstance(selection.prices, pd.DataFrame):
        return columns(from_frame("the DataFrame", selection.prices), hints)
    tables = (cells for path in files(str(selection.prices)) for cells in read_cells(path, hints))
    return [column for cells in tables for column in columns(cells, hints)]


def _assets_among(found: Sequence[Column]) -> Sequence[Column]:
    """If every column is in doubt all are kept, so that the checks can say what is wrong."""
    assets = [column for column in found if column.doubt is None]
    if assets and (others := [column for column in found if column.doubt]):
        what = ", ".join(f"{column.name!r} ({column.doubt})" for column in others[:NAMES_SHOWN])
        cause = f"left out as no asset's prices: {what}; to use such a column, name it in assets="
        warnings.warn(f"{others[0].cells.source}: {cause}", stacklevel=2)
    return assets or found


def _say_what_was_read(chosen: Sequence[Column], prices: pd.DataFrame) -> None:
    def described(column: Column) -> str:
        notes = [f"column {column.origin!r}".replace("column 'column ", "column '")] * (
            column.origin != column.name
        )
        if (traded := column.beside.get("traded")) and traded.origin != column.origin:
            notes.append(f"as traded in {traded.origin!r}")
        notes += [column.remark] * bool(column.remark)
        return column.name + (f" ({', '.join(notes)})" if notes else "")

    more = f" and {len(chosen) - NAMES_SHOWN} more" * (len(chosen) > NAMES_SHOWN)
    sources = list(dict.fromkeys(column.cells.source for column in chosen))
    where = sources[0] if len(sources) == 1 else f"{len(sources)} files"
    span = f"{len(prices):,} days, {prices.index[0]:%Y-%m-%d} to {prices.index[-1]:%Y-%m-%d}"
    say(
        printable(
            f"read {', '.join(map(described, chosen[:NAMES_SHOWN]))}{more} from {where}: {span}"
        )
    )


def pick(found: Sequence[Column], names: Sequence[str] | None) -> list[Column]:
    """The named columns in that order, in any letter case; all of them without names."""
    sources = ", ".join(dict.fromkeys(column.cells.source for column in found))
    if not found:
        raise InputError("the price file has no column of numbers beside its dates")
    if not names:
        found = _assets_among(found)
    chosen: list[Column] = []
    for name in names or [column.name for column in found]:
        matches = [column for column in found if fold(column.name) == fold(name)]
        if not matches:
            there = ", ".join(column.name for column in found[:30])
            raise InputError(
                f"{sources}: there is no asset {name!r}, only {there}; name the columns to "
                "use with assets="
            )
        if len(matches) > 1 or any(matches[0] is other for other in chosen):
            raise InputError(
                f"{sources}: the asset {name!r} appears twice; give each its own name, "
                "or choose others with assets="
            )
        chosen.append(matches[0])
    if len(chosen) > MAX_ASSETS:
        raise InputError(
            f"{sources}: {len(chosen)} assets are more than the limit of {MAX_ASSETS}; choose "
            "with assets="
        )
    return chosen


def _without_filled_days(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Some files repeat the last close on weekends and holidays."""
    union = pd.concat([table["value"] for table in tables], axis=1, sort=True).ffill()
    dates, moved = union.index, union.diff().fillna(0).ne(0).any(axis=1).to_numpy()
    by_weekday = pd.Series(moved, dates).groupby(dates.day_of_week).agg(["mean", "size"])
    if moved.sum() < 5 or not ((by_weekday["mean"] < 0.05) & (by_weekday["size"] > 2)).any():
        return tables
    calendar = recognized(dates, dates[moved])
    filled = dates[~moved].difference(calendar.sessions(dates[0], dates[-1]))
    say(f"left out {len(filled)} rows that repeat a close on a closed day ({calendar})")
    return [table[~table.index.isin(filled)] for table in tables]


def align(chosen: Sequence[Column], selection: Selection, least: int) -> Closes:
    """From the first to the last day that all assets have. `least` such days are needed."""
    names = [column.name for column in chosen]
    splits = declared("splits", selection.splits, names)
    dividends = declared("dividends", selection.dividends, names)
    tables = _without_filled_days([without_zeros(c, c.read(*selection.span())) for c in chosen])
    found = []
    for column, table in zip(chosen, tables, strict=True):
        value = table["value"]
        own = pd.DataFrame({"total": value, "traded": value, "shares": 1.0, "paid": 0.0})
        if len(value) and (value > 0).all():
            own = with_actions(column, value, splits[column.name], dividends[column.name])
        check_series(column, table.assign(value=own["total"]), alone=len(chosen) == 1)
        found.append(own.assign(fresh=~frozen(column, table)))

    def joined(field: str) -> pd.DataFrame:
        return pd.concat([own[field] for own in found], axis=1, keys=names, sort=True)

    union = joined("total")
    prices, sources = union.dropna(), ", ".join(dict.fromkeys(c.cells.source for c in chosen))
    if len(prices) < max(least, 1):
        fewest = (
            f"; {union.count().idxmin()!r} has {union.count().min()}, and assets= can leave it out"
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
    _say_what_was_read(chosen, prices)
    closes = Closes(
        **{field: joined(field).ffill() for field in ("total", "traded", "shares", "paid")},
        present=union.notna(),
        fresh=joined("fresh").eq(True),
        only_adjusted=tuple(c.name for c in chosen if c.adjusted and "traded" not in c.beside),
    )
    return closes[union.index.slice_indexer(prices.index[0], prices.index[-1])]


def read_prices(selection: Selection, hints: Hints, least: int) -> pd.DataFrame:
    """The adjusted closes that a fit takes."""
    return read_closes(selection, hints, least).for_fitting


def read_closes(
    selection: Selection, hints: Hints, least: int, names: Sequence[str] | None = None
) -> Closes:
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
    elif (
        names is not None
        and len(names) == 1 == len(only := [c for c in found if not c.doubt] or found)
        and not any(c.doubt and fold(c.name) == fold(names[0]) for c in found)
    ):
        found = only
        if fold(names[0]) != fold(found[0].name):
            warnings.warn(
                f"the prices of {found[0].name!r} are taken for the run's asset {names[0]!r}",
                stacklevel=2,
            )
        names = None
    return align(pick(found, names), selection, least)
