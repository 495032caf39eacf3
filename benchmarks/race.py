"""The problem on which hedging races pfhedge, and the one judge of both. It needs NumPy alone.

One GBM asset at 20% with no drift or interest, starts spread by 15%, a call struck at 100 and sold
at its Black-Scholes price, a cost of 0.1% with liquidation, and the 95% expected shortfall.
"""

import math
import time

import numpy as np

DAYS, VOLATILITY, STRIKE, COST, ALPHA, SPREAD = 63, 0.2, 100.0, 0.001, 0.95, 0.15
TEST_PATHS = 100_000


def test_spots():
    """[TEST_PATHS, DAYS + 1]."""
    normals = np.random.default_rng(1220).standard_normal((TEST_PATHS, DAYS + 1))
    daily = VOLATILITY / math.sqrt(252)
    steps = np.hstack([SPREAD * normals[:, :1], daily * normals[:, 1:] - daily**2 / 2])
    return STRIKE * np.exp(steps.cumsum(1))


def shortfall(spots, shares):
    """The expected shortfall of holding `shares` [TEST_PATHS, DAYS]."""
    cdf, deviation = (
        np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2),
        VOLATILITY * math.sqrt(DAYS / 252),
    )
    d1 = np.log(spots[:, 0] / STRIKE) / deviation + deviation / 2
    premium = spots[:, 0] * cdf(d1) - STRIKE * cdf(d1 - deviation)
    costs = COST * (spots * np.abs(np.diff(shares, prepend=0, append=0))).sum(1)
    loss = np.maximum(spots[:, -1] - STRIKE, 0) + costs - premium - (shares * np.diff(spots)).sum(1)
    return float(np.sort(loss)[round(ALPHA * len(loss)) :].mean())


def timed_curve(steps, hedge, budget):
    """(training seconds, shortfall) at growing times. `steps` trains one step at each item."""
    spots, curve, spent, due = test_spots(), [], 0.0, 0.25
    began = time.perf_counter()
    for _ in steps:
        if spent + time.perf_counter() - began >= min(due, budget):
            spent += time.perf_counter() - began
            curve.append((spent, shortfall(spots, hedge(spots))))
            if spent >= budget:
                return curve
            due, began = 1.4 * spent, time.perf_counter()
    spent += time.perf_counter() - began
    return [*curve, (spent, shortfall(spots, hedge(spots)))]
