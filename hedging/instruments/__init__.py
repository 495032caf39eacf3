"""What one hedges with. Each instrument exists once for each asset."""

from hedging.instruments.base import Instrument, Quotes, Stock
from hedging.instruments.derivatives import ListedCall, ListedPut, VarianceSwap

__all__ = ["Instrument", "ListedCall", "ListedPut", "Quotes", "Stock", "VarianceSwap"]
