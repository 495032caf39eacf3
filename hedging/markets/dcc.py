"""Assets joined by DCC correlations and a Student-t copula, whatever their own dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.settings import optional
from hedging.core.tensors import column
from hedging.markets import packed
from hedging.markets.base import Market, State
from hedging.markets.copula import StudentCopula, normal_to_t


@dataclass(frozen=True, kw_only=True)
class DccMarket(Market):
    """Each asset's shock is a function of a standard normal z.

    The z share a t copula whose correlation is Q normalized, and with ξ the unit-variance t
    variates behind them, Q′ = (1 − a − b) Q̄ + a ξ ξᵀ + b Q.
    """

    dcc_a: float = 0.0
    dcc_b: float = 0.0
    dof: float = 30.0  # ν
    correlation: tuple[tuple[float, ...], ...] = ((1.0,),)  # Q̄
    weights: tuple[float, ...] | None = optional(None)  # of the default basket
    fitted_from: str | None = optional(None)
    fitted_to: str | None = optional(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_each("weights")
        require_between("market.dcc_a", self.dcc_a, 0, 1)
        require_between("market.dcc_b", self.dcc_b, 0, 1)
        total = self.dcc_a + self.dcc_b
        require(total < 1, "market.dcc_a + market.dcc_b", "must be below 1", total)
        require(2 < self.dof <= 1e6, "market.dof", "must exceed 2 and be at most 1e6", self.dof)
        packed.require_correlation("market.correlation", self.correlation, self.size)

    def require_each(self, *names: str) -> None:
        for name in names:
            if (values := getattr(self, name)) is not None:
                rule = f"must hold {self.size} numbers"
                require(len(values) == self.size, f"market.{name}", rule, list(values))

    @cached_property
    def _copula(self) -> StudentCopula:
        return StudentCopula(self.dof)

    @cached_property
    def long_run_q(self) -> tuple[float, ...]:
        return tuple(x for i, row in enumerate(self.correlation) for x in row[i:])

    @property
    def shock_size(self) -> int:
        return self.size + (self.size > 1)  # one more for the copula's chi-square

    @property
    def default_weights(self) -> tuple[float, ...]:
        return self.weights or super().default_weights

    def joined(self, state: State, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """The z [N, ...] and the next Q, from independent normals."""
        if self.size == 1:
            return shocks, state.q.expand(-1, *shocks.shape[1:])
        x = packed.colour(state.q, shocks[:-1]) * packed.diagonal(state.q).rsqrt()
        x *= self._copula.mixing(shocks[-1])
        return self._copula.to_normal(x), self._next_q(state.q, x)

    def observed_q(self, q: Tensor, z: Tensor) -> Tensor:
        """The next Q, given the z [N, ...]."""
        if self.size == 1:
            return q
        t = normal_to_t(z.double().cpu().numpy(), self.dof)
        return self._next_q(q, torch.as_tensor(t).to(z) / math.sqrt(self.dof))

    def _next_q(self, q: Tensor, x: Tensor) -> Tensor:
        """`x` holds the t variates divided by √ν."""
        result = packed.outer(x * math.sqrt(self.dcc_a * (self.dof - 2))).add_(q, alpha=self.dcc_b)
        return result.add_(column(self.long_run_q, q), alpha=1 - self.dcc_a - self.dcc_b)
