"""A critic that is linear in a small fixed basis, so that single noisy transitions can fit it."""

import math

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.tensors import column, soft_clip
from hedging.pricing.features import NAMED_ASSETS, VARIANCE_ROW, basket_features
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.sampling.states import highest_variance
from hedging.trainers.backward.value_model import ValueModel

# Bumps lie evenly in tanh(moneyness / this), so they are densest at the strike.
MONEYNESS_SCALE = 4.0
CENTRE = 0.5  # times the deviation: the moneyness at which vega, and so the risk, is largest
OUTERMOST = 0.87  # the last bump's place: five deviations out
SHARPNESS = 0.6  # a bump falls by this power of two at its neighbour's centre
BUMPS_BY_DEGREE = (11, 7, 5, 3)  # how many go with each Chebyshev polynomial in the variance
POOLED = 3  # correlation, concentration and the spread of variances come first among the others
OWN_TERMS = slice(1, BUMPS_BY_DEGREE[0], 2)  # those in which one asset's correction may differ
TRUSTED_AFTER = 3  # days left: nearer expiry, the value's ripples are finer than one day's move


def _bumps(x: Tensor, count: int) -> Tensor:
    """Gaussians [count, ...] centred evenly from −1 to 1."""
    half = (count - 1) / 2
    centres = column(tuple(i - half for i in range(count)), x[None])
    return ((x * half - centres).square().clamp(max=40) * -SHARPNESS).exp2()


class DateBumps(ValueModel):
    """Bumps in the moneyness, times polynomials in the variance and the basket's other features.

    Where no sample has a say, a local basis leaves the first guess as it is. Polynomials in the
    moneyness swing there, and earlier dates take the swing for a real fat tail.

    The hedge follows the next date's weights, which are the ones that it has to offset. So fitting
    today's critic leaves today's hedge as it was fitted.
    """

    def __init__(self, problem: Problem, risk: RiskMeasure, device: torch.device) -> None:
        super().__init__()
        market, self.days = problem.market, problem.contract.days
        self.coldest = math.log1p(-1 / 4)
        self.hottest = math.log1p((highest_variance(market, risk, self.days) - 1) / 4)
        self.basis_size = len(
            self.terms(Outlook.of(market, problem.option, market.initial_state(1), 1))
        )
        weights = problem.contract.basket_weights
        heaviest = sorted(range(market.size), key=lambda i: -weights[i])[:NAMED_ASSETS]
        self.size = market.size
        self.named = torch.tensor(sorted(heaviest) if market.size > 1 else []).long().to(device)
        self.register_buffer("weights", torch.zeros(self.days + 1, self.basis_size, device=device))

    def terms(self, outlook: Outlook) -> Tensor:
        """[basis_size, ...]."""
        distance = outlook.black.moneyness - outlook.black.deviation * CENTRE
        place = soft_clip(distance / MONEYNESS_SCALE, 1) / OUTERMOST
        fine = _bumps(place, BUMPS_BY_DEGREE[0])
        if outlook.market.constant_variance and outlook.market.size == 1:
            return fine
        features = basket_features(outlook)
        level = (features[VARIANCE_ROW] - self.coldest) / (self.hottest - self.coldest)
        x = 1.15 * soft_clip(2.4 * level - 1.2, 1)  # from −1 to 1 over the states, then flat
        chebyshev = (x, 2 * x * x - 1, (4 * x * x - 3) * x)
        pairs = zip(BUMPS_BY_DEGREE[1:], chebyshev, strict=True)
        rows = [fine, *(_bumps(place, count) * polynomial for count, polynomial in pairs)]
        if outlook.market.size > 1:
            others, coarse = soft_clip(features[VARIANCE_ROW + 1 :], 3), _bumps(place, 3)
            window = coarse.sum(0) / 2
            partners = torch.cat([coarse, (window * x)[None]])
            rows += [(others[:POOLED, None] * partners).flatten(0, 1), window * others[POOLED:]]
        return torch.cat(rows)

    def weights_on(self, date: int) -> tuple[Tensor, ...]:
        shrinkage = max(1 - (TRUSTED_AFTER / (self.days - date)) ** 2, 0)
        return shrinkage * self.weights[date + 1], self.weights[date]

    def outputs(self, outlook: Outlook, *weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        terms, (tomorrows, todays) = self.terms(outlook), weights
        return (
            torch.tensordot(tomorrows, terms, 1),
            torch.tensordot(todays, terms.detach(), 1),
            terms,
        )

    def basis(self, terms: Tensor, d1: Tensor) -> Tensor:
        return terms

    # The correction has one set of weights for the whole basket, and a smaller one for each of the
    # heaviest assets: P in all.

    def corrections(self, basis: Tensor, slopes: Tensor) -> Tensor:
        """Slopes [P, B] in those weights, from slopes [N, B] in each asset's correction."""
        own = slopes[self.named, None] * basis[OWN_TERMS]
        return torch.cat([basis * slopes.sum(0), own.flatten(0, 1)])

    def corrections_hessian(self, basis: Tensor, row_sums: Tensor, among_named: Tensor) -> Tensor:
        """[P, P], from each state's Hessian in the assets' corrections.

        Of that it needs only the rows' sums [N, B] and the named assets' block [n, n, B].
        """
        own, with_basket = basis[OWN_TERMS], self.corrections(basis, row_sums) @ basis.T
        blocks = torch.einsum("ijb,klb->ikjl", among_named, own[:, None] * own)
        with_own = torch.cat([with_basket[len(basis) :].T, blocks.flatten(2).flatten(0, 1)])
        return torch.cat([with_basket, with_own], 1)

    def by_asset(self, weights: Tensor) -> Tensor:
        """[P] as the policy holds them: [N, basis_size]."""
        table, own = weights[: self.basis_size].repeat(self.size, 1), weights[self.basis_size :]
        shared = table[self.named, OWN_TERMS]
        table[self.named, OWN_TERMS] = shared + own.view_as(shared)
        return table
