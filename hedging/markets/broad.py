"""A market's states over a wide range, for networks that must hold far from the usual ones."""

import math

import torch

from hedging.core.tensors import Rng, column
from hedging.markets import packed
from hedging.markets.base import Market, State

LOWEST_VARIANCE = 0.02  # as a multiple of the long-run level
VARIETY = 0.8


def broad_states(
    market: Market,
    count: int,
    rng: Rng,
    *,
    highest: float,
    dispersion: float,
    herding: float,
    variety: float = 1.0,
) -> State:
    """States [count] around spots of 100.

    Variances reach `highest` times their long-run level, log spots differ by up to `dispersion`,
    and the assets' common move takes up to `herding` times the weight of Q̄ in Q. `variety` scales
    how far the assets' variances differ, and how far Q strays at random.
    """
    start, size = market.initial_state(count, rng.device), market.size
    if market.constant_variance and size == 1:
        return start
    common = rng.uniform(count, low=math.log(LOWEST_VARIANCE + 0.5), high=math.log(highest + 0.5))
    multiple = (common.exp() - 0.5).expand(size, -1)
    if size == 1:
        return start.replace(
            variance=(start.variance * multiple).clamp(max=market.variance_ceiling)
        )
    multiple = multiple * torch.exp(
        rng.uniform(count, high=VARIETY * variety) * rng.normal(size, count)
    )
    spot = start.spot * torch.exp(rng.uniform(count, high=dispersion) * rng.normal(size, count))
    variance = start.variance if market.constant_variance else start.variance * multiple
    variance = variance.clamp(max=market.variance_ceiling)
    if market.constant_correlation:
        return start.replace(spot=spot, variance=variance)
    days = packed.colour(start.q.unsqueeze(1), rng.normal(size, 3, count))
    noise = rng.uniform(count, high=VARIETY * variety).square()
    together = packed.multiply(start.q, column(market.default_weights, spot).expand_as(spot))
    together = together / together.abs().amax(0).clamp(min=1e-6)
    q = torch.lerp(start.q, packed.outer(days).mean(1), noise)
    q = q + herding * rng.uniform(count).square() * packed.outer(together)
    return start.replace(spot=spot, variance=variance, q=q)
