"""States far from the usual ones, where a nested risk measure does its work."""

import math
from functools import cache

import torch

from hedging.markets import packed
from hedging.markets.base import Market, State
from hedging.markets.inner import shock_direction
from hedging.risk.cvar import normal_cvar, squared_normal_cvar
from hedging.tensors import Rng, column

LOWEST_VARIANCE = 0.02  # as a multiple of the long-run level


@cache
def highest_variance(market: Market, alpha: float, days: int) -> float:
    """Twice the multiple of its long-run level that variance reaches on a run of tail days."""
    if market.lognormal:
        return 1.0
    state = start = market.start(2)
    shocks = torch.zeros(market.shock_size, 2)
    shocks[0] = max(normal_cvar(alpha), 2.0) * torch.tensor([-1.0, 1.0])
    for _ in range(min(days + 20, 300)):
        state = State(start.spot, market.step(state, shocks).variance, start.q)
    return min(2 * max(float((state.variance / start.variance).max()), 2.0), 2000.0)


@cache
def herded_q(market: Market, weights: tuple[float, ...], alpha: float) -> tuple[float, ...]:
    """Where Q settles when the basket makes a tail move every day."""
    state = start = market.start(256)
    rng, size = Rng("herding"), math.sqrt(squared_normal_cvar(alpha))
    for _ in range(100):
        direction = shock_direction(state, column(weights, state.spot))
        direction = direction / direction.norm(dim=0)
        shocks = rng.normal(market.shock_size, 256)
        along = (shocks[: market.size] * direction).sum(0)
        shocks[: market.size] += (size * along.sign() - along) * direction
        state = State(start.spot, start.variance, market.step(state, shocks).q)
    return tuple(state.q.mean(1).tolist())


def broad_states(
    market: Market, count: int, rng: Rng, *, highest: float, dispersion: float, herding: float
) -> State:
    """States [count] around spots of 100.

    Variances reach `highest` times their long-run level, log spots differ by up to `dispersion`,
    and the assets' common move takes up to `herding` times the weight of Q̄ in Q.
    """
    start, size = market.start(count, rng.device), market.size
    if market.lognormal:
        return start
    common = rng.uniform(count, low=math.log(LOWEST_VARIANCE + 0.5), high=math.log(highest + 0.5))
    multiple = (common.exp() - 0.5).expand(size, -1)
    if size == 1:
        return State(start.spot, start.variance * multiple, start.q)
    multiple = multiple * torch.exp(rng.uniform(count, high=0.8) * rng.normal(size, count))
    spot = start.spot * torch.exp(rng.uniform(count, high=dispersion) * rng.normal(size, count))
    days = packed.colour(start.q.unsqueeze(1), rng.normal(size, 3, count))
    noise = rng.uniform(count, high=0.8).square()
    together = packed.multiply(start.q, column(market.default_weights, spot).expand_as(spot))
    together = together / together.abs().amax(0).clamp(min=1e-6)
    q = torch.lerp(start.q, packed.outer(days).mean(1), noise)
    q = q + herding * rng.uniform(count).square() * packed.outer(together)
    return State(spot, start.variance * multiple, q)
