"""Heston-Nandi GARCH assets, joined by DCC correlations and a Student-t copula."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hedging.errors import require, require_between
from hedging.markets import packed
from hedging.markets.base import Market, State
from hedging.markets.copula import StudentCopula, normal_to_t
from hedging.tensors import column

LOG2_E = math.log2(math.e)


@dataclass(frozen=True)
class DccGarch(Market):
    """For each asset, with z standard normal,

        log return = rate + λ h + √h z,        h′ = ω + β h + α (z − γ √h)².

    The z share a t copula whose correlation is Q normalized, and with ξ the unit-variance t
    variates behind them, Q′ = (1 − a − b) Q̄ + a ξ ξᵀ + b Q.
    """

    kind = "dcc_garch"

    omega: tuple[float, ...]
    alpha: tuple[float, ...]
    beta: tuple[float, ...]
    gamma: tuple[float, ...]
    risk_premium: tuple[float, ...]  # λ
    dcc_a: float
    dcc_b: float
    dof: float  # ν
    correlation: tuple[tuple[float, ...], ...]  # Q̄
    weights: tuple[float, ...] | None = None
    fitted_from: str | None = None
    fitted_to: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("omega", "alpha", "beta", "gamma", "risk_premium", "weights"):
            values = getattr(self, name)
            if values is not None:
                valid = len(values) == self.size and all(map(math.isfinite, values))
                require(valid, f"market.{name}", f"must hold {self.size} numbers", list(values))
        self._check_variances()
        self._check_dependence()

    def _check_variances(self) -> None:
        for name in ("omega", "alpha", "beta"):
            values = getattr(self, name)
            require(min(values) >= 0, f"market.{name}", "must not be negative", list(values))
        for i, asset in enumerate(self.assets):
            worst = max(self.persistence[i], self._neutral_persistence[i])
            key = f"market.beta + market.alpha * market.gamma^2 of {asset}"
            rule = "must be below 1 under both measures for the GARCH to be stationary"
            require(worst < 1, key, rule, f"{worst:.6g}")
            level = self.omega[i] + self.alpha[i]
            require(level > 0, f"market.omega + market.alpha of {asset}", "must be positive", level)

    def _check_dependence(self) -> None:
        require_between("market.dcc_a", self.dcc_a, 0, 1)
        require_between("market.dcc_b", self.dcc_b, 0, 1)
        total = self.dcc_a + self.dcc_b
        require(total < 1, "market.dcc_a + market.dcc_b", "must be below 1", total)
        require(2 < self.dof <= 1e6, "market.dof", "must exceed 2 and be at most 1e6", self.dof)
        valid = [len(row) for row in self.correlation] == [self.size] * self.size
        if valid:
            matrix = np.array(self.correlation)
            valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
            valid = valid and np.linalg.eigvalsh(matrix)[0] > 0
        rule = f"must be a positive definite {self.size}x{self.size} correlation matrix"
        require(valid, "market.correlation", rule, [list(row) for row in self.correlation])

    def _persistence(self, gamma: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(b + a * g * g for a, b, g in zip(self.alpha, self.beta, gamma, strict=True))

    @cached_property
    def persistence(self) -> tuple[float, ...]:
        return self._persistence(self.gamma)

    @cached_property
    def _neutral_gamma(self) -> tuple[float, ...]:
        return tuple(g + p + 0.5 for g, p in zip(self.gamma, self.risk_premium, strict=True))

    @cached_property
    def _neutral_persistence(self) -> tuple[float, ...]:
        return self._persistence(self._neutral_gamma)

    @cached_property
    def _copula(self) -> StudentCopula:
        return StudentCopula(self.dof)

    @cached_property
    def long_run_variance(self) -> tuple[float, ...]:
        terms = zip(self.omega, self.alpha, self.persistence, strict=True)
        return tuple((omega + alpha) / (1 - kept) for omega, alpha, kept in terms)

    @cached_property
    def long_run_q(self) -> tuple[float, ...]:
        return tuple(x for i, row in enumerate(self.correlation) for x in row[i:])

    @cached_property
    def leverage(self) -> tuple[float, ...]:
        return tuple(-2 * a * g for a, g in zip(self.alpha, self._neutral_gamma, strict=True))

    @property
    def shock_size(self) -> int:
        return self.size + (self.size > 1)  # one more for the copula's chi-square

    @property
    def default_weights(self) -> tuple[float, ...]:
        return self.weights or super().default_weights

    def step(self, state: State, shocks: Tensor) -> State:
        z, q = shocks, state.q.expand(-1, *shocks.shape[1:])
        if self.size > 1:
            x = packed.colour(state.q, shocks[:-1]) * packed.diagonal(state.q).rsqrt()
            x *= self._copula.mixing(shocks[-1])
            z, q = self._copula.to_normal(x), self._next_q(state.q, x)
        deviation = state.variance.rsqrt() * state.variance
        growth = torch.addcmul(deviation * z, column(self.risk_premium, z), state.variance)
        spot = growth.add_(self.rate).mul_(LOG2_E).exp2_().mul_(state.spot)
        return State(spot, self._next_variance(state.variance, deviation, z), q)

    def observe(self, state: State, spot: Tensor) -> State:
        deviation = state.variance.sqrt()
        drift = self.rate + column(self.risk_premium, spot) * state.variance
        z, q = ((spot / state.spot).log() - drift) / deviation, state.q
        if self.size > 1:
            t = normal_to_t(z.double().cpu().numpy(), self.dof)
            q = self._next_q(q, torch.as_tensor(t).to(z) / math.sqrt(self.dof))
        return State(spot, self._next_variance(state.variance, deviation, z), q)

    def _next_variance(self, variance: Tensor, deviation: Tensor, z: Tensor) -> Tensor:
        news = torch.addcmul(z, column(self.gamma, z), deviation, value=-1).square_()
        carried = torch.addcmul(column(self.omega, z), column(self.beta, z), variance)
        return torch.addcmul(carried, column(self.alpha, z), news).clamp_min_(1e-14)

    def _next_q(self, q: Tensor, x: Tensor) -> Tensor:
        """`x` holds the t variates divided by √ν."""
        result = packed.outer(x * math.sqrt(self.dcc_a * (self.dof - 2))).add_(q, alpha=self.dcc_b)
        return result.add_(column(self.long_run_q, q), alpha=1 - self.dcc_a - self.dcc_b)

    def risk_neutral(self) -> "DccGarch":
        return replace(self, gamma=self._neutral_gamma, risk_premium=(-0.5,) * self.size)

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        # The gap is taken in double precision: persistence can be within rounding of one.
        gap = column(tuple(1 - kept for kept in self._neutral_persistence), variance)
        level = (column(self.omega, variance) + stress * column(self.alpha, variance)) / gap
        memory = -torch.expm1(days * torch.log1p(-gap.clamp(max=1 - 1e-7))) / gap
        to_come = (level * (days - memory)).clamp(min=0)
        return torch.addcmul(stress * to_come, stress * memory, variance)
