"""The Python interface, which `hedging` exports."""

from hedging.api.functions import equal_risk_price, fit, fit_market, load
from hedging.api.run import Run
from hedging.runs.check import check

__all__ = ["Run", "check", "equal_risk_price", "fit", "fit_market", "load"]
