"""A market and a contract of one's own.

python examples/own_market.py
"""

from dataclasses import dataclass

import torch
from torch import Tensor

import hedging
from hedging.contracts import PathContract
from hedging.markets import Market, State


@dataclass(frozen=True)
class Regimes(Market):
    """One asset that switches between a calm and a turbulent volatility."""

    calm: float = 0.01  # daily
    turbulent: float = 0.03
    switching: float = 0.05  # the chance, each day

    @property
    def shock_size(self) -> int:
        return 2

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        spot = torch.full((1, count), 100.0, device=device)
        return State(spot, regime=torch.zeros_like(spot))

    def step(self, state: State, shocks: Tensor) -> State:
        volatility = self.calm + (self.turbulent - self.calm) * state.regime
        spot = state.spot * torch.exp(self.rate + volatility * shocks[:1] - volatility**2 / 2)
        switches = torch.special.ndtr(shocks[1:]) < self.switching
        return State(spot, regime=torch.where(switches, 1 - state.regime, state.regime))

    def risk_neutral(self) -> "Regimes":
        return self


@dataclass(frozen=True)
class Cliquet(PathContract):
    """Pays the sum of the basket's weekly gains, each up to a cap."""

    cap: float = 0.05

    def _locked_in(self, spots: Tensor) -> Tensor:
        """After each week: [weeks + 1, B]."""
        weekly = self.basket(spots)[::5]
        gains = (weekly[1:] / weekly[:-1] - 1).clamp(0, self.cap)
        return 100 * torch.cat([torch.zeros_like(weekly[:1]), gains.cumsum(0)])

    def payoff(self, spots: Tensor) -> Tensor:
        return self._locked_in(spots)[-1]

    def memory(self, spots: Tensor) -> Tensor:
        """The gain since the week began, the day of the week, and what is locked in."""
        basket, dates = self.basket(spots), torch.arange(spots.shape[1], device=spots.device)
        weekday = (dates % 5)[:, None].expand_as(basket)
        gain = basket / basket[dates - dates % 5] - 1
        return torch.stack([gain, weekday.to(gain), self._locked_in(spots)[dates // 5]])


if __name__ == "__main__":
    run = hedging.fit(Regimes(), Cliquet(days=15), objective="static")
    print(run)
    print(hedging.load(run.folder, trusted=[Regimes, Cliquet]).spec.contract)
