"""Black-Scholes formulas that several reference values share. All tensors are [...]."""

import math

import torch
from torch import Tensor

from hedging.contracts.outlook import Outlook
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


def knocked_out(
    side: int,
    strike: float,
    up: int,
    level: float,
    spot: Tensor,
    drift: Tensor,
    variance: Tensor,
    days: Tensor,
) -> Tensor:
    """The undiscounted value of an option that ends at a level above (`up` 1) or below (−1)."""
    growth, deviation = torch.exp(drift * days), (variance * days).sqrt()
    barrier = level * torch.exp(up * DAILY_MONITORING * variance.sqrt())
    low, high = (
        torch.full_like(barrier, x) for x in ((strike, 1e12) if side > 0 else (1e-12, strike))
    )
    low, high = (low, high.minimum(barrier)) if up > 0 else (low.maximum(barrier), high)
    direct, image = (
        between(side, x * growth, strike, deviation, low, high)
        for x in (spot, barrier.square() / spot)
    )
    return (
        direct - ((2 * drift / variance - 1) * (barrier / spot).log()).clamp(-20, 20).exp() * image
    )


def lowest_normal(outlook: Outlook) -> tuple[Tensor, Tensor]:
    """The mean and variance of the lowest log price at expiry, taken one asset at a time."""
    variances = outlook.daily_variance * outlook.days
    covariance = outlook.correlation * (variances * variances[:, None]).sqrt()
    means = outlook.forward.log() - variances / 2
    mean, variance, with_others = means[0], variances[0], covariance[0]
    for i in range(1, len(means)):
        mean, variance, first = smaller_normal(
            mean, variance, means[i], variances[i], with_others[i]
        )
        with_others = first * with_others + (1 - first) * covariance[i]
    return mean, variance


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
