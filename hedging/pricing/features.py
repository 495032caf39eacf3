"""What networks see of a state. The centres and scales make each input of order one."""

import torch
from torch import Tensor

from hedging.contracts import European, Outlook
from hedging.core.tensors import Days, as_days, column, soft_clip
from hedging.markets import packed
from hedging.markets.base import DAYS_PER_YEAR, Market, State

VARIANCE_ROW = 2  # the row of `basket_features` that measures today's variance
NAMED_ASSETS = 8  # the heaviest assets get inputs of their own; all enter the pooled ones
INPUT_DEVIATIONS, FARTHEST_INPUT = 1.5, 4.0  # a distance's unit, and where it levels off
# Variance can jump from next to nothing, so its logarithm is taken above a floor.
TODAYS_SOFTNESS, TOTAL_SOFTNESS = 4, 1.5
USUAL_DIVERSIFICATION = 0.92  # the basket's deviation over the sum of its assets'
DIVERSIFICATION_SCALE, MIX_SCALE, TILT_SCALE = 8, 3, 4


def raw_size(market: Market) -> int:
    return market.size * (market.size + 3) // 2 + 1


def raw_features(
    market: Market, contract: European, state: State, days_left: Days, variance_power: float = 1.0
) -> Tensor:
    """The paper's inputs [raw_size, ...]: S / K, (h / h̄)^power, correlations and years left."""
    years = as_days(days_left, state.spot).expand(1, *state.shape) / DAYS_PER_YEAR
    variance = (state.variance / column(market.long_run_variance, state.variance)) ** variance_power
    return torch.cat([state.spot / contract.strike, variance, packed.correlations(state.q), years])


def basket_size(market: Market) -> int:
    return 3 if market.size == 1 else 6 + 2 * min(market.size, NAMED_ASSETS)


def basket_features(outlook: Outlook) -> Tensor:
    """Smooth inputs [basket_size, ...], few however large the basket.

    The first is the moneyness, which a contract without a closed form goes without.
    """
    market, mix, weights = outlook.market, outlook.mix, outlook.contract.basket_weights
    rows = []
    if outlook.contract.closed_form:
        rows.append(soft_clip(outlook.black.moneyness / INPUT_DEVIATIONS, FARTHEST_INPUT))
    usual = column(market.long_run_variance, mix)
    share = column(tuple(weight / sum(weights) for weight in weights), mix)
    variance_level = torch.log1p((outlook.state.variance / usual - 1) / TODAYS_SOFTNESS)
    mean_level, total = (mix * variance_level).sum(0), outlook.exposure.sum(0)
    usual_total = (share * market.variance_sum(usual, outlook.days, outlook.stress).sqrt()).sum(0)
    rows += [torch.log1p(((total / usual_total).square() - 1) / TOTAL_SOFTNESS), mean_level]
    if market.size == 1:
        return torch.stack(rows)
    tilt = mix * (variance_level - mean_level)
    rows += [
        DIVERSIFICATION_SCALE * (outlook.deviation / total - USUAL_DIVERSIFICATION),
        MIX_SCALE * (mix.square().sum(0) - share.square().sum(0)),
        soft_clip(TILT_SCALE * (tilt * variance_level).sum(0), 2.0),
    ]
    named = torch.stack([MIX_SCALE * (mix - share), TILT_SCALE * tilt])
    if market.size > NAMED_ASSETS:
        heaviest = sorted(range(market.size), key=lambda i: -weights[i])
        named = torch.stack([named[:, i] for i in heaviest[:NAMED_ASSETS]], 1)
    return torch.cat([torch.stack(rows), named.flatten(0, 1)])


def timed_size(market: Market) -> int:
    return basket_size(market) + 2


def timed_features(outlook: Outlook) -> Tensor:
    """`basket_features` and the time left, for a network that serves every date."""
    years = outlook.days / DAYS_PER_YEAR
    clock = [3 * years.sqrt() - 2, years.log() / 2 + 0.5]
    return torch.cat(
        [basket_features(outlook), *(x.expand(1, *outlook.state.shape) for x in clock)]
    )
