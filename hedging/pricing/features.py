"""What networks see of a state."""

import torch
from torch import Tensor

from hedging.contracts import Contract
from hedging.core.tensors import column, soft_clip
from hedging.markets import packed
from hedging.markets.base import DAYS_PER_YEAR, Market, State
from hedging.pricing.analytic import Days, Lognormal, as_days

VARIANCE_ROW = 2  # the row of `basket_features` that measures today's variance
NAMED_ASSETS = 8  # the heaviest assets get inputs of their own; all enter the pooled ones


def raw_size(market: Market) -> int:
    return market.size * (market.size + 3) // 2 + 1


def raw_features(
    market: Market, contract: Contract, state: State, days_left: Days, variance_power: float = 1.0
) -> Tensor:
    """The paper's inputs [raw_size, ...]: S / K, (h / h̄)^power, correlations and years left."""
    years = as_days(days_left, state.spot).expand(1, *state.shape) / DAYS_PER_YEAR
    variance = (state.variance / column(market.long_run_variance, state.variance)) ** variance_power
    return torch.cat([state.spot / contract.strike, variance, packed.correlations(state.q), years])


def basket_size(market: Market) -> int:
    return 3 if market.size == 1 else 6 + 2 * min(market.size, NAMED_ASSETS)


def basket_features(lognormal: Lognormal) -> Tensor:
    """Smooth inputs of order one [basket_size, ...], few however large the basket."""
    market, black, mix = lognormal.market, lognormal.black, lognormal.mix
    usual = column(market.long_run_variance, mix)
    share = column(
        tuple(
            w / sum(lognormal.contract.basket_weights) for w in lognormal.contract.basket_weights
        ),
        mix,
    )
    # Variance can jump from next to nothing, so its logarithm is taken above a floor.
    variance_level = torch.log1p((lognormal.state.variance / usual - 1) / 4)
    mean_level = (mix * variance_level).sum(0)
    total = lognormal.exposure.sum(0)
    usual_total = (share * market.variance_sum(usual, lognormal.days, lognormal.stress).sqrt()).sum(
        0
    )
    rows = [
        soft_clip(black.moneyness / 1.5, 4.0),
        torch.log1p(((total / usual_total).square() - 1) / 1.5),
        mean_level,
    ]
    if market.size == 1:
        return torch.stack(rows)
    tilt = mix * (variance_level - mean_level)
    rows += [
        8 * (black.deviation / total - 0.92),
        3 * (mix.square().sum(0) - share.square().sum(0)),
        soft_clip(4 * (tilt * variance_level).sum(0), 2.0),
    ]
    named = torch.stack([3 * (mix - share), 4 * tilt])
    if market.size > NAMED_ASSETS:
        heaviest = sorted(range(market.size), key=lambda i: -lognormal.contract.basket_weights[i])
        named = torch.stack([named[:, i] for i in heaviest[:NAMED_ASSETS]], 1)
    return torch.cat([torch.stack(rows), named.flatten(0, 1)])


def timed_size(market: Market) -> int:
    return basket_size(market) + 2


def timed_features(lognormal: Lognormal) -> Tensor:
    """`basket_features` and the time left, for a network that serves every date."""
    years = lognormal.days / DAYS_PER_YEAR
    clock = [3 * years.sqrt() - 2, years.log() / 2 + 0.5]
    return torch.cat(
        [basket_features(lognormal), *(x.expand(1, *lognormal.state.shape) for x in clock)]
    )
