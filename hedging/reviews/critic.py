"""One network for all reviews: a period's VaR, the mean excess beyond it, and the margin."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu, softplus

from hedging.core.networks import Mlp
from hedging.core.tensors import Rng, soft_clip
from hedging.critics.base import Critic
from hedging.critics.capital import net_of_price
from hedging.episode import Episode
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.reviews.marks import inputs, marks, once_ended
from hedging.reviews.periods import Book, Lanes, Period, review_dates
from hedging.risk import RiskMeasure

WIDTH, OUTLIER = 48, 8.0  # the second in deviations, at which an input levels off
LEAST_EXCESS, LEAST_SPREAD = 0.01, 0.02  # of the usual excess, and of an input's size
AT_RISK = 0.05  # of the usual excess: with less, a VaR is too near zero to be tested


class Forecast(NamedTuple):
    """[B] each, net of the reference value."""

    var: Tensor
    excess: Tensor  # E(outcome − VaR)₊ / (1 − α)
    margin: Tensor


class ReviewCritic(Critic):
    centre: Tensor
    spread: Tensor
    money: Tensor  # the usual size of a period's risk

    def __init__(self, problem: Problem, risk: RiskMeasure, every: int, rng: Rng) -> None:
        super().__init__()
        self.problem, self.risk, self.every = problem, risk, every
        market = problem.market.pricing_model or problem.market
        size = len(
            self.inputs(Lanes.at_the_sale(problem, market.initial_state(1, rng.device)).book)
        )
        self.network = Mlp([size, WIDTH, WIDTH, 3], silu, rng)
        for name, shape in (("centre", (size, 1)), ("spread", (size, 1)), ("money", ())):
            self.register_buffer(name, torch.ones(shape, device=rng.device))

    def inputs(self, book: Book) -> Tensor:
        """[F, B]. The first row counts the periods that are left."""
        left = math.ceil((self.problem.contract.days - book.date) / self.every)
        rows = inputs(self.problem, book.marks, book.held)
        return torch.cat([torch.full_like(rows[:1], left), rows])

    def scale_to(self, inputs: Tensor, losses: Tensor) -> None:
        self.centre.copy_(inputs.mean(1, keepdim=True))
        self.spread.copy_(inputs.std(1, keepdim=True) + LEAST_SPREAD * self.centre.abs() + 1e-6)
        self.money.copy_(losses.std() + 1e-5 * self.problem.contract.notional)

    def forward(self, inputs: Tensor) -> Forecast:
        level, size, gap = self.network(
            soft_clip((inputs - self.centre) / self.spread, OUTLIER) / 2
        )
        var = self.money * (level * inputs[0].sqrt() + 1)
        excess = self.money * (softplus(size) + LEAST_EXCESS)
        if self.risk.tail_only:
            return Forecast(var, excess, var + excess)
        return Forecast(var, excess, var.detach() + excess.detach() * (2 * gap - 1))

    def margin(self, book: Book) -> Tensor:
        return once_ended(self.problem, book.marks, book.held, self(self.inputs(book)).margin)

    def start_value(self, start: State, pricer: Pricer) -> Tensor:
        book, days = Lanes.at_the_sale(self.problem, start).book, self.problem.contract.days
        capital = book.marks.reference[0] + self.margin(book)
        return net_of_price(self.problem, capital, self.problem.premium(start, pricer), days)

    def rest_of_period(
        self, episode: Episode, positions: Tensor, held: Tensor, date: int
    ) -> tuple[Book, Tensor]:
        """The book on a date of a whole life, and the outcomes [B] up to the next review.

        `positions` [I, ·, B] begin on that date, and `held` [I, B] is carried into it.
        """
        end = min((date // self.every + 1) * self.every, episode.days)
        book = Book(date, marks(episode, date), held, torch.zeros_like(held[0]))
        period = Period.of(episode.between(date, end), book)
        return book, period.result(positions[:, : end - date]).outcome(self.margin)

    def exceedances(
        self, episode: Episode, positions: Tensor, pricer: Pricer
    ) -> tuple[Tensor, Tensor]:
        carried, rows = held_before(episode.prices.carried(positions)), []
        for date in review_dates(self.problem, self.every):
            book, outcome = self.rest_of_period(
                episode, positions[:, date:], carried[:, date], date
            )
            forecast = self(self.inputs(book))
            at_risk = (forecast.excess > AT_RISK * self.money) & (book.marks.ended[0] == 0)
            rows.append((outcome > forecast.var, at_risk))
        exceeded, counted = map(torch.stack, zip(*rows, strict=True))
        return exceeded, counted
