"""The pricer interface, and the plainest pricer."""

import torch
from torch import Tensor, nn

from hedging.contracts import European, Outlook
from hedging.core.tensors import Days
from hedging.markets.base import Market, State
from hedging.markets.paths import countdown, over_dates


class Pricer(nn.Module):
    """Values the option. This one is the lognormal approximation; surrogates improve on it."""

    def __init__(self, market: Market, contract: European, stress: float = 1.0) -> None:
        super().__init__()
        self.market, self.contract, self.stress = market, contract, stress

    def forward(self, state: State, days_left: Days) -> Tensor:
        """The value [...] with at least one day left."""
        return Outlook.of(self.market, self.contract, state, days_left, self.stress).black.value

    def along(self, paths: State) -> Tensor:
        """The values [T + 1, B] on paths that end at expiry, the payoff last."""
        days = countdown(paths.shape[0] - 1, paths.spot.device)
        values = over_dates(self.market, paths, lambda dates: self(paths[dates], days[dates]))
        return torch.cat([values, self.contract.settle(paths.spot, self.market.rate)[None]])
