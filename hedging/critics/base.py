"""The critic interface."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from hedging.contracts import Outlook
from hedging.episode import Episode
from hedging.markets.base import State
from hedging.pricing.analytic import Pricer

NEAR = 2.0  # in d₁


class Critic(nn.Module, ABC):
    """Estimates the nested risk that is still to come, net of the option's value."""

    every = 1  # days between its reviews

    @abstractmethod
    def start_value(self, start: State, pricer: Pricer) -> Tensor:
        """The value [B] of states on the first date, with no shares held."""

    @abstractmethod
    def exceedances(
        self, episode: Episode, positions: Tensor, pricer: Pricer
    ) -> tuple[Tensor, Tensor]:
        """Whether each period's cost plus the next value passed its VaR, and whether that period
        counts: [periods, B] each. A hedged book far from its strike has no risk to exceed a VaR
        with.
        """


class DailyCritic(Critic):
    @abstractmethod
    def along(self, paths: State, positions: Tensor, pricer: Pricer) -> tuple[Tensor, Tensor]:
        """The VaR of cost + next value, and the value, [T, B] each, on paths that end at expiry."""

    def exceedances(
        self, episode: Episode, positions: Tensor, pricer: Pricer
    ) -> tuple[Tensor, Tensor]:
        problem, paths = episode.problem, episode.states
        value_at_risk, value = self.along(paths, positions, pricer)
        outcome = problem.ledger.daily_costs(episode.prices, positions, pricer.along(paths))
        outcome[:-1] += value[1:]
        d1 = Outlook.of(problem.market, problem.option, paths[:-1], episode.clock).black.d1
        return outcome > value_at_risk, d1.abs() < NEAR
