"""One asset's cells."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedging.data.cells import Cells
from hedging.data.numerals import is_error, parse_numbers


@dataclass(frozen=True)
class Column:
    """They are not yet read as numbers: a fault in an unused column harms nothing."""

    name: str
    cells: Cells
    dates: pd.DatetimeIndex
    texts: dict[int, str]  # by row
    style: str | None  # the decimal mark
    origin: str  # the header that they stand under
    remark: str = ""  # what was done to them
    fields: tuple[str, ...] = ()  # the asset's columns, among which these were chosen
    doubt: str | None = None  # why they are no asset's prices, unless the user names them
    times: dict[int, float] = field(default_factory=dict)  # of day, by row, where they are written
    adjusted: bool = False  # for dividends, by its name
    beside: dict[str, "Column"] = field(default_factory=dict)  # traded, splits and dividends

    def read(
        self, start: pd.Timestamp | None = None, end: pd.Timestamp | None = None
    ) -> pd.DataFrame:
        """`value` and `row` by date, oldest first, without gaps or repeats."""
        rows = pd.DataFrame({"row": list(self.texts)}, self.dates).sort_index(kind="stable")
        texts = {row: self.texts[row] for row in rows[start:end]["row"]}
        if errors := [row for row, text in texts.items() if is_error(text)]:
            cause = (
                f"{len(errors)} error values under {self.name!r}, such as {texts[errors[0]]}, "
                "count as missing days"
            )
            warnings.warn(str(self.cells.error(errors[0], cause)), stacklevel=2)
        values = parse_numbers(texts, self.style, self.name, self.cells.error)
        table = rows[start:end].assign(value=values).dropna()
        if self.times:  # bars within a day: the last one's close is the day's
            times = table["row"].map(self.times)
            table = table[~(times < times.groupby(level=0).transform("max"))]
        first = table.groupby(level=0).transform("first")
        conflicts = ~np.isclose(first["value"], table["value"], rtol=1e-9, atol=0)
        for place in np.flatnonzero(conflicts)[:1]:
            row, other = table["row"].iloc[place], first["row"].iloc[place]
            raise self.cells.error(
                row,
                f"{table.index[place]:%Y-%m-%d} is a duplicate date for {self.name!r}, and "
                f"{texts[row]} conflicts with {texts[other]} in row {other}; keep one value a day",
            )
        return table[~table.index.duplicated()]
