"""Simulated paths from a .npy, Parquet or CSV file."""

import csv
import io
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from hedging.core.errors import InputError
from hedging.data.archives import Budget, unpacked
from hedging.data.cells import decode
from hedging.data.dates import looks_like_date, parse_dates
from hedging.data.headers import TICKER_NAMES, key
from hedging.data.numerals import is_missing, is_number, parse_numbers, plain_style

PATH_NAMES = ("path", "pathid", "scenario", "scenarioid", "sim", "simulation", "trial", "sample")
DATE_NAMES = ("day", "date", "t", "time", "step", "timestep", "period")


def read_scenarios(path: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    """The prices [paths, dates, assets] or [paths, dates], and the assets' names if it has any."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    budget = Budget(str(path))
    budget.spend(path.stat().st_size)
    (_, content), *others = unpacked(str(path), path.read_bytes(), budget)
    if others:
        raise InputError(f"{path}: it holds several files, and the paths must be in one")
    try:
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content), allow_pickle=False), ()
        table = _parquet(content) if content.startswith(b"PAR1") else _text(path, content)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{path}: it cannot be read as .npy, Parquet or CSV ({error})") from error
    if table.empty:
        raise InputError(f"{path}: it holds no paths")
    which, when, whose = (
        next((c for c in table.columns if key(c) in names and not c[-1:].isdigit()), None)
        for names in (PATH_NAMES, DATE_NAMES, TICKER_NAMES)
    )
    if which is not None and when is not None:
        return _long(path, table, which, when, whose)
    grid = _numbers(path, table.drop(columns=[c for c in (which, when) if c is not None]))
    return _wide(grid, dates_in_rows=when is not None), ()


def _parquet(content: bytes) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(content))
    return (table.reset_index() if any(table.index.names) else table).rename(columns=str)


def _text(path: Path, content: bytes) -> pd.DataFrame:
    """Cells by their row in the file. Titles and blank rows are left out."""
    lines = decode(str(path), content, None).splitlines()
    sample = [line.strip() for line in lines[:200] if line.strip()]
    mark = next((m for m in "\t;|," if 2 * sum(m in line for line in sample) > len(sample)), " ")
    reader = csv.reader((x.strip(" ") for x in lines), delimiter=mark, skipinitialspace=True)
    rows = {n: row for n, row in enumerate(reader, 1) if any(x.strip() for x in row)}
    rows = {n: row for n, row in rows.items() if not row[0].startswith("#")}
    if not rows:
        raise InputError(f"{path}: it holds no paths")
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    first = next((n for n, row in rows.items() if 2 * sum(map(bool, row)) > width), 0)
    for number in (n for n, row in rows.items() if n >= first and len(row) != width):
        raise InputError(
            f"{path}, row {number}: it has {len(rows[number])} cells, and the rest {width}"
        )
    table = pd.DataFrame.from_dict({n: r for n, r in rows.items() if n >= first}, orient="index")
    table = table.loc[:, (table != "").any()]
    top = [text.strip() for text in table.iloc[0]]
    counted = top in ([str(i + start) for i in range(len(top))] for start in (0, 1))
    if counted or not top[0] or not all(is_number(x) or is_missing(x) for x in top):
        names = [name or f"unnamed {place}" for place, name in enumerate(top)]
        table = table.iloc[1:].set_axis(names, axis=1)
        return table if top[0] else table.iloc[:, 1:]  # pandas' index has no name
    return table.rename(columns=str)


def _numbers(path: Path, table: pd.DataFrame) -> np.ndarray:
    def complain(row: int | None, cause: str) -> InputError:
        return InputError(f"{path}, row {row}: {cause}")

    try:
        return table.to_numpy(dtype=np.float64)
    except (TypeError, ValueError):
        texts = table.astype(str).fillna("")
    style = plain_style(texts.to_numpy().ravel())
    columns = [
        parse_numbers(x.str.strip().to_dict(), style, str(n), complain) for n, x in texts.items()
    ]
    return np.stack(columns, 1)


def _wide(grid: np.ndarray, dates_in_rows: bool) -> np.ndarray:
    """One asset, with a path in each row or in each column. All paths share their first price."""
    if grid.size and len(grid) > 2 and (np.diff(grid[:, 0]) == 1).all():
        grid = grid[:, 1:]  # a counter
    by_columns = grid.size and np.ptp(grid[0]) == 0 < np.ptp(grid[:, 0])
    return grid.T if dates_in_rows or by_columns else grid


def _is_remarks(column: pd.Series) -> bool:
    return not any(is_number(str(x)) for x in column) and not all(
        is_missing(str(x)) for x in column
    )


def _long(
    path: Path, table: pd.DataFrame, which: str, when: str, whose: str | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A row for each path and date, with a column for each asset or one that names it."""
    if whose is not None and is_number(str(table[whose].iloc[0])) and table.shape[1] == 3:
        whose = None  # a column of prices that is called "stock"
    names = [c for c in table.columns if c not in (which, when, whose)]
    names = [c for c in names if not _is_remarks(table[c])]
    if not names or (whose is not None and len(names) > 1):
        raise InputError(f"{path}: it needs one column of prices for each asset, but has {names}")
    stamps = table[when].astype(str).str.strip()
    if looks_like_date(stamps.iloc[0]):
        dates = parse_dates(
            stamps.to_dict(), None, lambda row, x: InputError(f"{path}, row {row}: {x}")
        )
    else:
        dates = _numbers(path, table[[when]])[:, 0]
    labels = [table[which].to_numpy(), dates, *([table[whose].to_numpy()] if whose else [])]
    prices = pd.DataFrame(_numbers(path, table[names]), pd.MultiIndex.from_arrays(labels), names)
    for place in np.flatnonzero(prices.index.duplicated())[:1]:
        raise InputError(f"{path}, row {table.index[place]}: its {which} and {when} appear twice")
    if whose is not None:
        prices = prices[names[0]].unstack()[list(table[whose].unique())]
    grids = [prices[name].unstack().loc[table[which].unique()] for name in prices.columns]
    return np.stack(grids, -1), tuple(map(str, prices.columns)) if len(grids) > 1 or whose else ()
