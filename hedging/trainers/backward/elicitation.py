"""How single outcomes identify a risk measure: together with the VaR, or by a score of its own.

Either way there is a threshold v, and a convex, rising loss ℓ of the residual, outcome − v. The
best hedge has the least mean loss. Residuals [B, 2] are in units [B, 1] of one day's risk.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, cast

import torch
from torch import Tensor

from hedging.risk import RiskMeasure, Score
from hedging.risk.measures import TailMeasure


class Elicitation(ABC):
    # Whether v and the hedge lower one objective, v + E ℓ. If not, v solves E ℓ = 0.
    joint: ClassVar[bool]

    @abstractmethod
    def loss(self, residual: Tensor, unit: Tensor) -> Tensor: ...

    @abstractmethod
    def target(self, residual: Tensor, unit: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """How far above v each pair puts the value, and how firmly: [B] each.

        `weight` [B] is the pair's under importance sampling.
        """

    def threshold_weight(self, value: Tensor) -> Tensor:
        """How much a state with this value [B] counts in the score's gradient in v."""
        return torch.ones_like(value)

    def value_weight(self, value: Tensor) -> Tensor:
        """The same, for its gradient in the value."""
        return torch.ones_like(value)


class WithVaR(Elicitation):
    """The paper's score. Its gradients are −G′(V)(1 − ℓ′) in the VaR, and G″(V)(V − v − ℓ)."""

    joint = True

    def __init__(self, risk: TailMeasure, score: Score) -> None:
        self.risk, self.score = risk, score

    def loss(self, residual: Tensor, unit: Tensor) -> Tensor:
        return self.risk.excess(residual)

    def target(self, residual: Tensor, unit: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        return weight * self.risk.excess(residual).mean(1), torch.ones_like(weight)

    def threshold_weight(self, value: Tensor) -> Tensor:
        return -self.score.slope(value)

    def value_weight(self, value: Tensor) -> Tensor:
        return self.score.curvature(value)


class ByOwnScore(Elicitation):
    """ℓ is minus the score's gradient in the forecast, scaled to a slope of one at zero."""

    joint = False
    NEAR_ZERO = 1e-4

    def __init__(self, risk: RiskMeasure) -> None:
        self.risk = risk
        ends = risk.score_slope(
            torch.tensor([-self.NEAR_ZERO, self.NEAR_ZERO], dtype=torch.float64)
        )
        self.slope = float(ends.diff()) / (2 * self.NEAR_ZERO)

    def loss(self, residual: Tensor, unit: Tensor) -> Tensor:
        return (self.risk.score_slope(residual * unit) / (self.slope * unit)).clamp(max=1e12)

    def target(self, residual: Tensor, unit: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step on the score, from v."""
        below, here, above = (self.loss(residual + x, unit).mean(1) for x in (-0.01, 0, 0.01))
        slope = ((above - below) / 0.02).clamp(min=1e-6)
        return here / slope, weight * slope


def elicitation(risk: RiskMeasure, score: Score | None) -> Elicitation:
    if risk.scored_with_var:
        assert score is not None
        return WithVaR(cast(TailMeasure, risk), score)
    return ByOwnScore(risk)
