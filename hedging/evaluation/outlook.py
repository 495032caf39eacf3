"""A hedge from the middle of its life: what to hold today, and the risk that is left."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.core.tensors import Rng, blocks
from hedging.episode import Episode
from hedging.markets.base import State
from hedging.markets.paths import batch_size, simulate
from hedging.policies.base import Policy
from hedging.problem import Problem
from hedging.reviews.critic import ReviewCritic
from hedging.reviews.periods import risk_on


@dataclass(frozen=True)
class SoFar:
    """One real path up to today, on the run's scale, and what was held along it."""

    problem: Problem
    past: State  # [date + 1]
    dividends: Tensor  # [N, date + 1]
    days_left: int
    taken: Tensor  # [I, date, 1], the positions of the dates before today
    held: Tensor  # [I, 1], now

    @property
    def date(self) -> int:
        return self.past.shape[0] - 1

    def _episode(self, paths: State) -> Episode:
        dividends = self.dividends[..., None].expand(-1, -1, paths.shape[1])
        return Episode.of(self.problem, paths, dividends)

    @property
    def episode(self) -> Episode:
        """The market stands still after today, which no decision up to today can see."""
        dates = torch.arange(self.date + 1 + self.days_left).clamp(max=self.date)
        return self._episode(self.past[dates, None])

    def positions(self, policy: Policy, episode: Episode) -> Tensor:
        """From today on: [I, days left, B]."""
        taken, held = self.taken.expand(-1, -1, episode.count), self.held.expand(-1, episode.count)
        return policy.rollout(episode, taken, held)[:, self.date :]

    def futures(self, count: int, rng: Rng) -> Episode:
        """The real past, and simulated days from today."""
        market = self.problem.market.pricing_model
        assert market is not None
        wide = self.past[:, None].map(lambda x: x.expand(-1, -1, count))
        return self._episode(
            State.cat([wide[:-1], simulate(market, wide[-1], self.days_left, rng)])
        )

    def _batches(self, count: int) -> Iterator[Episode]:
        rng = Rng("risk left", device=self.held.device)
        at_once = batch_size(self.problem.market, self.date + self.days_left, rng.device) // 4
        return (self.futures(some.stop - some.start, rng) for some in blocks(count, at_once))

    def remaining_losses(self, policies: list[Policy], value: float, count: int) -> Tensor:
        """Losses at expiry [policies, count] of a book that is worth nothing today."""
        losses = []
        for episode in self._batches(count):
            rest, held = episode.between(self.date), self.held.expand(-1, episode.count)
            losses.append(
                torch.stack([rest.bare_loss(self.positions(x, episode), held) for x in policies])
            )
        return torch.cat(losses, 1) - value * self.problem.ledger.growth**self.days_left

    def capital(self, policy: Policy, critic: ReviewCritic, count: int) -> float:
        """The risk of the rest of this period, with the critic's margin at its end."""
        outcomes = []
        for episode in self._batches(count):
            held, positions = self.held.expand(-1, episode.count), self.positions(policy, episode)
            book, found = critic.rest_of_period(episode, positions, held, self.date)
            outcomes.append(found + book.marks.reference[0])
        return float(risk_on(self.problem, critic.risk, self.date)(torch.cat(outcomes).double()))
