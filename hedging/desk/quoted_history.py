"""A history of closes and surfaces, from a user's quotes."""

from dataclasses import dataclass, replace
from typing import Any

from hedging.calibration.chains import Chains, chains
from hedging.calibration.surfaces import Surfaces, fit_surfaces
from hedging.core.console import printable, say
from hedging.core.errors import InputError
from hedging.data.cells import Hints
from hedging.data.closes import Closes
from hedging.data.option_files import read_quote_files
from hedging.data.prices import Selection, read_closes
from hedging.desk.term_sheet import date

UNDERLYING = "underlying"


@dataclass(frozen=True)
class Quoted:
    closes: Closes  # with their `surfaces`
    chains: Chains
    surfaces: Surfaces


def read_quoted(
    selection: Selection, hints: Hints, carry: float = 0.0, names: Any = None
) -> Quoted:
    """`carry` is the annual rate less the yield, for quotes that cannot tell their forwards."""
    closes = None
    if selection.prices is not None:
        closes = read_closes(selection, hints, 1, names).common
        if len(closes.names) > 1:
            cause = (
                f"a surface is of one underlying, and the prices are of {', '.join(closes.names)}"
            )
            raise InputError(f"{cause}; choose one with assets=. A basket takes model=gjr")
    table, source = read_quote_files(
        selection.quotes, Hints(hints.dayfirst, hints.decimal, hints.encoding)
    )
    (first, last), day = (
        selection.span(),
        selection.quote_date and date("quote_date", selection.quote_date),
    )
    table = table[~(table["date"] < first)] if first else table
    table = table[~(table["date"] > last)] if last else table
    if table.empty:
        raise InputError(f"{source} has no quotes between start and end")
    found = chains(
        table, source, day or None, None if closes is None else closes.traded.iloc[:, 0], carry
    )
    surfaces = fit_surfaces(found)
    dates, dropped = (
        surfaces.factors.index,
        ", ".join(f"{n:,} {why}" for why, n in found.left_out.items()),
    )
    span = f"{len(dates):,} days, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
    say(
        printable(
            f"read {len(surfaces.quotes):,} quotes from {source}: {span}; left out "
            f"{dropped or 'none'}"
        )
    )
    if closes is None:
        if found.spots.empty:
            raise InputError(f"{source} has no spot; pass the closes in prices=")
        spots = found.spots.to_frame(names[0] if names else UNDERLYING)
        closes = Closes(spots, spots, spots * 0 + 1, spots * 0, spots.notna(), spots.notna())
    return Quoted(replace(closes, surfaces=surfaces.factors.reindex(closes.dates)), found, surfaces)
