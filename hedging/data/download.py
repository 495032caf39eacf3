"""Adjusted closes from Yahoo Finance, through the optional yfinance."""

import pandas as pd

from hedging.core.errors import InputError
from hedging.data.cells import Hints, from_frame
from hedging.data.column import Column
from hedging.data.layouts import columns
from hedging.data.prices import Selection

YEARS = 10


def download(tickers: list[str], selection: Selection) -> list[Column]:
    try:
        import yfinance
    except ImportError as error:
        raise InputError("tickers= needs yfinance: pip install yfinance") from error
    start, end = selection.span()
    end = (end or pd.Timestamp.today()).normalize() + pd.Timedelta(days=1)  # Yahoo leaves it out
    start = start or end - pd.DateOffset(years=YEARS)
    try:
        frame = yfinance.download(
            tickers,
            start=f"{start:%Y-%m-%d}",
            end=f"{end:%Y-%m-%d}",
            auto_adjust=True,
            progress=False,
        )
    except Exception as error:  # it passes on whatever its HTTP library raises
        raise InputError(f"tickers: the download from Yahoo Finance failed ({error})") from error
    empty = frame is None or frame.dropna(how="all").empty
    if not empty:  # today's bar may still be moving
        frame = frame[
            frame.index.tz_localize(None) < pd.Timestamp.now("UTC").tz_localize(None).normalize()
        ]
    found = [] if empty else columns(from_frame("Yahoo Finance", frame), Hints())
    # A failed ticker comes back as columns of NaN, not as an error.
    names = {column.name.casefold() for column in found}
    if missing := [ticker for ticker in tickers if ticker.casefold() not in names]:
        raise InputError(
            f"tickers: Yahoo Finance returned no prices for {', '.join(missing)}; check the "
            "symbols, the dates and the network"
        )
    return found
