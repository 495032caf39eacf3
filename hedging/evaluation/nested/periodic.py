"""A frozen policy's risk, nested at reviews: an estimate by regression, and a bound from below.

From expiry back, each review's margin is regressed on inner simulations of the period that follows.
An adversary led by that regression then plays the policy, the regression is fitted again where it
went, and a second adversary plays on fresh paths.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.console import Progress
from hedging.core.errors import require_between
from hedging.core.tensors import Rng, blocks
from hedging.evaluation.nested.estimate import Figures
from hedging.evaluation.nested.kriging import Kriging
from hedging.markets.paths import batch_size
from hedging.policies.base import Policy
from hedging.reviews.marks import inputs, once_ended
from hedging.reviews.periods import Book, Lanes, drawn, review_dates, risk_on
from hedging.risk import RiskMeasure

FEWEST_INNER = 64
START_PATHS = 64  # times the inner paths, at the fixed start
BOUND_INNER = 4  # times: a small sample's tail is too mild, which only lowers the bound
BROAD_SHARE = 3  # one in so many states of the second fit is not the adversary's
FEWEST_ALIVE = 8


@dataclass(frozen=True)
class PeriodicSettings:
    states: int = 512  # at each review
    tail_paths: float = 6.0  # of the inner paths from each state, that lie beyond the VaR
    bound_paths: int = 96

    def __post_init__(self) -> None:
        require_between("periodic.states", self.states, 32, 8192)
        require_between("periodic.tail_paths", self.tail_paths, 2, 1000)
        require_between("periodic.bound_paths", self.bound_paths, 8, 20_000)


class Branches(NamedTuple):
    """Inner paths from each of B books."""

    outcomes: Tensor  # [B, M]
    ends: Lanes | None  # [B · draws], drawn as the adversary would


class Validation:
    def __init__(
        self, policy: Policy, risk: RiskMeasure, every: int, settings: PeriodicSettings, rng: Rng
    ) -> None:
        self.policy, self.problem, self.risk, self.every = policy, policy.problem, risk, every
        self.settings, self.rng, self.dates = settings, rng, review_dates(policy.problem, every)
        tail = 1 - getattr(risk, "level", 0.95)
        self.inner = 2 * math.ceil(max(settings.tail_paths / tail, FEWEST_INNER) / 2)
        self.fits: dict[int, Kriging] = {}

    def _inputs(self, book: Book) -> Tensor:
        rows = inputs(self.problem, book.marks, book.held)
        return torch.cat([rows, book.pnl[None]]) if self.policy.reads_its_whole_pnl else rows

    def margin(self, book: Book) -> Tensor:
        fit = self.fits.get(book.date)
        found = fit(self._inputs(book)) if fit else torch.zeros_like(book.pnl)
        return once_ended(self.problem, book.marks, book.held, found)

    def _branches(self, lanes: Lanes, inner: int, draws: int = 0) -> Branches:
        problem, risk = self.problem, risk_on(self.problem, self.risk, lanes.date)
        span = problem.contract.days if problem.remembered else self.every
        at_once, outcomes, ends = batch_size(problem.market, span, self.rng.device) // 2, [], []
        _ = lanes.book  # once, before each lane is repeated
        for some in blocks(len(lanes), at_once // inner):
            own = torch.arange(some.start, some.stop, device=self.rng.device)
            wide = lanes.pick(own.repeat_interleave(inner))
            period = wide.period(self.every, self.rng)
            result = period.follow(self.policy)
            outcomes.append(found := result.outcome(self.margin).view(-1, inner).double())
            if draws and result.end is not None:
                chances = risk.adversary(found, torch.full_like(found[0], 1 / inner)).probabilities
                chosen = drawn(chances, draws, self.rng) + inner * (own - some.start)[:, None]
                ends.append(wide.after(period, result.end, chosen.flatten()))
        return Branches(torch.cat(outcomes), Lanes.cat(ends) if ends else None)

    def _broad_states(self) -> Iterator[Lanes]:
        """At each review: ordinary books, and those of an adversary that sees one period ahead."""
        count, rng = self.settings.states, self.rng
        lanes = Lanes.at_the_sale(self.problem, self.problem.starts(2 * count, rng))
        for _ in self.dates[1:]:
            period = lanes.period(self.every, rng)
            result = period.follow(self.policy)
            assert result.end is not None
            alive = 1 - result.end.marks.ended[0] + 1e-9
            rank = result.loss[count:].argsort().argsort() / count
            chosen = [
                drawn(alive[:count], count, rng),
                count + drawn(alive[count:] * (rank**6 + 1e-3), count, rng),
            ]
            lanes = lanes.after(period, result.end, torch.cat(chosen))
            yield lanes.pick(rng.uniform(2 * count).argsort()[:count])

    def _fit(self, states: list[Lanes], progress: Progress) -> None:
        later = None
        for done, lanes in enumerate(reversed(states), 1):
            alive = (lanes.book.marks.ended[0] == 0).nonzero()[:, 0]
            if len(alive) >= FEWEST_ALIVE:
                lanes, risk = lanes.pick(alive), risk_on(self.problem, self.risk, lanes.date)
                outcomes = self._branches(lanes, self.inner).outcomes
                # The jackknife removes the bias of a small sample's risk.
                targets = 2 * risk(outcomes) - risk(outcomes.view(len(alive), 2, -1)).mean(1)
                # A spread that leaves out the tail, or lucky samples would count for more.
                middle = outcomes.median(1, keepdim=True).values
                noise = (outcomes - middle).abs().median(1).values * (self.inner * 0.02) ** -0.5
                start = self.fits.get(lanes.date, later)
                later = self.fits[lanes.date] = Kriging(
                    self._inputs(lanes.book), targets, noise, start
                )
            progress(done / len(states))

    def _fixed_start(self, count: int) -> Lanes:
        return Lanes.at_the_sale(self.problem, self.problem.starts(count, self.rng, False))

    def _play(self, count: int, inner: int, draws: int) -> tuple[Tensor, list[Lanes]]:
        """Samples [count] of the capital that the adversary takes, and the books that it reaches.

        The margins' residuals sum to the same mean as the losses less its penalties, with far less
        noise. However wrong the margins are, it is lawful, and takes no more than the risk.
        """
        lanes, visited = self._fixed_start(count), []
        samples = lanes.book.marks.reference[0].double()
        for date in self.dates:
            outcomes, ends = self._branches(lanes, inner, draws)
            expected = self.margin(lanes.book) if date else 0.0
            residual = risk_on(self.problem, self.risk, date)(outcomes) - expected
            samples = samples + residual / self.problem.ledger.growth**date
            if ends is not None:
                visited.append(ends)
                own = draws * torch.arange(count, device=self.rng.device)
                lanes = ends.pick(own + self.rng.integers(draws, count))
        return samples, visited

    @torch.no_grad()
    def measure(self, progress: Progress) -> Figures:
        count, broad = self.settings.states, list(self._broad_states())
        self._fit(
            [x.pick(slice(count * 2 // 3)) for x in broad], lambda share: progress(0.2 * share)
        )
        kept = count // BROAD_SHARE
        visited = self._play((count - kept) // 3, self.inner, 3)[1]
        mixed = [
            Lanes.cat([own, x.pick(slice(-kept, None))])
            for own, x in zip(visited, broad, strict=True)
        ]
        self._fit(mixed, lambda share: progress(0.3 + 0.35 * share))
        start = self._fixed_start(START_PATHS * (1 if mixed else 8))
        outcomes = self._branches(start, 4 * self.inner).outcomes.flatten()
        nested = start.book.marks.reference[0, 0] + risk_on(self.problem, self.risk, 0)(outcomes)
        samples = self._play(self.settings.bound_paths, BOUND_INNER * self.inner, 1)[0]
        return Figures(
            float(nested), float(samples.mean()), float(samples.std()) / len(samples) ** 0.5
        )
