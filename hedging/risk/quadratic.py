"""Squared hedging errors: the objectives of variance-optimal hedging and its one-sided kin."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from hedging.risk.base import RiskMeasure


@dataclass(frozen=True, kw_only=True)
class Quadratic(RiskMeasure):
    """The mean squared loss, net of the premium. If `centred`, it is net of the mean loss.

    Examples:
        >>> risk.Quadratic()(losses)
        tensor(7.5000)
    """

    kind = "quadratic"
    monetary = False

    centred: bool = False

    def _errors(self, losses: Tensor, weights: Tensor) -> Tensor:
        return losses - (losses @ weights)[..., None] if self.centred else losses

    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        return self._errors(losses, weights).square() @ weights

    def without_premium(self) -> Self:
        return replace(self, centred=True)

    @property
    def label(self) -> str:
        return f"centred {self.kind}" if self.centred else self.kind


class SemiQuadratic(Quadratic):
    """The same, with gains counted as zero.

    Examples:
        >>> risk.SemiQuadratic(centred=True)(losses)
        tensor(0.6250)
    """

    kind = "semi_quadratic"

    def _errors(self, losses: Tensor, weights: Tensor) -> Tensor:
        return super()._errors(losses, weights).relu()
