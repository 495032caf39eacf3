"""The built-in risk measures."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from hedging.core.errors import require, require_between
from hedging.core.settings import optional
from hedging.risk.base import Adversary, Expansion, RiskMeasure
from hedging.risk.cvar import (
    normal_cvar,
    squared_normal_cvar,
    tail_weights,
    weighted_cvar,
    weighted_var,
)

DEFAULT_LEVEL = 0.95
EXPECTILE_STEPS = 12  # of Newton's method, which ends exactly on a finite sample
LARGEST_EXPONENT = 20.0


@dataclass(frozen=True, kw_only=True)
class LevelledMeasure(RiskMeasure):
    coherent = True

    alpha: float | None = optional(None)  # None: the run's `alpha`

    def __post_init__(self) -> None:
        rule = "must lie strictly between 0 and 1 (0.95 for 95%)"
        require(0 < self.level < 1, "alpha", rule, f"{self.level:g}")

    @property
    def level(self) -> float:
        return DEFAULT_LEVEL if self.alpha is None else self.alpha

    def at_level(self, alpha: float) -> Self:
        return replace(self, alpha=alpha)


class TailMeasure(LevelledMeasure):
    """A mix of the mean and the CVaR. It is elicitable only together with the VaR."""

    scored_with_var = True

    if TYPE_CHECKING:
        weight: float  # on the CVaR

    def excess(self, residual: Tensor) -> Tensor:
        """ℓ, for which the risk is the least of v + E ℓ(loss − v). The VaR attains it."""
        tail = residual.relu() / (1 - self.level)
        return tail if self.weight == 1 else torch.lerp(residual, tail, self.weight)

    def _mixed(self, of_mean: Tensor, of_tail: Tensor) -> Tensor:
        return of_tail if self.weight == 1 else (1 - self.weight) * of_mean + self.weight * of_tail

    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        return (self.adversary(losses, weights).probabilities * losses).sum(-1)

    def adversary(self, losses: Tensor, weights: Tensor) -> Adversary:
        probabilities = self._mixed(weights, tail_weights(losses, weights, self.level))
        return Adversary(probabilities, torch.zeros_like(losses[..., 0]))

    def estimate(self, losses: Tensor, weights: Tensor) -> Tensor:
        return self._mixed(losses @ weights, weighted_cvar(losses, weights, self.level))

    def expansion(self, losses: Tensor, weights: Tensor, least: float) -> Expansion:
        """The rounding spans a fifth of the mean excess over the VaR."""
        edge = weighted_var(losses, weights, self.level, halvings=9)
        mass, scaled = weights / (1 - self.level), losses - edge[:, None]
        softness = 0.2 * (scaled.relu() @ mass)[:, None] + least
        scaled /= softness
        for _ in range(3):  # Newton's method, until the soft tail holds 1 − α
            inside = scaled.sigmoid()
            total = inside @ mass
            scaled -= ((total - 1) / (total - inside.square_() @ mass + 1e-6)).clamp(-2, 2)[:, None]
        inside = scaled.clamp_(min=-30).sigmoid_()
        tail = inside * mass
        density = self.weight * tail * (1 - inside) / softness
        return Expansion(self._mixed(weights, tail / tail.sum(-1, keepdim=True)), density)

    @cached_property
    def variance_stress(self) -> float:
        return 1 - self.weight + self.weight * squared_normal_cvar(self.level)

    @cached_property
    def tail_shock(self) -> float:
        return self.weight * normal_cvar(self.level)


class CVaR(TailMeasure):
    """The mean of the worst 1 − α of the losses.

    Examples:
        >>> risk.CVaR(alpha=0.5)(losses)
        tensor(3.5000)
    """

    kind = "cvar"
    tail_only = True
    weight = 1.0

    @property
    def run_shock(self) -> float:
        return max(self.tail_shock, 2.0)

    @property
    def severity(self) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True)
class MeanCVaR(TailMeasure):
    """(1 − weight) · mean + weight · CVaR.

    Examples:
        >>> risk.MeanCVaR(alpha=0.5, weight=0.5)(losses)
        tensor(3.)
    """

    kind = "mean_cvar"

    weight: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.weight <= 1, "risk.weight", "must be above 0 and at most 1", self.weight)

    @property
    def label(self) -> str:
        return f"mean_cvar {self.weight:g}"


class Expectile(LevelledMeasure):
    """The e at which α E(loss − e)₊ = (1 − α) E(e − loss)₊.

    Examples:
        >>> risk.Expectile(alpha=0.75)(losses)
        tensor(3.)
    """

    kind = "expectile"

    def __post_init__(self) -> None:
        super().__post_init__()
        rule = "must be above 0.5 for an expectile to be averse to risk"
        require(self.level > 0.5, "alpha", rule, f"{self.level:g}")

    def _side(self, residual: Tensor) -> Tensor:
        return (residual > 0).to(residual.dtype) * (2 * self.level - 1) + (1 - self.level)

    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        return (self.adversary(losses, weights).probabilities * losses).sum(-1)

    @torch.no_grad()
    def adversary(self, losses: Tensor, weights: Tensor) -> Adversary:
        expectile = losses @ weights
        for _ in range(EXPECTILE_STEPS):
            mass = self._side(losses - expectile[..., None]).mul_(weights)
            total = mass.sum(-1)
            before, expectile = expectile, (mass * losses).sum(-1) / total
            if losses.is_cpu and torch.equal(before, expectile):
                break
        return Adversary(mass / total[..., None], torch.zeros_like(total))

    def score(self, forecast: Tensor, outcome: Tensor) -> Tensor:
        """Asymmetric least squares."""
        return self._side(outcome - forecast) * (outcome - forecast).square()

    def score_slope(self, outcome: Tensor) -> Tensor:
        return -2 * self._side(outcome) * outcome


@dataclass(frozen=True, kw_only=True)
class Entropic(RiskMeasure):
    """log E exp(aversion · loss) / aversion. The aversion is for each unit of money at expiry.

    Examples:
        >>> risk.Entropic(aversion=1)(losses)
        tensor(3.0539)
    """

    kind = "entropic"
    time_consistent = True

    aversion: float = 1.0

    def __post_init__(self) -> None:
        require_between("risk.aversion", self.aversion, 1e-6, 1e6)

    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        # In double precision: a small aversion would otherwise leave rounding alone.
        exponents = (
            self.aversion * losses.double() + (weights.double() / weights.double().sum()).log()
        )
        return (exponents.logsumexp(-1) / self.aversion).to(losses.dtype)

    def score(self, forecast: Tensor, outcome: Tensor) -> Tensor:
        """The linear-exponential score, continued as a parabola before it can overflow."""
        x = self.aversion * (outcome - forecast)
        inside = x.clamp(max=LARGEST_EXPONENT)
        beyond = (x - inside) * (1 + (x - inside) / 2) * inside.exp()
        return (inside.expm1() + beyond - x) / self.aversion**2

    def score_slope(self, outcome: Tensor) -> Tensor:
        x = self.aversion * outcome
        inside = x.clamp(max=LARGEST_EXPONENT)
        return torch.addcmul(inside.expm1(), x - inside, inside.exp()) / -self.aversion

    def expansion(self, losses: Tensor, weights: Tensor, least: float) -> Expansion:
        probabilities = torch.softmax(self.aversion * losses + weights.log(), -1)
        return Expansion(probabilities, self.aversion * probabilities)

    def discounted(self, growth: float) -> "Entropic":
        return replace(self, aversion=self.aversion * growth)

    @property
    def label(self) -> str:
        return f"entropic {self.aversion:g}"
