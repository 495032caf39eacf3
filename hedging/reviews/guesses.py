"""Where the reviews' critic starts, and how its network's output moves it from there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.contracts.european import Black
from hedging.core.tensors import soft_clip
from hedging.problem import Problem
from hedging.reviews.periods import Book
from hedging.risk import RiskMeasure

PERIOD_STRESS = 0.8  # fits the CVaR of a chi-square with 3 to 100 degrees of freedom
OUTPUT_SCALE, REACH = 0.5, 1.5  # in the logarithm of the deviation
LEAST_VEGA = 0.003  # of (strike + basket) × deviation


@dataclass(frozen=True)
class Guess(ABC):
    problem: Problem
    every: int
    stress: float = 1.0  # by which the adversary is taken to inflate the variance of each shock

    @abstractmethod
    def terms(self, book: Book) -> Tensor:
        """[K, B]: all that the other two need of the books."""

    @abstractmethod
    def margin(self, terms: Tensor, output: Tensor, money: Tensor) -> Tensor:
        """[...] from terms [K, ...]. `money` is the usual size of a period's loss."""

    @abstractmethod
    def unit(self, terms: Tensor, money: Tensor) -> Tensor:
        """The size [...] of the coming period's risk."""

    def _periods_left(self, book: Book) -> int:
        return -((book.date - self.problem.contract.days) // self.every)


class Flat(Guess):
    """For any contract: the margin grows with the periods left, wherever the market is."""

    def terms(self, book: Book) -> Tensor:
        return torch.full_like(book.pnl[None], self._periods_left(book) ** 0.5)

    def margin(self, terms: Tensor, output: Tensor, money: Tensor) -> Tensor:
        return money * terms[0] * (output + 1)

    def unit(self, terms: Tensor, money: Tensor) -> Tensor:
        return money.expand_as(terms[0])


class StressedPrice(Guess):
    """Black's formula at a multiple of the stressed deviation.

    It is exact far from the strike, where an adversary would follow any slope that a network has.
    """

    def terms(self, book: Book) -> Tensor:
        problem, days = self.problem, self.problem.contract.days - book.date
        black = Outlook.of(
            problem.market, problem.contract, book.marks, days, self.stress, problem.gross_up
        ).black
        vega = black.vega + LEAST_VEGA * (black.strike + black.basket) * black.deviation
        unit = problem.contract.quantity * vega / (4 * self._periods_left(book))
        rows = black.basket, black.strike, black.deviation, book.marks.reference[0], unit
        return torch.stack(torch.broadcast_tensors(*rows))

    def margin(self, terms: Tensor, output: Tensor, money: Tensor) -> Tensor:
        option, (basket, strike, deviation, reference, _) = self.problem.option, terms
        black = Black(option, basket, strike, deviation)
        return (
            option.quantity * black.widen(soft_clip(OUTPUT_SCALE * output, REACH)).value - reference
        )

    def unit(self, terms: Tensor, money: Tensor) -> Tensor:
        return terms[-1]


def first_guess(problem: Problem, risk: RiskMeasure, every: int) -> Guess:
    """More variance is all that the adversary wants only if a European option was sold, and is
    hedged with the stock alone. A period's mean square strays less than one day's.
    """
    contract = problem.contract
    sold = contract.closed_form and contract.quantity > 0 and len(problem.hedges) == 1
    bounded = problem.limits or problem.market.prices_contracts or problem.market.finite
    if not sold or bounded or not risk.tail_only or any(problem.ledger.quadratic_costs):
        return Flat(problem, every)
    return StressedPrice(
        problem, every, 1 + PERIOD_STRESS * (risk.variance_stress - 1) / every**0.5
    )
