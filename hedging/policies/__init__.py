"""Hedges. Subclass `Rule` for one written by hand, or `Network` for what a trained one uses."""

from hedging.policies.baselines import BuyAndHold, Covered, Delta, NoHedge, WhalleyWilmott
from hedging.policies.desk_rules import DeltaGamma, DeltaVega, HeldOption, MinimumVariance
from hedging.policies.networks import Gru, Network, Perceptron
from hedging.policies.rules import Day, Rule

__all__ = [
    "BuyAndHold",
    "Covered",
    "Day",
    "Delta",
    "DeltaGamma",
    "DeltaVega",
    "Gru",
    "HeldOption",
    "MinimumVariance",
    "Network",
    "NoHedge",
    "Perceptron",
    "Rule",
    "WhalleyWilmott",
]
