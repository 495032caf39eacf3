"""Risk measures, and the scoring functions that elicit the CVaR."""

from hedging.risk.base import RiskMeasure
from hedging.risk.measures import CVaR, Entropic, Expectile, MeanCVaR
from hedging.risk.quadratic import Quadratic, SemiQuadratic
from hedging.risk.scores import Arcsin, Arcsinh, Arctan, Log, Power03, Rational, Score

__all__ = [
    "Arcsin",
    "Arcsinh",
    "Arctan",
    "CVaR",
    "Entropic",
    "Expectile",
    "Log",
    "MeanCVaR",
    "Power03",
    "Quadratic",
    "Rational",
    "RiskMeasure",
    "Score",
    "SemiQuadratic",
]
