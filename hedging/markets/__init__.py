"""One-day dynamics of prices, variances and correlations. Subclass `Market` for your own."""

from hedging.markets.base import Market, State
from hedging.markets.garch import DccGarch
from hedging.markets.gbm import Gbm
from hedging.markets.gjr import DccGjr
from hedging.markets.heston import Heston
from hedging.markets.merton import Merton
from hedging.markets.rough_bergomi import RoughBergomi
from hedging.markets.scenarios import Scenarios
from hedging.markets.surface import Surface

__all__ = [
    "DccGarch",
    "DccGjr",
    "Gbm",
    "Heston",
    "Market",
    "Merton",
    "RoughBergomi",
    "Scenarios",
    "State",
    "Surface",
]
