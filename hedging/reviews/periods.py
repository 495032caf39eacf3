"""From one review to the next.

The capital that a book needs is its reference value plus a margin. With g a period's growth,

    margin = risk((loss + next reference + next margin) / g − reference).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.tensors import Rng
from hedging.episode import Episode
from hedging.markets.base import State
from hedging.markets.paths import simulate
from hedging.policies.base import Policy
from hedging.problem import Problem
from hedging.reviews.marks import marks
from hedging.risk import RiskMeasure


class Book(NamedTuple):
    """On the day of a review, before its trade."""

    date: int
    marks: State  # [B]
    held: Tensor  # [I, B]
    pnl: Tensor  # [B], marked, since the sale

    def pick(self, paths: Tensor | slice) -> "Book":
        return Book(self.date, self.marks[paths], self.held[:, paths], self.pnl[paths])


Margin = Callable[[Book], Tensor]  # [B]


def review_dates(problem: Problem, every: int) -> list[int]:
    return list(range(0, problem.contract.days, every))


def risk_on(problem: Problem, risk: RiskMeasure, date: int) -> RiskMeasure:
    """The measure for outcomes in that date's money."""
    return risk.discounted(problem.ledger.growth ** (problem.contract.days - date))


class Result(NamedTuple):
    """Of following a policy through a period."""

    loss: Tensor  # [B], with the change in the reference value, in the first date's money
    end: Book | None  # None at expiry
    growth: float

    def outcome(self, margin: Margin) -> Tensor:
        return self.loss if self.end is None else self.loss + margin(self.end) / self.growth


@dataclass(frozen=True)
class Period:
    episode: Episode
    start: Book
    end: State | None  # the marks on its last date, unless that is expiry

    @staticmethod
    def of(episode: Episode, start: Book) -> "Period":
        return Period(episode, start, marks(episode, episode.days) if episode.days_after else None)

    def follow(self, policy: Policy) -> Result:
        start = self.start
        return self.result(policy.rollout(self.episode, held=start.held, gained=start.pnl))

    def result(self, positions: Tensor) -> Result:
        episode, start = self.episode, self.start
        growth, loss = (
            episode.problem.ledger.growth**episode.days,
            episode.bare_loss(positions, start.held),
        )
        if self.end is None:
            return Result(loss / growth - start.marks.reference[0], None, growth)
        loss = (loss + self.end.reference[0]) / growth - start.marks.reference[0]
        held, pnl = episode.prices.carried(positions)[:, -1], growth * (start.pnl - loss)
        return Result(loss, Book(start.date + episode.days, self.end, held, pnl), growth)

    def pick(self, paths: Tensor) -> "Period":
        """`paths` are in rising order."""
        end = None if self.end is None else self.end[paths]
        return Period(self.episode.pick(paths), self.start.pick(paths), end)

    def lean(self) -> "Period":
        return replace(self, episode=self.episode.lean())


@dataclass(frozen=True)
class Lanes:
    """B books on one review date, with all that it takes to go on from there."""

    problem: Problem
    date: int
    state: State  # [B], the market's
    past: State | None  # [date, B]
    held: Tensor
    pnl: Tensor

    @staticmethod
    def at_the_sale(problem: Problem, state: State) -> "Lanes":
        held = state.spot.new_zeros(len(problem.instruments), *state.shape)
        return Lanes(problem, 0, state, None, held, torch.zeros_like(held[0]))

    def __len__(self) -> int:
        return len(self.pnl)

    @cached_property
    def book(self) -> Book:
        today = Episode.after(self.problem, self.date, self.past, self.state[None])
        return Book(self.date, marks(today, 0), self.held, self.pnl)

    def pick(self, lanes: Tensor | slice) -> "Lanes":
        past = None if self.past is None else self.past[:, lanes]
        picked = Lanes(
            self.problem, self.date, self.state[lanes], past, self.held[:, lanes], self.pnl[lanes]
        )
        if "book" in vars(self):
            vars(picked)["book"] = self.book.pick(lanes)
        return picked

    @staticmethod
    def cat(parts: list["Lanes"]) -> "Lanes":
        first, pasts = parts[0], [x.past for x in parts if x.past is not None]
        held, pnl = torch.cat([x.held for x in parts], 1), torch.cat([x.pnl for x in parts])
        state, past = State.cat([x.state for x in parts]), State.cat(pasts, 1) if pasts else None
        return Lanes(first.problem, first.date, state, past, held, pnl)

    def period(self, every: int, rng: Rng, paths: State | None = None) -> Period:
        """Up to the next review, on fresh paths unless these [days + 1, B] are given."""
        problem, days = self.problem, min(every, self.problem.contract.days - self.date)
        paths = paths or simulate(problem.market, self.state, days, rng, problem.compiled)
        return Period.of(Episode.after(problem, self.date, self.past, paths), self.book)

    def after(self, period: Period, end: Book, chosen: Tensor) -> "Lanes":
        """The ends of some of a period's paths."""
        states, end, past = period.episode.states.named, end.pick(chosen), None
        if names := self.problem.remembered:
            past = State(**{name: states[name][:, :-1, chosen] for name in names})
            past = past if self.past is None else State.cat([self.past[:, chosen], past])
        state = State(**{name: states[name][:, -1, chosen] for name in self.state.named})
        lanes = Lanes(self.problem, end.date, state, past, end.held, end.pnl)
        vars(lanes)["book"] = end
        return lanes


def drawn(chances: Tensor, count: int, rng: Rng) -> Tensor:
    """Places [..., count] by their chances [..., M], each about as often as it is due."""
    total = chances.double().cumsum(-1)
    steps = torch.arange(count, device=total.device) + rng.uniform(*chances.shape[:-1], 1)
    places = torch.searchsorted(total, steps / count * total[..., -1:], right=True)
    return places.clamp(max=chances.shape[-1] - 1)
