"""Hedges. Subclass `Rule` for one written by hand, or `Network` for what a trained one uses."""

from hedging.policies.baselines import BuyAndHold, Covered, Delta, NoHedge, WhalleyWilmott
from hedging.policies.networks import Gru, Network, Perceptron
from hedging.policies.rules import Day, Rule

__all__ = [
    "BuyAndHold",
    "Covered",
    "Day",
    "Delta",
    "Gru",
    "Network",
    "NoHedge",
    "Perceptron",
    "Rule",
    "WhalleyWilmott",
]
