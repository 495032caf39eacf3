"""The problems on which hedging races pfhedge, and the one judge of both. It needs NumPy alone.

Both have one asset with no drift or interest, a 63-day option struck at 100, a cost of 0.1% with
liquidation, and the 95% expected shortfall.
"""

import math
import time

import numpy as np

DAYS, VOLATILITY, STRIKE, COST, ALPHA, SPREAD = 63, 0.2, 100.0, 0.001, 0.95, 0.15
KAPPA, XI, RHO = 2.0, 0.3, -0.7
TEST_PATHS, TEST_SEED, TUNING_SEED = 100_000, 1220, 7


class Call:
    """On GBM, from starts spread by 15%, and sold at its Black-Scholes price."""

    def __init__(self, seed):
        normals = np.random.default_rng(seed).standard_normal((TEST_PATHS, DAYS + 1))
        daily = VOLATILITY / math.sqrt(252)
        steps = np.hstack([SPREAD * normals[:, :1], daily * normals[:, 1:] - daily**2 / 2])
        self.spots = STRIKE * np.exp(steps.cumsum(1))
        self.variances = np.full_like(self.spots, VOLATILITY**2)  # annual
        cdf = np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2)
        deviation = VOLATILITY * math.sqrt(DAYS / 252)
        d1 = np.log(self.spots[:, 0] / STRIKE) / deviation + deviation / 2
        premium = self.spots[:, 0] * cdf(d1) - STRIKE * cdf(d1 - deviation)
        self.owed = np.maximum(self.spots[:, -1] - STRIKE, 0) - premium


class Lookback:
    """A call on the highest close under Heston, from one start, and sold at its mean payoff."""

    def __init__(self, seed):
        rng, day = np.random.default_rng(seed), 1 / 252
        spots, variances = [np.full(TEST_PATHS, STRIKE)], [np.full(TEST_PATHS, VOLATILITY**2)]
        for _ in range(DAYS):
            (own, other), variance = rng.standard_normal((2, TEST_PATHS)), variances[-1]
            deviation = np.sqrt(variance * day)
            spots.append(spots[-1] * np.exp(deviation * own - deviation**2 / 2))
            news = XI * deviation * (RHO * own + math.sqrt(1 - RHO**2) * other)
            pull = KAPPA * (VOLATILITY**2 - variance) * day
            variances.append(np.maximum(variance + pull + news, 1e-6))
        self.spots, self.variances = np.stack(spots, 1), np.stack(variances, 1)
        payoff = self.spots.max(1) - STRIKE
        self.owed = payoff - payoff.mean()


COURSES = {"call": Call, "lookback": Lookback}


def shortfall(course, shares):
    """The expected shortfall of holding `shares` [TEST_PATHS, DAYS]."""
    costs = COST * (course.spots * np.abs(np.diff(shares, prepend=0, append=0))).sum(1)
    loss = course.owed + costs - (shares * np.diff(course.spots)).sum(1)
    return float(np.sort(loss)[round(ALPHA * len(loss)) :].mean())


def timed_curve(name, steps, hedge, budget, seed=TEST_SEED):
    """(training seconds, shortfall) at growing times. `steps` trains one step at each item.

    `hedge` gives the shares for some of the course's spots and variances.
    """
    course, curve, spent, due = COURSES[name](seed), [], 0.0, 0.25

    def judged():
        parts = zip(np.split(course.spots, 10), np.split(course.variances, 10), strict=True)
        return shortfall(course, np.concatenate([hedge(*part) for part in parts]))

    began = time.perf_counter()
    for _ in steps:
        if spent + time.perf_counter() - began >= min(due, budget):
            spent += time.perf_counter() - began
            curve.append((spent, judged()))
            if spent >= budget:
                return curve
            due, began = 1.8 * spent, time.perf_counter()
    return [*curve, (spent + time.perf_counter() - began, judged())]
