"""A table of figures, some with intervals, and its forms as text."""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from hedging.reporting.formats import csv_text, latex_table
from hedging.reporting.words import number


class Ranged(NamedTuple):
    value: float
    low: float
    high: float


Entry = str | int | float | Ranged | None


def show(entry: Entry, digits: int = 2) -> str:
    if isinstance(entry, Ranged):
        return f"{number(entry.value, digits)} ± {number((entry.high - entry.low) / 2, digits)}"
    return str(entry) if isinstance(entry, str | int) else number(entry, digits)


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    note: str
    header: list[str]
    rows: list[list[Entry]]
    labels: int  # leading columns that are text
    digits: int = 2

    @property
    def shown(self) -> list[list[str]]:
        return [[show(entry, self.digits) for entry in row] for row in self.rows]

    def latex(self) -> str:
        return latex_table(f"{self.title}. {self.note}", self.header, self.shown, self.labels)

    def csv(self) -> str:
        """In full precision, with the ends of an interval in columns of their own."""
        ranged = [
            any(isinstance(row[i], Ranged) for row in self.rows) for i in range(len(self.header))
        ]

        def spread(entry: Entry, wide: bool) -> list[object]:
            if isinstance(entry, Ranged):
                return list(entry)
            return [entry, None, None] if wide else [entry]

        header = [
            name + end
            for name, wide in zip(self.header, ranged, strict=True)
            for end in (("", " low", " high") if wide else ("",))
        ]
        rows = (chain.from_iterable(map(spread, row, ranged)) for row in self.rows)
        return csv_text(header, map(list, rows))
