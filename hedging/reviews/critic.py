"""The reviews' critic: one network for the margin, and one for a period's VaR and mean excess.

The VaR is learned as its gap from the margin. An error in the margin's level then stays out of the
tail, where it would count as risk again at every review.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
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
from hedging.reviews.guesses import first_guess
from hedging.reviews.marks import inputs, marks, once_ended
from hedging.reviews.periods import Book, Lanes, Period, review_dates
from hedging.risk import RiskMeasure

HEADS = 12
WIDTH, OUTLIER = 48, 8.0  # the second in deviations, at which an input levels off
LEAST_EXCESS, LEAST_SPREAD = 0.01, 0.02  # of a period's risk, and of an input's size
SUBDUED = 3.0  # the position matters little, and noise along it would count as risk
AT_RISK = 0.05  # of the usual excess: with less, a VaR is too near zero to be tested
ALL = slice(None)


class Forecast(NamedTuple):
    """[..., B] each, net of the reference value."""

    var: Tensor
    excess: Tensor  # E(outcome − VaR)₊ / (1 − α)
    margin: Tensor


class DatedNetwork(nn.Module):
    """Its last layer changes with the date, so that it can tell one review from the next."""

    mix: Tensor  # [periods, heads]: each period lies between two heads

    def __init__(self, inputs: int, outputs: int, periods: int, rng: Rng) -> None:
        super().__init__()
        heads = min(periods, HEADS)
        self.layers = Mlp([inputs, WIDTH, WIDTH, outputs * heads], silu, rng)
        places = torch.linspace(0, heads - 1, periods, device=rng.device)[:, None]
        mix = (1 - (places - torch.arange(heads).to(places)).abs()).relu()
        self.register_buffer("mix", mix, persistent=False)

    def forward(self, inputs: Tensor, periods: slice) -> Tensor:
        """[F, periods, B] to [outputs, periods, B]."""
        heads = self.layers(inputs).unflatten(0, (-1, self.mix.shape[1]))
        return (heads * self.mix[periods].T[..., None]).sum(1)


class ReviewCritic(Critic):
    centre: Tensor
    spread: Tensor
    money: Tensor  # the usual size of a period's loss

    def __init__(self, problem: Problem, risk: RiskMeasure, every: int, rng: Rng) -> None:
        super().__init__()
        self.problem, self.risk, self.every = problem, risk, every
        self.guess = first_guess(problem, risk, every)
        market = problem.market.pricing_model or problem.market
        book = Lanes.at_the_sale(problem, market.initial_state(1, rng.device)).book
        self.terms, self.features = len(self.guess.terms(book)), len(book.marks.features)
        size, count = len(self.inputs(book)) - self.terms, len(review_dates(problem, every))
        self.values, self.tails = (DatedNetwork(size, n, count, rng) for n in (1, 2))
        for name, shape in (("centre", (size, 1, 1)), ("spread", (size, 1, 1)), ("money", ())):
            self.register_buffer(name, torch.ones(shape, device=rng.device))

    def inputs(self, book: Book) -> Tensor:
        """[F, B]: the guess's terms, then what the networks see."""
        return torch.cat([self.guess.terms(book), inputs(self.problem, book.marks, book.held)])

    def scale_to(self, inputs: Tensor, losses: Tensor) -> None:
        """From a sample of all periods: [F, periods, B] and [periods, B]."""
        seen = inputs[self.terms :]
        self.centre.copy_(seen.mean((1, 2), keepdim=True))
        self.spread.copy_(seen.std((1, 2), keepdim=True) + LEAST_SPREAD * self.centre.abs() + 1e-6)
        self.spread[self.features :] *= SUBDUED
        self.money.copy_(losses.std() + 1e-5 * self.problem.contract.notional)

    def _standard(self, inputs: Tensor) -> Tensor:
        return soft_clip((inputs[self.terms :] - self.centre) / self.spread, OUTLIER) / 2

    def margins(self, inputs: Tensor, periods: slice = ALL) -> Tensor:
        """[periods, B] from the inputs [F, periods, B] at the start of each."""
        output = self.values(self._standard(inputs), periods)[0]
        return self.guess.margin(inputs[: self.terms], output, self.money)

    def tail(self, inputs: Tensor, periods: slice = ALL) -> tuple[Tensor, Tensor]:
        """The VaR less the margin, and the mean excess."""
        gap, size = self.tails(self._standard(inputs), periods)
        unit = self.guess.unit(inputs[: self.terms], self.money)
        return unit * (gap - 0.5), unit * (softplus(size) + LEAST_EXCESS)

    def _on_its_date(self, book: Book) -> tuple[Tensor, slice]:
        period = book.date // self.every
        return self.inputs(book)[:, None], slice(period, period + 1)

    def forecast(self, book: Book) -> Forecast:
        found = self._on_its_date(book)
        margin, (gap, excess) = self.margins(*found)[0], self.tail(*found)
        return Forecast(margin + gap[0], excess[0], margin)

    def margin(self, book: Book) -> Tensor:
        alive = self.margins(*self._on_its_date(book))[0]
        return once_ended(self.problem, book.marks, book.held, alive)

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
