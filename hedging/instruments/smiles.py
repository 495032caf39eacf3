"""The deviation at which Black's formula gives an option's price in a market."""

from functools import lru_cache

import torch
from torch import Tensor

from hedging.core.tensors import Rng
from hedging.instruments.smile_regression import SmileRegression
from hedging.instruments.smile_table import SmileTable
from hedging.markets.base import Market, State


def _moves_alike(market: Market, asset: int, spots: float, others: float) -> bool:
    """Whether an asset's return and next variance stay as they are when all spots, and the other
    assets' variances, are multiplied by these.
    """
    start, shocks = market.initial_state(16), Rng("trial").normal(market.shock_size, 16)
    factors = torch.where(torch.arange(market.size)[:, None] == asset, 1.0, others)
    usual = market.transition(start, shocks)
    after = market.transition(
        start.replace(spot=spots * start.spot, variance=factors * start.variance), shocks
    )
    pairs = (after.spot / spots, usual.spot), (after.variance, usual.variance)
    return all(torch.allclose(a[asset], b[asset], rtol=1e-5, atol=0) for a, b in pairs)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
@torch.no_grad()
def _smile(market: Market, days: int) -> SmileTable | SmileRegression:
    assets = range(market.size)
    sees_spots = not all(_moves_alike(market, i, x, 1) for i in assets for x in (0.5, 2))
    apart = market.constant_variance or all(_moves_alike(market, i, 1, 2) for i in assets)
    if sees_spots or market.hidden_names or not apart:
        return SmileRegression(market, days, sees_spots)
    return SmileTable(market, days)


def implied_deviation(
    market: Market, paths: State, moneyness: Tensor, days: Tensor, life: int
) -> Tensor:
    """[N, dates, B], at log(forward / strike) [N, dates, B] and `days` [dates, 1] left.

    Those count down from `life` on the first date, and begin again when they run out.
    """
    if (variance := market.implied_variance(paths, moneyness, days)) is not None:
        return (variance * days).sqrt()
    if market.lognormal:
        return market.variance_sum(paths.variance, days).sqrt()
    return _smile(market.risk_neutral() or market, life).deviation(paths, moneyness, days)
