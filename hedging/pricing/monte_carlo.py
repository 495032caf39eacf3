"""Risk-neutral Monte Carlo, with a hedge's gains as the control variate."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hedging.contracts import European, Outlook
from hedging.core.tensors import Rng, blocks
from hedging.markets.base import Market, State
from hedging.markets.paths import batch_size, countdown, neutral_paths, over_dates


class Estimate(NamedTuple):
    price: Tensor
    standard_error: Tensor


def hedged_payoffs(market: Market, contract: European, paths: State) -> Tensor:
    """An unbiased sample [T, B] of the price on each date of risk-neutral paths.

    It is the discounted payoff, less delta times each later surprise in the spots and vega times
    each later surprise in the variances. Both surprises have mean zero.
    """
    days = countdown(paths.shape[0] - 1, paths.spot.device)
    carry = torch.exp(market.rate * days)

    def gains(dates: slice) -> Tensor:
        today, tomorrow = paths[dates], paths[dates.start + 1 : dates.stop + 1]
        outlook = Outlook.of(market, contract, today, days[dates])
        proceeds = market.with_dividends(tomorrow.spot)
        move = torch.add(-today.spot, proceeds, alpha=math.exp(-market.rate))
        gain = outlook.black.delta * (outlook.shares * move).sum(0)
        if not market.provides("variance_sum"):  # the variance's surprise is then unknown
            return gain
        expected = market.expected_variance(today, days.new_full((), 2)) - today.variance
        later = (days[dates] - 1) / days[dates]  # the last day's variance comes too late to matter
        return gain + later * (outlook.variance_sensitivity() * (tomorrow.variance - expected)).sum(
            0
        )

    to_come = (over_dates(market, paths, gains) * carry).flip(0).cumsum(0).flip(0)
    return (contract.settle(paths.spot, market.rate) - to_come) / carry


def monte_carlo(
    market: Market, contract: European, state: State, days_left: int, paths: int, rng: Rng
) -> Estimate:
    """The price [B] of each of the states [B], from `paths` paths apiece."""
    count = state.shape[0]
    at_once = batch_size(market, days_left, rng.device)
    sums = state.spot.new_zeros(2, count, dtype=torch.float64)
    for some in blocks(count, at_once // paths):
        for part in blocks(paths, at_once):
            repeats = part.stop - part.start
            start = state[some].map(partial(torch.repeat_interleave, repeats=repeats, dim=1))
            sample = hedged_payoffs(market, contract, neutral_paths(market, start, days_left, rng))
            sample = sample[0].view(-1, repeats).double()
            sums[:, some] += torch.stack([sample.sum(1), sample.square().sum(1)])
    mean, square = sums / paths
    return Estimate(mean, ((square - mean.square()).clamp(min=0) / max(paths - 1, 1)).sqrt())
