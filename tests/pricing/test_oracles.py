"""Our premiums against QuantLib's, an exact rough Bergomi, and plain Monte Carlo."""

import math

import numpy as np
import pytest
import QuantLib as ql
import torch
from scipy import integrate, special

from hedging.contracts import Asian, Barrier, Call, Digital, Lookback, Put
from hedging.core.tensors import Rng
from hedging.instruments import ListedCall
from hedging.markets import DccGjr, Gbm, Heston, Merton, RoughBergomi
from hedging.markets.paths import simulate
from hedging.pricing.monte_carlo import monte_carlo
from hedging.pricing.path_pricer import MonteCarlo

TODAY, YEAR = ql.Date(1, 1, 2024), 360
ql.Settings.instance().evaluationDate = TODAY
SPOT = ql.QuoteHandle(ql.SimpleQuote(100))


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual360()))


def vanilla(contract, engine, years):
    kind = ql.Option.Call if contract.side > 0 else ql.Option.Put
    exercise = ql.EuropeanExercise(TODAY + round(YEAR * years))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, contract.strike), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def agrees(market, contract, expected):
    contract = contract.on((1.0,))
    found = monte_carlo(market, contract, market.initial_state(1), contract.days, 60_000, Rng(0))
    assert float(found.price) == pytest.approx(
        expected, abs=max(0.005 * expected, 3 * float(found.standard_error))
    )


@pytest.mark.parametrize(
    ("kappa", "xi", "days", "per_year"),
    [
        (60, 0.6, 42, 252),
        (4, 0.6, 9, 12),
        (100, 0.6, 3, 12),
        (100, 4, 21, 252),
        (0.5, 1, 6, 12),
        (2, 1, 42, 252),
    ],
)
def test_heston(kappa, xi, days, per_year):
    market = Heston(
        kappa=kappa, xi=xi, days_per_year=per_year, rate=0.03 / per_year, dividend_yield=0.01
    )
    process = ql.HestonProcess(curve(0.03), curve(0.01), SPOT, 0.04, kappa, 0.04, xi, -0.7)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process))
    for contract in (Call(days=days), Put(days=days, strike=92), Call(days=days, strike=105)):
        agrees(market, contract, vanilla(contract, engine, days / per_year))


def test_merton_and_the_listed_options_quotes():
    """Bates's model with next to no volatility of variance is Merton's."""
    jumps = ql.BatesProcess(curve(0), curve(0), SPOT, 0.0225, 1, 0.0225, 1e-4, 0, 1, -0.1, 0.1)
    heston = ql.HestonProcess(curve(0), curve(0), SPOT, 0.04, 2, 0.04, 0.7, -0.7)
    for market, engine in (
        (Merton(jump_intensity=1), ql.BatesEngine(ql.BatesModel(jumps))),
        (Heston(xi=0.7), ql.AnalyticHestonEngine(ql.HestonModel(heston))),
    ):
        for strike in (92, 100, 104):
            expected = vanilla(Call(strike=strike), engine, 21 / 252)
            agrees(market, Call(strike=strike, days=21), expected)
            quotes = ListedCall(moneyness=strike / 100).quotes(
                market, market.initial_state(1)[None]
            )
            assert float(quotes.price) == pytest.approx(expected, rel=0.005)


def premium(market, contract, paths=40_000):
    fitting = MonteCarlo(paths=paths).fitting(market, contract.on(market.default_weights), Rng(0))
    list(fitting.steps())
    return fitting.pricer


def test_discrete_asians_barriers_and_digitals():
    days, market = (
        30,
        Gbm(volatility=0.3, days_per_year=YEAR, rate=0.05 / YEAR, dividend_yield=0.02),
    )
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, ql.Actual360())
    )
    process = ql.BlackScholesMertonProcess(SPOT, curve(0.02), curve(0.05), volatility)
    call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + days)
    fixings = [TODAY + day for day in range(1, days + 1)]
    asian = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, call, expiry)
    asian.setPricingEngine(
        ql.MCDiscreteArithmeticAPEngine(process, "ld", requiredSamples=2**15, brownianBridge=True)
    )
    barrier = ql.BarrierOption(ql.Barrier.UpOut, 115, 0.0, call, expiry)
    barrier.setPricingEngine(
        ql.MCBarrierEngine(
            process, "ld", timeSteps=days, requiredSamples=2**17, isBiased=True, brownianBridge=True
        )
    )
    digital = ql.VanillaOption(ql.CashOrNothingPayoff(ql.Option.Put, 97, 10), expiry)
    digital.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    for contract, option in (
        (Asian(days=days), asian),
        (Barrier(days=days, barrier=115), barrier),
        (Digital(days=days, strike=97, option="put"), digital),
    ):
        pricer = premium(market, contract)
        allowed = max(0.005 * option.NPV(), 3 * float(pricer.standard_error))
        assert float(pricer(market.initial_state(1), days)) == pytest.approx(
            option.NPV(), abs=allowed
        )


def exact_rough_calls(days, strikes, count=200_000, hurst=0.1, xi=0.235**2, eta=1.9, rho=-0.7):
    """Y and W on the daily grid by Cholesky. Given W's path, Black's formula does the rest."""
    t, power = np.arange(1, days + 1) / 252, hurst - 0.5

    def own(a, b):
        a, b = sorted((a, b))
        if a == b:
            return a ** (2 * hurst)
        return (
            2
            * hurst
            * integrate.quad(lambda s: (b - s) ** power, 0, a, weight="alg", wvar=(0, power))[0]
        )

    y = np.array([[own(a, b) for b in t] for a in t])
    cross = (
        math.sqrt(2 * hurst)
        / (power + 1)
        * (t[:, None] ** (power + 1) - (t[:, None] - t).clip(0) ** (power + 1))
    )
    root = np.linalg.cholesky(np.block([[y, cross], [cross.T, np.minimum(t, t[:, None])]]))
    normals = np.random.default_rng(0).standard_normal((2 * days, count // 2))
    y, w = np.split(root @ np.c_[normals, -normals], 2)
    v = xi * np.exp(eta * y - eta**2 * t[:, None] ** (2 * hurst) / 2)
    v = np.r_[np.full((1, count), xi), v[:-1]]
    total = v.sum(0) / 252
    forward = 100 * np.exp(
        rho * (np.sqrt(v) * np.diff(w, axis=0, prepend=0)).sum(0) - rho**2 * total / 2
    )
    forward, deviation = 100 * forward / forward.mean(), np.sqrt((1 - rho**2) * total)
    d1 = np.log(forward / np.c_[strikes]) / deviation + deviation / 2
    return (forward * special.ndtr(d1) - np.c_[strikes] * special.ndtr(d1 - deviation)).mean(1)


@pytest.mark.parametrize("days", [10, pytest.param(126, marks=pytest.mark.slow)])
def test_rough_bergomi(days):
    market, strikes = RoughBergomi(), [92, 100, 103]
    for strike, expected in zip(strikes, exact_rough_calls(days, strikes), strict=True):
        contract = Call(strike=strike, days=days).on((1.0,))
        found = monte_carlo(market, contract, market.initial_state(1), days, 100_000, Rng(0))
        assert float(found.price) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("market", [DccGjr(), Heston(xi=0.7)], ids=lambda x: x.kind)
@pytest.mark.parametrize(
    "contract",
    [Barrier(days=30, barrier=112), Asian(days=30, strike=106), Lookback(days=30)],
    ids=lambda x: x.kind,
)
def test_a_path_premium_holds_from_a_tenth_to_twenty_times_the_usual_variance(market, contract):
    pricer, start = premium(market, contract, 100_000), market.initial_state(300_000)
    for multiple in (0.1, 0.35, 1.5, 3, 10, 20):
        first = start.replace(variance=multiple * start.variance)
        paths = simulate(market.risk_neutral(), first, 30, Rng(1))
        plain = float(contract.on((1.0,)).settle(paths.spot, 0.0).double().mean())
        assert float(pricer(first[:1], 30)) == pytest.approx(plain, rel=0.02, abs=0.02), multiple
    wide = market.initial_state(200)
    assert pricer(wide.replace(variance=wide.variance * torch.logspace(-4, 3, 200)), 30).min() >= 0
