"""Black-Scholes formulas that several reference values share. All tensors are [...]."""

import math

import torch
from torch import Tensor

from hedging.core.tensors import normal_cdf

# Broadie, Glasserman and Kou: a level watched daily acts as one this many deviations further off.
DAILY_MONITORING = 0.5826
SIDES = {"call": 1, "put": -1}


def black(side: int, forward: Tensor, strike: Tensor | float, deviation: Tensor) -> Tensor:
    """The undiscounted value of a call (side 1) or a put (side −1)."""
    d1 = (forward / strike).log() / deviation + deviation / 2
    return side * (forward * normal_cdf(side * d1) - strike * normal_cdf(side * (d1 - deviation)))


def between(
    side: int, forward: Tensor, strike: float, deviation: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """E[side · (S − strike)] over low < S < high."""
    high = torch.maximum(low, high)
    d1 = (forward / torch.stack([low, high])).log() / deviation + deviation / 2
    asset, cash = (-normal_cdf(d).diff(dim=0)[0] for d in (d1, d1 - deviation))
    return side * (forward * asset - strike * cash)


def smaller_normal(
    mean: Tensor, variance: Tensor, other: Tensor, other_variance: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Clark's moments of the smaller of two normals: its mean, its variance, and P(first)."""
    spread = (variance + other_variance - 2 * covariance).clamp(min=1e-12).sqrt()
    gap = other - mean
    first = normal_cdf(gap / spread)
    density = spread * torch.exp(-0.5 * (gap / spread).square()) / math.sqrt(2 * math.pi)
    shift = gap * (1 - first) - density
    square = variance * first + (gap.square() + other_variance) * (1 - first) - gap * density
    return mean + shift, (square - shift.square()).clamp(min=1e-12), first
