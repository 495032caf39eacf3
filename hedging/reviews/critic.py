"""One network for all reviews: a period's VaR, the mean excess beyond that, and the margin.

Its last layer changes with the date. A network that cannot tell one review from the next takes
its own forecast plus a loss for its target, and under a tail measure that runs away.
"""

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

HEADS = 12
WIDTH, OUTLIER = 48, 8.0  # the second in deviations, at which an input levels off
LEAST_EXCESS, LEAST_SPREAD = 0.01, 0.02  # of the usual excess, and of an input's size
SUBDUED = 3.0
AT_RISK = 0.05  # of the usual excess: with less, a VaR is too near zero to be tested


class Forecast(NamedTuple):
    """[..., B] each, net of the reference value."""

    var: Tensor
    excess: Tensor  # E(outcome − VaR)₊ / (1 − α)
    margin: Tensor


class ReviewCritic(Critic):
    mix: Tensor
    centre: Tensor
    spread: Tensor
    reach: Tensor  # what the next margin counts for: 1, but early in training
    money: Tensor  # the usual size of a period's risk

    def __init__(self, problem: Problem, risk: RiskMeasure, every: int, rng: Rng) -> None:
        super().__init__()
        self.problem, self.risk, self.every = problem, risk, every
        market = problem.market.pricing_model or problem.market
        book = Lanes.at_the_sale(problem, market.initial_state(1, rng.device)).book
        size, self.features = len(self.inputs(book)), len(book.marks.features)
        count = len(review_dates(problem, every))
        heads = min(count, HEADS)
        self.network = Mlp([size, WIDTH, WIDTH, 3 * heads], silu, rng)
        places = torch.linspace(0, heads - 1, count, device=rng.device)[:, None]
        # [periods, heads]: each period lies between two heads.
        self.register_buffer(
            "mix", (1 - (places - torch.arange(heads).to(places)).abs()).relu(), False
        )
        for name, shape in (
            ("centre", (size, 1)),
            ("spread", (size, 1)),
            ("reach", ()),
            ("money", ()),
        ):
            self.register_buffer(name, torch.ones(shape, device=rng.device))

    def inputs(self, book: Book) -> Tensor:
        """[F, B]."""
        return inputs(self.problem, book.marks, book.held)

    def scale_to(self, inputs: Tensor, losses: Tensor) -> None:
        """From a sample of all periods: [periods, F, B] and [periods, B]."""
        self.centre.copy_(inputs.mean((0, 2))[:, None])
        self.spread.copy_(inputs.std((0, 2))[:, None] + LEAST_SPREAD * self.centre.abs() + 1e-6)
        # The position matters little, and noise along it would count as risk.
        self.spread[self.features :] *= SUBDUED
        self.money.copy_(losses.std() + 1e-5 * self.problem.contract.notional)

    def forward(self, inputs: Tensor, periods: slice) -> Forecast:
        """From the inputs [periods, F, B] at the start of each."""
        x = soft_clip((inputs - self.centre) / self.spread, OUTLIER) / 2
        heads = self.network(x.transpose(0, 1)).unflatten(0, (3, -1))
        level, size, gap = (heads * self.mix[periods].T[..., None]).sum(1)
        left = torch.arange(len(self.mix), 0, -1, device=x.device)[periods, None]
        var = self.money * (level + 1) * left.sqrt()
        excess = self.money * (softplus(size) + LEAST_EXCESS)
        if self.risk.tail_only:
            return Forecast(var, excess, var + excess)
        return Forecast(var, excess, var.detach() + excess.detach() * (2 * gap - 1))

    def forecast(self, book: Book) -> Forecast:
        period = book.date // self.every
        return Forecast(*(x[0] for x in self(self.inputs(book)[None], slice(period, period + 1))))

    def margin(self, book: Book) -> Tensor:
        return once_ended(
            self.problem, book.marks, book.held, self.reach * self.forecast(book).margin
        )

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
            forecast = self.forecast(book)
            at_risk = (forecast.excess > AT_RISK * self.money) & (book.marks.ended[0] == 0)
            rows.append((outcome > forecast.var, at_risk))
        exceeded, counted = map(torch.stack, zip(*rows, strict=True))
        return exceeded, counted
