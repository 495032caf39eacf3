import numpy as np
import pytest
import torch
import yaml
from arch.univariate import SkewStudent
from scipy import special

import hedging
from hedging.calibration.fit import Method, fit_market
from hedging.contracts import Call
from hedging.core.tensors import Rng
from hedging.evaluation.exact import Grid
from hedging.markets import DccGjr
from hedging.markets.gjr import skewed_t_quantiles
from hedging.markets.paths import simulate
from hedging.markets.quantiles import NORMALS
from hedging.policies.baselines import baselines
from hedging.problem import Problem
from hedging.trainers import Fitted
from tests.builders import filter_history, simulated_prices
from tests.data.test_layouts import FILES

pytestmark = pytest.mark.filterwarnings("ignore:.*lies on a bound")
PAIR = {
    name: getattr(DccGjr(), name) * 2
    for name in ("omega", "alpha", "gamma", "beta", "risk_premium", "tail_dof")
}
TRUTH = DccGjr(
    assets=["a", "b"],
    skew=[-0.2, 0.1],
    correlation=[[1, 0.6], [0.6, 1]],
    dcc_a=0.03,
    dcc_b=0.9,
    dof=8,
    **PAIR,
)


def test_the_shocks_follow_archs_skewed_student_law():
    usual = np.abs(NORMALS) < 3
    theirs = SkewStudent().ppf(special.ndtr(NORMALS[usual]), np.array([7.0, -0.3]))
    assert skewed_t_quantiles(7, -0.3)[usual] == pytest.approx(theirs, rel=0.02, abs=0.01)


def test_filtering_recovers_the_states_and_prices_stay_finite_near_unit_persistence():
    path = simulate(TRUTH, TRUTH.initial_state(1), 80, Rng(0))[:, 0]
    filtered = filter_history(TRUTH, path.spot.double())
    torch.testing.assert_close(filtered.variance.float(), path.variance, rtol=2e-3, atol=0)
    torch.testing.assert_close(filtered.q.float(), path.q, rtol=5e-3, atol=0)
    wild = DccGjr(alpha=0.15, gamma=0.0, beta=0.8499, tail_dof=2.2, omega=1e-7)
    assert simulate(wild, wild.initial_state(2000), 500, Rng(1)).spot.log().isfinite().all()


def test_the_fit_recovers_a_simulated_market_and_prefers_it():
    prices = simulated_prices(TRUTH, 3000)
    fit = fit_market("found", prices, np.zeros(len(prices)), 0, lambda _: None, Method("gjr", 0))
    for i, asset in enumerate(fit.assets):
        for name in ("gamma", "beta", "tail_dof", "skew", "risk_premium"):
            assert asset.values[name] == pytest.approx(
                getattr(TRUTH, name)[i], abs=3.5 * asset.errors[name]
            ), name
    assert fit.market.correlation[0][1] == pytest.approx(0.6, abs=0.05)
    assert fit.information("gjr") < fit.information("heston_nandi") - 50


def test_a_gjr_market_is_priced_trained_validated_and_backtested(command, train):
    done = command("calibrate", "model=gjr", "start=2017")
    assert "keep model=gjr" in done.out and "read SP500, NASDAQ" in done.err
    run = hedging.load(
        train(
            "market=indices",
            "pricer=smoke",
            "trainer=fitted",
            "trainer.dynamic.states=2048",
            "risk=mean_cvar",
        ).path
    )
    found = run.validate(nested={"spot_knots": 31, "bound_paths": 64}, tracking={"enabled": False})
    assert found["critic"] == pytest.approx(found["lower_bound"], rel=0.15)
    assert run.backtest(start="2016", resamples=10)["daily_var"]["days"] > 100


def test_a_market_that_trades_every_day_has_365_in_its_year(command):
    done = command(
        "calibrate",
        f"prices={FILES}/seven_day_week.csv",
        "name=coin",
        "rate=5",
        "rate_unit=percent",
    )
    market = yaml.safe_load(done.path.read_text())
    assert market["days_per_year"] == 365 and market["rate"] == pytest.approx(np.log(1.05) / 365)
    assert "365 days" in done.err and any(f"{x}." in done.out for x in (" 56", " 57", " 58"))


def test_closes_that_are_hours_apart_get_a_warning_and_a_remedy():
    path = FILES / "closes_hours_apart.csv"
    with pytest.warns(UserWarning, match="NEWYORK leads TOKYO.*synchronize=true"):
        assert hedging.fit_market(path, rate=0).correlation[0][1] < 0.35
    assert hedging.fit_market(path, rate=0, synchronize=True).correlation[0][1] == pytest.approx(
        0.8, abs=0.08
    )


def test_the_default_trainer_and_the_exact_solver_withstand_exploding_variance(fit):
    run = fit(DccGjr(), Call(days=21), transaction_cost=0, trainer=Fitted(states=8192))
    found = run.validate(simulate=False, tracking={"enabled": False})
    assert found["exact_optimum"] < found["exact"] < 1.05 * found["exact_optimum"]
    assert found["critic"] == pytest.approx(found["exact"], rel=0.05)


@pytest.mark.slow
def test_the_exact_solver_finds_that_a_covered_call_needs_no_more_than_the_stock():
    problem = Problem(DccGjr(), Call(days=63, weights=[1]), 0.0)
    covered = Grid(problem, 0.95).risk(baselines(problem)["covered_call"])
    assert covered.capital == pytest.approx(100, rel=0.005)


@pytest.mark.parametrize("start", [500, 1500, 2600, 3900])
@pytest.mark.parametrize("damage", ["halt", "filled end", "cents"])
@pytest.mark.filterwarnings("ignore")
def test_repeated_closes_do_not_break_a_fit(start, damage):
    from arch.data import sp500

    clean = sp500.load()[["Adj Close"]].iloc[start : start + 1000].set_axis(["SP500"], axis=1)
    damaged = (clean / clean.iloc[0] * 3).round(2) if damage == "cents" else clean.copy()
    if damage != "cents":
        first = 400 if damage == "halt" else 939
        damaged.iloc[first : first + 61] = damaged.iloc[first].item()
    fits = [
        fit_market("x", x, np.zeros(1000), 0, lambda _: None, Method("gjr"), False)
        for x in (clean, damaged)
    ]
    usual, found = (fit.market.long_run_variance[0] ** 0.5 for fit in fits)
    assert found == pytest.approx(usual, rel=0.3) and fits[1].assets[0].log_likelihood > 2000


def test_a_fit_that_fails_from_every_start_is_refused(monkeypatch, command, tmp_path):
    from arch.univariate.base import ARCHModelResult

    monkeypatch.setattr(ARCHModelResult, "convergence_flag", property(lambda self: 9))
    done = command("calibrate", "model=gjr", "start=2017", "rate=0")
    assert done.code == 1 and "SP500: the GJR-GARCH fit failed" in done.err
    assert not list(tmp_path.rglob("*.yaml"))
