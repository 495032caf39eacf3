"""GJR-GARCH assets with fat-tailed, skewed shocks, joined like the Heston-Nandi ones."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.tensors import Rng, column
from hedging.markets.base import State
from hedging.markets.dcc import DccMarket
from hedging.markets.hints import AdversaryHints
from hedging.markets.quantiles import MASSES, NORMALS, Quantiles

# The exponential of a Student variate has no mean, so its tails are squeezed within this bound.
LARGEST_SHOCK = 12.0
LARGEST_DEVIATION = 0.15  # of a day's log return: no run of shocks takes it further
MILD_STRESS = 1.5  # a stress above this is an adversary's, kept up day after day
CUMULANT_DEGREE = 6
COMMON_SPREAD = 0.6  # of the log variances, at a perturbed start


def skewed_t_quantiles(dof: float, skew: float) -> np.ndarray:
    """Hansen's skewed Student law at `NORMALS`, bounded, with mean zero and variance one."""
    below = special.ndtr(NORMALS) < (1 - skew) / 2
    side = np.where(below, 1 - skew, 1 + skew)
    tail = np.where(below, special.ndtr(NORMALS), special.ndtr(-NORMALS)) / side
    raw = np.where(below, 1, -1) * side * special.stdtrit(dof, tail) * math.sqrt(1 - 2 / dof)
    bounded = raw / (1 + (raw / LARGEST_SHOCK) ** 4) ** 0.25
    centred = bounded - bounded @ MASSES
    return np.asarray(centred / math.sqrt(centred**2 @ MASSES))


@cache
def _tail_squares(shocks: Quantiles, stress: float) -> tuple[np.ndarray, np.ndarray]:
    """What falls and rises [N] add to E ε², in the tails where a normal's square is `stress`."""
    chances = stress * MASSES
    if stress > 1:
        # E[z² | z > c] is 1 + c times the inverse of Mills's ratio.
        edge = optimize.brentq(
            lambda c: 1 + c * math.sqrt(2 / math.pi) / special.erfcx(c / 2**0.5) - stress, 0, stress
        )
        beyond = MASSES * (np.abs(NORMALS) >= min(edge, NORMALS[-1]))
        chances = beyond / beyond.sum()
    return shocks.values.clip(max=0) ** 2 @ chances, shocks.values.clip(min=0) ** 2 @ chances


@dataclass(frozen=True, kw_only=True)
class DccGjr(DccMarket):
    """For each asset, with ε a skewed Student shock of variance one,

        log return = rate + λ √h − log E exp(√h ε) + √h ε,
        h′ = ω + (α + γ [ε < 0]) h ε² + β h.

    λ is a daily Sharpe ratio, and the risk-neutral twin has none.

    Examples:
        >>> market = markets.DccGjr(tail_dof=[5])
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([1, 5])
    """

    kind = "dcc_gjr"

    omega: tuple[float, ...] = (4e-6,)
    alpha: tuple[float, ...] = (0.03,)
    gamma: tuple[float, ...] = (0.1,)
    beta: tuple[float, ...] = (0.9,)
    risk_premium: tuple[float, ...] = (0.02,)  # λ
    tail_dof: tuple[float, ...] = (6.0,)
    skew: tuple[float, ...] = (-0.05,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_each("omega", "alpha", "gamma", "beta", "risk_premium", "tail_dof", "skew")
        for i, asset in enumerate(self.assets):
            require_between(f"market.tail_dof of {asset}", self.tail_dof[i], 2.05, 1000)
            require_between(f"market.skew of {asset}", self.skew[i], -0.95, 0.95)
            require_between(f"market.omega of {asset}", self.omega[i], 1e-16, 1)
            least = min(self.alpha[i], self.beta[i], self.alpha[i] + self.gamma[i])
            require(
                least >= 0,
                f"market.alpha, beta and alpha + gamma of {asset}",
                "must not be negative",
                least,
            )
        for asset, kept in zip(self.assets, self.persistence, strict=True):
            require(kept < 1, f"the persistence of {asset}", "must be below 1", f"{kept:.6g}")

    @cached_property
    def shocks(self) -> Quantiles:
        return Quantiles(np.stack([*map(skewed_t_quantiles, self.tail_dof, self.skew)]))

    @cached_property
    def _response(self) -> tuple[float, ...]:
        """E (α + γ [ε < 0]) ε²."""
        falls = self.shocks.values.clip(max=0) ** 2 @ MASSES
        return tuple((np.array(self.alpha) + np.array(self.gamma) * falls).tolist())

    @cached_property
    def persistence(self) -> tuple[float, ...]:
        return tuple(beta + news for beta, news in zip(self.beta, self._response, strict=True))

    @cached_property
    def long_run_variance(self) -> tuple[float, ...]:
        return tuple(w / (1 - kept) for w, kept in zip(self.omega, self.persistence, strict=True))

    @cached_property
    def _cumulant(self) -> list[tuple[float, ...]]:
        """log E exp(σ ε) / σ² as a polynomial in σ, highest power first."""
        points = np.linspace(0.001, 1, 40) * LARGEST_DEVIATION
        exact = np.log(np.exp(points[:, None, None] * self.shocks.values) @ MASSES)
        rows = np.polyfit(points, exact / points[:, None] ** 2, CUMULANT_DEGREE)
        return [tuple(row.tolist()) for row in rows]

    def trend(self, variance: Tensor) -> Tensor:
        """The mean log return [N, ...]."""
        deviation, total = variance.sqrt().clamp(max=LARGEST_DEVIATION), torch.zeros_like(variance)
        for coefficients in self._cumulant:
            total = torch.addcmul(column(coefficients, variance), total, deviation)
        return self.rate + column(self.risk_premium, variance) * deviation - total * variance

    def step(self, state: State, shocks: Tensor) -> State:
        z, q = self.joined(state, shocks)
        variance = state.variance.clamp(max=self.variance_ceiling)
        surprise = variance.sqrt() * self.shocks(z)
        spot = state.spot * (self.trend(variance) + surprise).exp()
        return State(spot, self._next_variance(variance, surprise), q)

    def observe(self, state: State, spot: Tensor) -> State:
        surprise = (spot / state.spot).log() - self.trend(state.variance)
        q = self.observed_q(state.q, self.shocks.normal_of(surprise / state.variance.sqrt()))
        return State(spot, self._next_variance(state.variance, surprise), q)

    def _next_variance(self, variance: Tensor, surprise: Tensor) -> Tensor:
        response = column(self.alpha, surprise) + column(self.gamma, surprise) * (surprise < 0)
        carried = torch.addcmul(column(self.omega, surprise), column(self.beta, surprise), variance)
        return torch.addcmul(carried, response, surprise.square()).clamp(max=self.variance_ceiling)

    def risk_neutral(self) -> Self:
        return replace(self, risk_premium=(0.0,) * self.size)

    def _stressed_persistence(self, stress: float) -> list[float]:
        """Beyond a mild stress the variance feeds on itself, and soon reaches its ceiling."""
        (falls, rises), (mild_falls, mild_rises) = (
            _tail_squares(self.shocks, level) for level in (max(stress, MILD_STRESS), MILD_STRESS)
        )
        feedback = np.array(self.alpha) * (falls + rises - mild_falls - mild_rises)
        feedback += np.array(self.gamma) * (falls - mild_falls)
        return list((self.persistence + feedback).tolist())

    @property
    def variance_ceiling(self) -> float:
        return LARGEST_DEVIATION**2

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        rates = [math.log(max(kept, 1e-7)) or 1e-7 for kept in self._stressed_persistence(stress)]
        rate, ceiling = column(tuple(rates), variance), self.variance_ceiling
        level = -column(self.omega, variance) / torch.expm1(rate)  # the recursion's fixed point
        free = days
        if max(rates) > 0:
            variance = variance.clamp(max=ceiling)
            rise = ((ceiling - level).abs() / (variance - level).abs().clamp(min=1e-30)).log()
            free = torch.where(rate > 0, (rise / rate).minimum(days), days)
        memory = torch.expm1(free * rate) / torch.expm1(rate)
        total = (level * (free - memory)).clamp(min=0) + memory * variance
        square = np.add(*_tail_squares(self.shocks, stress))
        return column(tuple(square.tolist()), variance) * (total + ceiling * (days - free))

    @cached_property
    def adversary_hints(self) -> AdversaryHints:
        return _GjrHints(self)

    def perturbed_start(self, count: int, rng: Rng) -> State:
        """Its variance ranges far more widely than Heston-Nandi's, and so do its starts."""
        start = super().perturbed_start(count, rng)
        common = torch.exp(COMMON_SPREAD * (rng.normal(count) - COMMON_SPREAD / 2))
        return start.replace(variance=(start.variance * common).clamp(max=self.variance_ceiling))


class _GjrHints(AdversaryHints):
    market: DccGjr

    def stressed_variance(self, stress: float) -> tuple[float, ...]:
        market = self.market
        terms = zip(market.omega, market._stressed_persistence(stress), strict=True)
        return tuple(min(w / max(1 - kept, 1e-12), market.variance_ceiling) for w, kept in terms)

    def leverage_at(self, variance: Tensor, stress: float) -> Tensor:
        """Across a stressed fall and rise. It grows with the deviation, and ends at the ceiling."""
        move, after = (stress * variance).sqrt(), self.market._next_variance
        return (after(variance, move) - after(variance, -move)) / (2 * move)

    def variance_news(self, variance: Tensor, stress: float) -> Tensor:
        return stress * column(self.market._response, variance) * variance
