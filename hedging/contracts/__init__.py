"""Payoffs. Subclass `PathContract` for one of your own."""

from hedging.contracts.autocall import Autocall
from hedging.contracts.base import Derivative, PathContract
from hedging.contracts.book import Book
from hedging.contracts.european import Call, European, Put
from hedging.contracts.exotics import Asian, Barrier, Digital, Lookback, WorstOf
from hedging.contracts.outlook import Outlook

Contract = European  # its name in releases 1 and 2

__all__ = [
    "Asian",
    "Autocall",
    "Barrier",
    "Book",
    "Call",
    "Contract",
    "Derivative",
    "Digital",
    "European",
    "Lookback",
    "Outlook",
    "PathContract",
    "Put",
    "WorstOf",
]
