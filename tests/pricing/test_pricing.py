import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from benchmarks.accuracy import published_prices
from hedging.contracts import Call, Put
from hedging.core.storage import read_tensors, write_tensors
from hedging.core.tensors import Rng
from hedging.markets.base import State
from hedging.markets.paths import simulate
from hedging.pricing.monte_carlo import monte_carlo
from hedging.pricing.paper_surrogate import PaperRecipe
from hedging.pricing.surrogate import ResidualRecipe
from tests.builders import analytic, problem


def fitted(recipe, case, seed):
    fitting = recipe.fitting(case.market, case.contract, Rng(seed))
    for _ in fitting.steps():
        pass
    return fitting.pricer


def heston_nandi_call(model, strike, days, variance):
    """Heston and Nandi's closed form for a spot of 100, by inverting the generating function."""
    omega, alpha, beta = model.omega[0], model.alpha[0], model.beta[0]
    gamma = model.gamma[0] + model.risk_premium[0] + 0.5

    def moment(phi):
        a = b = 0
        for _ in range(days):
            a = a + phi * model.rate + b * omega - np.log(1 - 2 * alpha * b) / 2
            b = (
                phi * (gamma - 0.5)
                - gamma**2 / 2
                + beta * b
                + (phi - gamma) ** 2 / (2 - 4 * alpha * b)
            )
        return 100**phi * np.exp(a + b * variance)

    u = np.linspace(1e-6, 300, 6001)
    inner = (strike ** (-1j * u) * (moment(1j * u + 1) - strike * moment(1j * u)) / (1j * u)).real
    discount = math.exp(-model.rate * days)
    return (100 - strike * discount) / 2 + discount / math.pi * integrate.simpson(inner, x=u)


@pytest.mark.parametrize(("strike", "days"), [(100, 21), (85, 63), (115, 126)])
@pytest.mark.parametrize("contract", [Call, Put])
def test_monte_carlo_matches_heston_and_nandis_closed_form(strike, days, contract):
    case = problem("heston_nandi", days, strike=strike, contract=contract, rate=1e-4)
    exact = heston_nandi_call(case.market, strike, days, case.market.long_run_variance[0])
    if contract is Put:
        exact -= 100 - strike * math.exp(-1e-4 * days)
    price, error = monte_carlo(
        case.market, case.contract, case.market.start(1), days, 30_000, Rng(0)
    )
    assert float(error) < 0.01
    assert float(price) == pytest.approx(exact, abs=4 * float(error))


def test_the_standard_error_is_honest_and_the_control_variate_helps():
    case = problem("banks", 20)
    price, error = monte_carlo(case.market, case.contract, case.market.start(200), 20, 200, Rng(1))
    assert float(price.std()) == pytest.approx(float(error.mean()), rel=0.2)
    last = simulate(case.market.risk_neutral(), case.market.start(5000), 20, Rng(2)).spot[:, -1]
    assert float(error.mean()) < float(case.payoff(last).std()) / math.sqrt(200) / 4


def test_the_banks_premium():
    case = problem("banks")
    price, _ = monte_carlo(case.market, case.contract, case.market.start(1), 252, 20_000, Rng(3))
    assert float(price) == pytest.approx(12.04, abs=0.05)


def test_the_analytic_price_is_black_scholes_on_gbm():
    case = problem("gbm", 126, strike=95, rate=2e-4, volatility=0.3)
    strike, deviation = 95 * math.exp(-2e-4 * 126), 0.3 * math.sqrt(0.5)
    d1 = math.log(100 / strike) / deviation + deviation / 2
    exact = 100 * stats.norm.cdf(d1) - strike * stats.norm.cdf(d1 - deviation)
    assert float(analytic(case)(case.market.start(1), 126)) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("recipe", "tolerance"),
    [
        (ResidualRecipe(40_000, 16, 600, 1024, 1e-2), 0.04),
        pytest.param(
            PaperRecipe(8000, 100, 120, 128, 3e-3, 1e-4, 6, 120), 0.1, marks=pytest.mark.slow
        ),
    ],
)
def test_surrogates_learn_the_closed_form(recipe, tolerance):
    case, spots = problem("heston_nandi", 30), torch.tensor([90.0, 95, 100, 105, 110])
    pricer, start = fitted(recipe, case, 4), case.market.start(5)
    exact = [
        s / 100 * heston_nandi_call(case.market, 1e4 / s, 30, float(start.variance[0, 0]))
        for s in spots.tolist()
    ]
    errors = (pricer(State(spots[None], start.variance, start.q), 30) - torch.tensor(exact)).abs()
    # The paper's network learns the time value, and rounds off its kink at the strike.
    at_the_strike = 0.35 if recipe.kind == "paper" else tolerance
    assert errors[[0, 1, 3, 4]].max() < tolerance and errors[2] < at_the_strike


@pytest.mark.parametrize(
    "recipe", [ResidualRecipe(64, 4, 4, 16, 1e-2), PaperRecipe(40, 8, 9, 16, 3e-2, 1e-4, 0, 3)]
)
def test_a_fitting_restored_after_every_step_ends_with_the_same_weights(recipe, tmp_path):
    case, path = problem("banks", 3), tmp_path / "checkpoint.pt"
    for _ in range(99):
        fitting = recipe.fitting(case.market, case.contract, Rng(0))
        if path.exists():
            fitting.load_state_dict(read_tensors(path))
        if next(fitting.steps(), None) is None:
            break
        write_tensors(path, fitting.state_dict())
    assert fitting.done > fitting.draws + 2
    unbroken = fitted(recipe, case, 0).state_dict()
    torch.testing.assert_close(fitting.pricer.state_dict(), unbroken, rtol=0, atol=0)


def test_a_small_surrogate_beats_the_formula_on_the_published_prices(shared):
    case = problem("banks")
    state, days_left, price = published_prices(shared / "basket_prices.csv")
    pricer = fitted(ResidualRecipe(50_000, 32, 1200, 1024, 1e-2), case, 5)
    assert (analytic(case)(state, days_left) - price).abs().mean() == pytest.approx(0.22, abs=0.01)
    assert (pricer(state, days_left) - price).abs().mean() < 0.05
