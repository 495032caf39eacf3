"""A user's prices as the states of a run's market."""

import warnings

import pandas as pd
import torch

from hedging.data.cells import Hints
from hedging.data.prices import Selection, read_prices
from hedging.markets.base import Market, State
from hedging.markets.paths import filter_history

SETTLING_DAYS = 60  # by then the filter has all but forgotten its start


def read_history(
    market: Market, selection: Selection, hints: Hints, least: int
) -> tuple[pd.DataFrame, State]:
    """The prices by date, in the market's order of assets, and the state [D] after each close."""
    prices = read_prices(selection, hints, least, market.assets)
    if len(prices) < SETTLING_DAYS and not market.constant_variance:
        cause = (
            f"only {len(prices)} days of prices: variances and correlations still lean on "
            "their long-run levels"
        )
        warnings.warn(cause, stacklevel=2)
    return prices, filter_history(market, torch.tensor(prices.to_numpy().T.copy()))
