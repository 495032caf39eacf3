"""The deviation at which Black's formula gives an option's price in a market."""

from functools import lru_cache

import torch
from torch import Tensor

from hedging.core.tensors import Rng
from hedging.instruments.smile_regression import SmileRegression
from hedging.instruments.smile_table import SmileTable
from hedging.markets.base import Market, State


def _each_asset_by_itself(market: Market) -> bool:
    """Whether an asset's return and next variance depend on no spot, and on no other's variance."""
    if market.hidden_names:
        return False
    start, shocks = market.initial_state(16), Rng("trial").normal(market.shock_size, 16)
    usual = market.transition(start, shocks)
    for asset in {0, market.size - 1}:
        others = (torch.arange(market.size)[:, None] != asset) & (not market.constant_variance)
        changed = start.replace(spot=start.spot / 2, variance=start.variance * (1 + others))
        after = market.transition(changed, shocks)
        pairs = (2 * after.spot, usual.spot), (after.variance, usual.variance)
        if not all(torch.allclose(a[asset], b[asset], rtol=1e-5, atol=0) for a, b in pairs):
            return False
    return True


@lru_cache(maxsize=16)
@torch.inference_mode(False)
@torch.no_grad()
def _smile(market: Market, days: int) -> SmileTable | SmileRegression:
    return (SmileTable if _each_asset_by_itself(market) else SmileRegression)(market, days)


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
