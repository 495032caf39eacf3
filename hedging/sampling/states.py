"""How far an adversary can drive the variances and the correlations."""

import math
from functools import cache

from hedging.core.tensors import Rng, column
from hedging.markets.base import Market
from hedging.risk import RiskMeasure
from hedging.sampling.shocks import shock_direction

LONGEST_RUN = 300  # days: by then variance has settled, or reached the ceiling
CEILING = 2000.0


@cache
def highest_variance(market: Market, risk: RiskMeasure, days: int) -> float:
    """Twice the multiple of its long-run level that variance reaches on a run of tail days."""
    if market.constant_variance:
        return 1.0
    directions = market.adversary_hints.variance_shocks()
    state = start = market.initial_state(directions.shape[1])
    for _ in range(min(days + 20, LONGEST_RUN)):
        state = start.replace(
            variance=market.transition(state, risk.run_shock * directions).variance
        )
    return min(2 * max(float((state.variance / start.variance).max()), 2.0), CEILING)


@cache
def herded_q(market: Market, weights: tuple[float, ...], risk: RiskMeasure) -> tuple[float, ...]:
    """Where Q settles when the basket makes a tail move every day."""
    state = start = market.initial_state(256)
    rng, size = Rng("herding"), math.sqrt(risk.variance_stress)
    for _ in range(100):
        direction = shock_direction(state, column(weights, state.spot))
        direction = direction / direction.norm(dim=0)
        shocks = rng.normal(market.shock_size, 256)
        along = (shocks[: market.size] * direction).sum(0)
        shocks[: market.size] += (size * along.sign() - along) * direction
        state = start.replace(q=market.transition(state, shocks).q)
    return tuple(state.q.mean(1).tolist())
