"""One asset with a surface of implied volatilities that moves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.settings import optional
from hedging.core.tensors import Rng, column
from hedging.markets.base import Market, State
from hedging.markets.gjr import skewed_t_quantiles
from hedging.markets.quantiles import MASSES, Quantiles

SHORTEST, DECAY, LONGEST = 6 / 252, 0.25, 5.0  # years
ANCHORS = (1 / 12, 0.5)  # years: the maturities whose volatilities are the first two factors
LOWEST_VOLATILITY, HIGHEST_VOLATILITY = 0.02, 3.0
FARTHEST = 4.0  # in M
FACTORS, WIDEST = 5, 5.0  # the factors stay within so many deviations of their mean
LEAST_SCALE = 0.05


def basis(moneyness: Tensor, years: Tensor) -> Tensor:
    """[5, ...]: what the volatility is linear in, at log(forward / strike) and a maturity.

    The form is François, Galarneau-Vincent, Gauthier and Godin's.
    """
    years = years.clamp(min=SHORTEST).expand_as(moneyness)
    m, term = (moneyness / years.sqrt()).clamp(-FARTHEST, FARTHEST), (years / LONGEST).log()
    return torch.stack(
        [
            torch.ones_like(m),
            torch.exp(-(years / DECAY).sqrt()),
            m.relu() + m.clamp(max=0).tanh(),
            -torch.expm1(-m * m) * term,
            -torch.expm1((3 * m.clamp(max=0)) ** 3) * term,
        ]
    )


_WEIGHTS = [math.exp(-math.sqrt(years / DECAY)) for years in ANCHORS]


def to_factors(loadings: Tensor) -> Tensor:
    """[5, ...]: two log volatilities at the money stand for the first two loadings."""
    levels = [(loadings[0] + x * loadings[1]).clamp(min=LOWEST_VOLATILITY).log() for x in _WEIGHTS]
    return torch.cat([torch.stack(levels), loadings[2:]])


def volatility(factors: Tensor, moneyness: Tensor, years: Tensor) -> Tensor:
    """Annual [...], from factors [5, ...]."""
    near, far = factors[:2].exp()
    slope = (near - far) / (_WEIGHTS[0] - _WEIGHTS[1])
    _, decay, *shapes = basis(moneyness, years)
    total = far + slope * (decay - _WEIGHTS[1])
    for loading, shape in zip(factors[2:], shapes, strict=True):
        total = torch.addcmul(total, loading, shape)
    return total.clamp(LOWEST_VOLATILITY, HIGHEST_VOLATILITY)


@dataclass(frozen=True, kw_only=True)
class Surface(Market):
    """With ε a skewed Student shock, σ the one-month implied volatility and x the five factors,

        log return = rate − log E exp(√h ε) + √h ε,      h = m σ² / days_per_year,
        m′ = (1 − a − b) · `realized` + (a ε² + b) m,
        x′ = mean + `persistence` (x − mean) + `response` (u, |u| − E|u|) + `noise` Z,   u = √m ε.

    Options trade on the surface, at whatever premium over the realized variance that holds.

    Examples:
        >>> market = markets.Surface(realized=0.8)
        >>> state = market.transition(market.initial_state(5), torch.zeros(market.shock_size, 5))
        >>> state.spot.shape
        torch.Size([1, 5])
    """

    kind = "surface"
    prices_contracts = True

    name: str = "surface"
    mean: tuple[float, ...] = (-1.7, -1.65, 0.2, 0.0, -0.02)
    spread: tuple[tuple[float, ...], ...] = ((0.0,) * 5,) * 5  # a root of the factors' covariance
    persistence: tuple[tuple[float, ...], ...] = ((0.0,) * 5,) * 5
    response: tuple[tuple[float, ...], ...] = ((0.0,) * 2,) * 5
    noise: tuple[tuple[float, ...], ...] = ((0.0,) * 5,) * 5
    realized: float = 1.0  # the mean of m
    clustering: tuple[float, ...] = (0.0, 0.0)  # a and b
    tail_dof: float = 8.0
    skew: float = -0.1
    fitted_from: str | None = optional(None)
    fitted_to: str | None = optional(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.size == 1, "market.assets", "must name one asset for a surface", list(self.assets)
        )
        shapes = {
            "mean": (5,),
            "spread": (5, 5),
            "persistence": (5, 5),
            "response": (5, 2),
            "noise": (5, 5),
            "clustering": (2,),
        }
        for name, shape in shapes.items():
            found = np.shape(np.array(getattr(self, name), dtype=object))
            require(found == shape, f"market.{name}", f"must have the shape {shape}", found)
        require_between("market.realized", self.realized, 0.05, 20)
        require_between("the sum of market.clustering", sum(self.clustering), 0, 0.999)
        require_between("market.tail_dof", self.tail_dof, 2.05, 1000)
        require_between("market.skew", self.skew, -0.95, 0.95)

    @property
    def shock_size(self) -> int:
        return 1 + FACTORS

    @property
    def long_run_variance(self) -> tuple[float, ...]:
        return (self.realized * math.exp(2 * self.mean[0]) / self.days_per_year,)

    @cached_property
    def _shocks(self) -> Quantiles:
        return Quantiles(skewed_t_quantiles(self.tail_dof, self.skew)[None])

    @cached_property
    def _moments(self) -> list[float]:
        """E|ε|, and ε's third and fourth cumulants."""
        (values,) = self._shocks.values
        return [float(x @ MASSES) for x in (np.abs(values), values**3, values**4 - 3)]

    def _state(self, spot: Tensor, factors: Tensor, scale: Tensor) -> State:
        variance = scale * (2 * factors[:1]).exp() / self.days_per_year
        return State(spot, variance.clamp(max=self.variance_ceiling), factors=factors, scale=scale)

    @property
    def variance_ceiling(self) -> float:
        return 0.15**2

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        spot = super().start(count, device).spot
        factors = column(self.mean, spot).repeat(1, count)
        return self._state(spot, factors, torch.full_like(spot, self.realized))

    def perturbed_start(self, count: int, rng: Rng) -> State:
        """The surface is drawn from its history's range."""
        start = super().perturbed_start(count, rng)
        factors = start.factors + _times(self.spread, rng.normal(FACTORS, count))
        scale = (
            start.scale * start.variance / self.long_run_variance[0]
            if sum(self.clustering)
            else start.scale
        )
        return self._completed(self._state(start.spot, factors, scale))

    def _trend(self, variance: Tensor) -> Tensor:
        _, third, fourth = self._moments
        return self.rate - variance * (1 / 2 + third * variance.sqrt() / 6 + fourth * variance / 24)

    def _next_scale(self, scale: Tensor, shock: Tensor) -> Tensor:
        a, b = self.clustering
        return ((1 - a - b) * self.realized + (a * shock.square() + b) * scale).clamp(
            min=LEAST_SCALE
        )

    def step(self, state: State, shocks: Tensor) -> State:
        shock = self._shocks(shocks[:1])
        spot = state.spot * (self._trend(state.variance) + state.variance.sqrt() * shock).exp()
        news = state.scale.sqrt() * torch.cat([shock, shock.abs() - self._moments[0]])
        mean = column(self.mean, shocks)
        gap = _times(self.persistence, state.factors - mean) + _times(self.response, news)
        reach = WIDEST * column(tuple(np.linalg.norm(self.spread, axis=1).tolist()), shocks)
        gap = (gap + _times(self.noise, shocks[1:])).clamp(-reach, reach)
        return self._state(spot, mean + gap, self._next_scale(state.scale, shock))

    def with_quotes(self, state: State, spot: Tensor | None, factors: Tensor) -> State:
        """The next day, given its close and its surface. Without a close, the same day."""
        if spot is None:
            return self._completed(self._state(state.spot, factors, state.scale))
        surprise = (self.with_dividends(spot) / state.spot).log() - self._trend(state.variance)
        scale = self._next_scale(state.scale, surprise / state.variance.sqrt())
        return self._completed(self._state(spot, factors, scale))

    def implied_variance(self, state: State, moneyness: Tensor, days: Tensor) -> Tensor:
        found = volatility(state.factors, moneyness[0], days / self.days_per_year)
        return found.square()[None] / self.days_per_year

    def risk_neutral(self) -> Self:
        """The stock earns the rate already. Its options are priced by the surface alone."""
        return self


def _times(matrix: tuple[tuple[float, ...], ...], x: Tensor) -> Tensor:
    flat = column(tuple(value for row in matrix for value in row), x.new_empty(0))
    return torch.tensordot(flat.view(len(matrix), -1), x, 1)
