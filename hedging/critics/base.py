"""The critic interface."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from hedging.markets.base import State
from hedging.pricing.analytic import Pricer


class Critic(nn.Module, ABC):
    """Estimates the nested risk of the daily costs still to come, net of the option's value."""

    @abstractmethod
    def along(self, paths: State, positions: Tensor, pricer: Pricer) -> tuple[Tensor, Tensor]:
        """The VaR of cost + next value, and the value, [T, B] each, on paths that end at expiry."""

    @abstractmethod
    def start_value(self, start: State, pricer: Pricer) -> Tensor:
        """The value [B] of states on the first date, with no shares held."""
