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

FARTHEST = 4.0  # in d₁
PILOT_LIVES = (1.0, 0.25, 0.06)  # as shares of the contract's
RIDGE = 0.003


class Estimate(NamedTuple):
    price: Tensor
    standard_error: Tensor


def _gains(market: Market, contract: European, paths: State, refined: bool) -> Tensor:
    """Each day's gains [K, T, B] on risk-neutral paths, all with a mean of zero.

    The first is delta times the surprise in the spots plus vega times that in the variances. The
    `refined` ones follow: shapes by which the true greeks differ from Black's, and gamma's gain.
    """
    days = countdown(paths.shape[0] - 1, paths.spot.device)

    def gains(dates: slice) -> Tensor:
        today, tomorrow = paths[dates], paths[dates.start + 1 : dates.stop + 1]
        outlook, left = Outlook.of(market, contract, today, days[dates]), days[dates]
        black, proceeds = outlook.black, market.with_dividends(tomorrow.spot)
        move = torch.add(-today.spot, proceeds, alpha=math.exp(-market.rate))
        move, vega = (outlook.shares * move).sum(0), torch.zeros_like(black.d1)
        if market.provides("variance_sum"):  # else the variance's surprise is unknown
            expected = market.expected_variance(today, days.new_full((), 2)) - today.variance
            vega = (outlook.variance_sensitivity() * (tomorrow.variance - expected)).sum(0)
            vega = vega * ((left - 1) / left)  # the last day's variance comes too late to matter
        rows = [black.delta * move + vega]
        if refined:
            bump, d1 = contract.delta_slope(black.d1), black.d1.clamp(-FARTHEST, FARTHEST)
            skew = bump * move
            rows += [x * shape for x in (skew, vega) for shape in (1, d1, d1 * d1, left.rsqrt())]
            if (squares := market.squared_surprise(today, tomorrow)) is not None:
                rows.append((outlook.mix * squares).sum(0) * black.basket * bump / black.deviation)
        return torch.stack(rows)

    return over_dates(market, paths, gains)


def hedged_payoffs(
    market: Market, contract: European, paths: State, weights: Tensor | None = None
) -> Tensor:
    """An unbiased sample [T, B] of the price on each date of risk-neutral paths.

    It is the discounted payoff less a hedge's later gains. `weights` are `Controls`'.
    """
    carry = torch.exp(market.rate * countdown(paths.shape[0] - 1, paths.spot.device))
    gains = _gains(market, contract, paths, weights is not None)
    gains = gains[0] if weights is None else torch.tensordot(weights, gains, 1)
    to_come = (gains * carry).flip(0).cumsum(0).flip(0)
    return (contract.settle(paths.spot, market.rate) - to_come) / carry


class Controls(NamedTuple):
    weights: Tensor  # [K], of the refined gains
    noise_left: float  # as a share of the variance under Black's greeks alone


def fitted_controls(market: Market, contract: European, count: int, rng: Rng) -> Controls:
    """By regression on paths of their own, so that they add no bias."""
    errors, gains, start = [], [], market.initial_state(count, rng.device)
    for share in PILOT_LIVES:
        days = math.ceil(share * contract.days)
        own = Outlook.of(market, contract, start, days).at_moneyness(start.spot.new_zeros(count))
        paths = neutral_paths(market, own, days, rng)
        carry = torch.exp(market.rate * countdown(days, rng.device))
        totals = (_gains(market, contract, paths, True) * carry).sum(1).double()
        error = contract.settle(paths.spot, market.rate) - totals[0]
        errors.append(error - error.mean())
        gains.append(totals[1:] - totals[1:].mean(1, keepdim=True))
    error, refined = torch.cat(errors), torch.cat(gains, 1)
    normal = refined @ refined.T
    ridge = torch.diag(RIDGE * normal.diagonal() + 1e-20)
    weights = torch.linalg.solve(normal + ridge, refined @ error)
    noise_left = (error - weights @ refined).var() / (error.var() + 1e-30)
    return Controls(torch.cat([weights.new_ones(1), weights]).float(), float(noise_left))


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
