"""What every risk measure provides."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from hedging.core.settings import Settings

USUAL_DAY = 0.05  # money: what one day's squared shock costs a hedged option on a basket of 100
PROBE = 0.1  # of the outcomes' deviation, for a curvature by differences


class Adversary(NamedTuple):
    """The risk is the mean loss under these probabilities, less the penalty."""

    probabilities: Tensor  # [..., M]
    penalty: Tensor  # [...]


@dataclass(frozen=True)
class Expansion:
    """A risk around the outcomes [B, M], to second order."""

    weights: Tensor  # ∂risk / ∂outcomes
    density: Tensor  # the Hessian in the outcomes is the covariance under this mass

    def derivatives(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient [N, B] and Hessian [N, N, B] in x, for losses with slopes [N, B, M] in x."""
        mass = self.density.sum(-1, keepdim=True) + 1e-30
        spread = slopes - (slopes * self.density).sum(-1, keepdim=True) / mass
        weighted = spread * self.density
        hessian = torch.stack([(weighted * row).sum(-1) for row in spread])
        return (slopes * self.weights).sum(-1), hessian


@dataclass(frozen=True)
class RiskMeasure(Settings):
    """A convex risk measure: monotone in the losses, and raised by any sure loss added to them.

    `value` is all that the static objective, `induction`, the exact solver and validation need.
    `fitted` needs a `score` too.

    Examples:
        >>> class Mean(risk.RiskMeasure):
        ...     def value(self, losses, weights):
        ...         return losses @ weights
        >>> Mean()(losses)
        tensor(2.5000)
    """

    # Whether doubling the losses doubles the risk. Such a measure never takes a free bet.
    coherent: ClassVar[bool] = False
    # Whether nesting it day by day gives the same measure of the terminal loss.
    time_consistent: ClassVar[bool] = False
    # Whether a sure loss raises it by as much. Any other can be lowered at expiry, but not nested.
    monetary: ClassVar[bool] = True
    # Whether it is the mean of the losses beyond the VaR, so that no other has a gradient.
    tail_only: ClassVar[bool] = False
    # Whether the paper's scores elicit it, together with the VaR.
    scored_with_var: ClassVar[bool] = False

    @abstractmethod
    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        """The risk [...] of losses [..., M] with probabilities [M]. It must be differentiable."""

    def score(self, forecast: Tensor, outcome: Tensor) -> Tensor:
        """A strictly consistent score: its mean is least where the forecast is the risk."""
        raise NotImplementedError

    def score_slope(self, outcome: Tensor) -> Tensor:
        """The score's derivative in a forecast of zero."""
        with torch.enable_grad():
            forecast = torch.zeros_like(outcome, dtype=torch.float64, requires_grad=True)
            (slope,) = torch.autograd.grad(self.score(forecast, outcome.double()).sum(), forecast)
        return slope.to(outcome.dtype)

    def __call__(self, losses: Tensor, weights: Tensor | None = None) -> Tensor:
        """`value`, with equal probabilities unless they are given."""
        if weights is None:
            weights = losses.new_full(losses.shape[-1:], 1 / losses.shape[-1])
        return self.value(losses, weights.to(losses))

    def adversary(self, losses: Tensor, weights: Tensor) -> Adversary:
        """By convex duality, the probabilities are the value's gradient."""
        with torch.enable_grad():
            losses = losses.detach().requires_grad_()
            risk = self.value(losses, weights)
            (probabilities,) = torch.autograd.grad(risk.sum(), losses)
        return Adversary(probabilities, ((probabilities * losses).sum(-1) - risk).detach())

    def estimate(self, losses: Tensor, weights: Tensor) -> Tensor:
        """`value` for inner loops, where a class may give up some digits for speed."""
        return self.value(losses, weights)

    def expansion(self, losses: Tensor, weights: Tensor, least: float) -> Expansion:
        """Kinks are rounded off over no less than `least`."""
        step = PROBE * losses.std(-1, keepdim=True) + least
        # Alternate outcomes move up and down, and each one's probability shows how it responds.
        signs = 1 - 2 * (torch.arange(losses.shape[-1], device=losses.device) % 2)
        up, down = (self.adversary(losses + x * signs * step, weights)[0] for x in (1, -1))
        return Expansion(self.adversary(losses, weights)[0], (up - down).abs() / (2 * step))

    def at_level(self, alpha: float) -> "RiskMeasure":
        """The measure in a run whose `alpha` is this."""
        return self

    def without_premium(self) -> "RiskMeasure":
        """The measure for losses from which no premium was taken."""
        return self

    def discounted(self, growth: float) -> "RiskMeasure":
        """The measure for money that will have grown by `growth` at expiry, where it applies."""
        return self if self.coherent or growth == 1 else Discounted(self, growth)

    @property
    def elicitable(self) -> bool:
        return type(self).score is not RiskMeasure.score

    @property
    def label(self) -> str:
        return self.kind

    @cached_property
    def variance_stress(self) -> float:
        """A guess at the factor by which the adversary inflates a hedged option's variance."""
        return max(self._of_normal(2), 1.05)

    @cached_property
    def tail_shock(self) -> float:
        """The mean of a normal shock under the adversary of a book that is not hedged."""
        return self._of_normal(1)

    @property
    def run_shock(self) -> float:
        """The size of the shocks in the longest run that the adversary can afford."""
        return max(self.tail_shock, min(self.variance_stress**0.5, 2.0))

    @property
    def severity(self) -> float:
        """How far its adversary strays, as a share of how far the CVaR's does."""
        return min((self.variance_stress + 0.5) / 6, 1.0)

    def _of_normal(self, power: int) -> float:
        z = torch.linspace(-4, 4, 801, dtype=torch.float64)
        return float(self(USUAL_DAY * z**power, torch.softmax(-z * z / 2, 0))) / USUAL_DAY


@dataclass(frozen=True)
class Discounted(RiskMeasure):
    measure: RiskMeasure
    growth: float

    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        return self.measure.value(self.growth * losses, weights) / self.growth

    def score(self, forecast: Tensor, outcome: Tensor) -> Tensor:
        return self.measure.score(self.growth * forecast, self.growth * outcome)
