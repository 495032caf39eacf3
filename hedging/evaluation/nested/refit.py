"""A critic refitted on the states that adversaries reach, seeing all that the surface averages over."""

from typing import NamedTuple

import torch
from torch import Tensor

from hedging.core.tensors import Rng, soft_clip
from hedging.critics.adversary import Capital
from hedging.markets import packed
from hedging.markets.base import State
from hedging.pricing.analytic import Lognormal
from hedging.pricing.features import NAMED_ASSETS, basket_features
from hedging.problem import Problem

RANDOM_FEATURES = 24
RIDGE = 0.02  # towards the next date's weights, on standardized features
MARGIN = 0.1  # of a feature's range: beyond it the correction is flat
LEAST_SCALE = 0.05  # of the problem's size


class DateFit(NamedTuple):
    low: Tensor  # [F, 1]
    high: Tensor
    slopes: Tensor  # [F]
    level: Tensor


class RefittedCritic:
    """Another critic's capital, plus a regression on each date of what that one misses.

    Its inputs are the position held, the basket's make-up, each asset's variance and the
    correlations. Outside the states that it was fitted on it adds nothing new, so it cannot run away.
    """

    def __init__(self, problem: Problem, base: Capital, stress: float, rng: Rng) -> None:
        self.problem, self.base, self.stress = problem, base, stress
        self.dates: dict[int, DateFit] = {}
        start = problem.market.begin(1, rng.device)
        count = len(self._inputs(start, start.spot, 1))
        self.mixing = rng.normal(RANDOM_FEATURES, count) / count**0.5
        self.offsets = rng.normal(RANDOM_FEATURES, 1)

    def _inputs(self, state: State, held: Tensor, days_left: int) -> Tensor:
        problem = self.problem
        lognormal = Lognormal(problem.market, problem.european, state, days_left, self.stress)
        black = lognormal.black
        gap = (held - lognormal.shares * black.delta) * state.spot / black.basket
        rows = [
            basket_features(lognormal),
            soft_clip(black.moneyness * black.deviation, 12)[None],
            soft_clip(5 * gap.sum(0, keepdim=True), 3),
        ]
        if problem.market.size > 1:
            rows += [
                soft_clip(10 * gap[:NAMED_ASSETS], 3),
                packed.diagonal(state.q).mean(0)[None].log(),
            ]
        return torch.cat(rows)

    def _terms(self, state: State, held: Tensor, days_left: int) -> tuple[Tensor, Tensor, Tensor]:
        """The features [F, B], the base's capital [B], and the money in which errors are measured."""
        inputs = self._inputs(state, held, days_left).flatten(1)
        hidden = 4 * torch.addmm(self.offsets, self.mixing, 2 * inputs).sigmoid_()
        base = self.base(state, held, days_left).flatten()
        basket = self.problem.contract.basket(state.spot).flatten()
        # Far in the money, an error in the hedge costs in proportion to the basket.
        return torch.cat([inputs, hidden]), base, LEAST_SCALE * (self.problem.size + basket)

    def __call__(self, state: State, held: Tensor, days_left: int) -> Tensor:
        (features, base, scale), fit = self._terms(state, held, days_left), self.dates[days_left]
        correction = fit.slopes @ features.clamp(fit.low, fit.high) + fit.level
        return (base + scale * correction).view(state.shape)

    def fit(self, state: State, held: Tensor, days_left: int, capital: Tensor) -> None:
        """Regress one date on the capital [B] that its states' inner simulations show."""
        features, base, scale = self._terms(state, held, days_left)
        low, high = features.aminmax(dim=1, keepdim=True)
        later = self.dates.get(days_left - 1)
        prior = later.slopes if later else torch.zeros_like(features[:, 0])
        target = ((capital - base) / scale).float() - prior @ features
        centred = features - features.mean(1, keepdim=True)
        normal = (centred @ centred.T / len(target)).double()
        ridge = (RIDGE * normal.diagonal() + 1e-4).diag()
        pull = (centred @ (target - target.mean()) / len(target)).double()
        step = torch.linalg.solve_ex(normal + ridge, pull).result.float()
        # Weighted so that the errors have a mean of zero in money, as the adversary counts them.
        level = (target - step @ features) @ scale / scale.sum()
        room = MARGIN * (high - low)
        self.dates[days_left] = DateFit(low - room, high + room, prior + step, level)
