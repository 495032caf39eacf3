"""Payoffs. Subclass `PathContract` for one of your own."""

from hedging.contracts.base import Derivative, Outlook, PathContract
from hedging.contracts.book import Book
from hedging.contracts.european import Call, Contract, Put
from hedging.contracts.exotics import Asian, Barrier, Digital, Lookback, WorstOf

__all__ = [
    "Asian",
    "Barrier",
    "Book",
    "Call",
    "Contract",
    "Derivative",
    "Digital",
    "Lookback",
    "Outlook",
    "PathContract",
    "Put",
    "WorstOf",
]
