"""Several assets' closes on one run of dates."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from hedging.data.sessions import Calendar, recognized


@dataclass(frozen=True, eq=False)
class Closes:
    """Each table is by date and asset. A missing close repeats the one before it."""

    total: pd.DataFrame  # adjusted for splits and dividends: returns come from these
    traded: pd.DataFrame  # strikes, barriers, averages and share counts from these
    shares: pd.DataFrame  # that a share held from the start has become
    paid: pd.DataFrame  # to that share so far, in cash
    present: pd.DataFrame  # whether the file has that close
    fresh: pd.DataFrame  # and whether it is news, rather than a frozen feed's
    only_adjusted: tuple[str, ...] = ()  # assets whose closes as traded are unknown
    surfaces: pd.DataFrame | None = None  # their factors by date, and NaN on a day without quotes

    def __len__(self) -> int:
        return len(self.total)

    @property
    def dates(self) -> pd.DatetimeIndex:
        return self.total.index

    @property
    def names(self) -> list[str]:
        return list(self.total.columns)

    @property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: x for name, x in vars(self).items() if isinstance(x, pd.DataFrame)}

    def __getitem__(self, rows: Any) -> "Closes":
        return replace(self, **{name: x.iloc[rows] for name, x in self._tables.items()})

    def on(self, dates: pd.DatetimeIndex) -> "Closes":
        """On other dates, none of them before its first."""
        tables = {name: x.reindex(dates, method="ffill") for name, x in self._tables.items()}
        if self.surfaces is not None:
            tables["surfaces"] = self.surfaces.reindex(dates)
        flags = {x: tables[x].mul(dates.isin(self.dates), axis=0) for x in ("present", "fresh")}
        return replace(self, **tables | flags)

    @property
    def common(self) -> "Closes":
        """On the dates that all assets have."""
        return self[self.present.all(axis=1).to_numpy()]

    @property
    def quoted(self) -> "Closes":
        """From the first to the last day with quotes, if it has any."""
        if self.surfaces is None:
            return self
        known = self.surfaces.notna().all(axis=1).to_numpy().nonzero()[0]
        return self[known[0] : known[-1] + 1]

    @property
    def for_fitting(self) -> pd.DataFrame:
        """The adjusted closes, on the dates on which all are news."""
        return self.total[self.fresh.all(axis=1)]

    @property
    def calendar(self) -> Calendar:
        common = self.common
        return recognized(common.dates, common.dates[common.traded.diff().ne(0).any(axis=1)])

    def to_csv(self) -> str:
        """All that a result on them depends on. Plain closes give their own table alone."""
        plain = (
            self.total.equals(self.traded) and self.fresh.all(axis=None) and self.surfaces is None
        )
        tables = [self.total] if plain else self._tables.values()
        return "".join([*(x.to_csv() for x in tables), *self.only_adjusted])
