"""Premiums and reference values, against closed forms and a plain simulation in NumPy."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import hedging
from hedging.contracts import Asian, Barrier, Book, Call, Digital, Lookback, Put, WorstOf
from hedging.core.tensors import Rng
from hedging.markets import Gbm, Heston, Merton
from hedging.markets.paths import simulate
from hedging.pricing.monte_carlo import monte_carlo
from hedging.pricing.path_pricer import MonteCarlo
from hedging.pricing.reference import reference_along, with_history

DAYS, RATE, YIELD, VOLATILITY = 40, 3e-4, 0.04, 0.3
MARKET = Gbm(rate=RATE, volatility=VOLATILITY, dividend_yield=YIELD, drift=0.2)
DEVIATION, FORWARD = VOLATILITY * math.sqrt(DAYS / 252), 100 * math.exp((RATE - YIELD / 252) * DAYS)
DISCOUNT = math.exp(-RATE * DAYS)


def premium(market, contract, paths=40_000):
    fitting = MonteCarlo(paths=paths).fitting(market, contract.on(market.default_weights), Rng(0))
    list(fitting.steps())
    return float(fitting.pricer(market.initial_state(1), contract.days)), float(
        fitting.pricer.standard_error
    )


def reference(market, contract):
    paths = simulate(market, market.initial_state(1), contract.days, Rng(0))
    contract = contract.on(market.default_weights)
    return float(
        reference_along(market, contract, with_history(contract, paths, market.rate)).value[0, 0]
    )


def black(forward, strike, deviation):
    d1 = math.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(d1) - strike * stats.norm.cdf(d1 - deviation)


@pytest.fixture(scope="module")
def plain_paths():
    daily = VOLATILITY / math.sqrt(252)
    steps = (
        RATE
        - YIELD / 252
        - daily**2 / 2
        + daily * np.random.default_rng(1).standard_normal((200_000, DAYS))
    )
    return 100 * np.exp(np.hstack([np.zeros((len(steps), 1)), steps.cumsum(1)]))


@pytest.mark.parametrize(
    ("contract", "payoff"),
    [
        (Asian(days=DAYS, strike=98), lambda s: s[:, 1:].mean(1) - 98),
        (Asian(days=DAYS, option="put"), lambda s: 100 - s[:, 1:].mean(1)),
        (Lookback(days=DAYS, strike=103), lambda s: s.max(1) - 103),
        (Lookback(days=DAYS, strike=102, option="put"), lambda s: 102 - s.min(1)),
        (Barrier(days=DAYS, barrier=120), lambda s: (s.max(1) < 120) * (s[:, -1] - 100)),
        (
            Barrier(days=DAYS, barrier=110, knock="up_and_in"),
            lambda s: (s.max(1) >= 110) * (s[:, -1] - 100),
        ),
        (
            Barrier(days=DAYS, barrier=93, knock="down_and_out"),
            lambda s: (s.min(1) > 93) * (s[:, -1] - 100),
        ),
        (
            Barrier(days=DAYS, barrier=85, knock="down_and_in", option="put"),
            lambda s: (s.min(1) <= 85) * (100 - s[:, -1]),
        ),
        (Digital(days=DAYS, strike=104, option="put"), lambda s: 10.0 * (s[:, -1] < 104)),
    ],
    ids=lambda x: getattr(x, "kind", ""),
)
def test_a_path_contracts_premium_and_reference_value(plain_paths, contract, payoff):
    hedging.check(contract)
    samples = DISCOUNT * payoff(plain_paths).clip(min=0)
    found, error = premium(MARKET, contract)
    assert found == pytest.approx(samples.mean(), abs=4 * math.hypot(error, stats.sem(samples)))
    assert reference(MARKET, contract) == pytest.approx(found, rel=0.03)


def test_a_book_is_the_sum_of_its_legs_whatever_their_days():
    legs = [Call(strike=95, days=DAYS, quantity=2), Put(days=10, quantity=-3), Digital(days=DAYS)]
    forward = 100 * math.exp((RATE - YIELD / 252) * 10)
    put = math.exp(-10 * RATE) * (black(forward, 100, DEVIATION / 2) - forward + 100)
    digital = 10 * stats.norm.cdf(math.log(FORWARD / 100) / DEVIATION - DEVIATION / 2)
    exact = DISCOUNT * (2 * black(FORWARD, 95, DEVIATION) + digital) - 3 * put
    hedging.check(Book(legs=legs))
    found, error = premium(MARKET, Book(legs=legs))
    assert found == pytest.approx(exact, abs=4 * error) and error < 0.02
    assert reference(MARKET, Book(legs=legs)) == pytest.approx(exact, abs=0.01)


def test_a_put_on_the_worse_of_two_matches_the_bivariate_normal():
    market = Merton(assets=["a", "b"], volatility=[0.2, 0.4], jump_intensity=0, correlation=0.6)
    a, b = np.array([0.2, 0.4]) * math.sqrt(DAYS / 252)
    law = stats.multivariate_normal(
        [a * a / 2, b * b / 2], [[a * a, 0.6 * a * b], [0.6 * a * b, b * b]], seed=0
    )
    levels = np.linspace(30, 100, 141)
    exact = integrate.simpson([1 - law.cdf([-math.log(x / 100)] * 2) for x in levels], x=levels)
    found, error = premium(market, WorstOf(days=DAYS))
    assert found == pytest.approx(exact, abs=4 * error + 0.002)
    assert reference(market, WorstOf(days=DAYS)) == pytest.approx(exact, rel=0.06)


def european(market, strike, days):
    found = monte_carlo(
        market,
        Call(strike=strike, days=days, weights=[1]),
        market.initial_state(1),
        days,
        60_000,
        Rng(1),
    )
    return pytest.approx(
        float(found.price), abs=4 * float(found.standard_error) + 0.003 * float(found.price)
    )


def test_merton_matches_his_series():
    market = Merton(rate=RATE, jump_intensity=3, drift=0.3, dividend_yield=YIELD)
    mean, jump = 3 * DAYS / 252, math.exp(-0.1 + 0.005)
    terms = (
        stats.poisson.pmf(n, mean)
        * black(
            FORWARD * jump**n * math.exp(mean * (1 - jump)),
            97,
            math.sqrt(0.15**2 * DAYS / 252 + 0.01 * n),
        )
        for n in range(20)
    )
    assert european(market, 97, DAYS) == DISCOUNT * sum(terms)


@pytest.mark.parametrize(("kappa", "xi", "days", "strike"), [(2, 0.3, 90, 110), (1, 2, 30, 100)])
def test_heston_matches_his_characteristic_function(kappa, xi, days, strike):
    theta, rho, years, u = 0.04, -0.7, days / 365, np.linspace(1e-6, 2000, 200_001)
    z = u - 0.5j
    b = kappa - 1j * rho * xi * z
    d = np.sqrt(b * b + xi * xi * (z * z + 1j * z))
    g, decay = (b - d) / (b + d), np.exp(-d * years)
    level = kappa * ((b - d) * years - 2 * np.log((1 - g * decay) / (1 - g))) + (b - d) * (
        1 - decay
    ) / (1 - g * decay)
    inner = (np.exp(1j * u * math.log(100 / strike) + theta / xi**2 * level) / (u * u + 0.25)).real
    exact = 100 - math.sqrt(100 * strike) / math.pi * integrate.simpson(inner, x=u)
    assert european(Heston(kappa=kappa, xi=xi, drift=0.1, days_per_year=365), strike, days) == exact
