"""From a price file to a market, a backtest and today's hedge."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from scipy import stats

import hedging
from benchmarks.cases import many_assets
from hedging.calibration import dcc
from hedging.calibration.fit import fit_market
from hedging.core.tensors import Rng
from hedging.episode import Episode
from hedging.evaluation.backtest import var_tests
from hedging.markets import packed
from tests.builders import SMALL, filter_history, market, simulated_prices, trainer


def test_the_banks_fit_reaches_the_published_optimum(command, shared):
    done = command(
        "calibrate",
        f"prices={shared}/bank_prices.csv",
        f"rates={shared}/risk_free.csv",
        "name=mine",
    )
    fitted, fit = (
        yaml.safe_load(done.path.read_text()),
        json.loads((done.path.parents[1] / "fits/mine/fit.json").read_text()),
    )
    assert [a["log_likelihood"] for a in fit["assets"].values()] == pytest.approx(
        [7021.282, 6654.957, 6575.853, 6583.322], abs=0.01
    )
    assert (fitted["dcc_a"], fitted["dcc_b"]) == pytest.approx((0.01645, 0.96518), abs=0.002)
    assert fitted["dof"] == pytest.approx(15.92, abs=0.5)
    assert "omega of WFC lies on a bound" in done.err


@pytest.mark.filterwarnings("ignore:.*lies on a bound")
def test_the_fit_recovers_a_simulated_market():
    truth = many_assets(market("banks", dof=6.0, dcc_a=0.04, dcc_b=0.93, omega=[3e-6] * 4), 2)
    prices = simulated_prices(truth, 5000)
    fit = fit_market("found", prices, np.full(len(prices), truth.rate), 0, lambda share: None)
    pairs = [
        (a, key, getattr(truth, key)[i])
        for i, a in enumerate(fit.assets)
        for key in ("alpha", "beta", "gamma", "risk_premium")
    ]
    for estimates, key, true in [
        *pairs,
        *((fit.dependence, key, getattr(truth, key)) for key in dcc.NAMES),
    ]:
        assert estimates.values[key] == pytest.approx(true, abs=3.5 * estimates.errors[key]), key
        assert key == "risk_premium" or estimates.errors[key] < 0.25 * true
    assert all(
        a.log_likelihood > gjr for a, gjr in zip(fit.assets, fit.gjr_log_likelihoods, strict=True)
    )


def test_the_copula_likelihood_matches_scipys_densities():
    t = np.random.default_rng(0).standard_t(5, (30, 3))
    usual = q = np.corrcoef(t.T)
    for row, ours in zip(t, dcc.daily_likelihood(t, 0.05, 0.9, 5.0), strict=True):
        shape = q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
        assert ours == pytest.approx(
            stats.multivariate_t(shape=shape, df=5).logpdf(row) - stats.t.logpdf(row, 5).sum()
        )
        q = 0.05 * usual + 0.05 * 0.6 * np.outer(row, row) + 0.9 * q


@pytest.mark.parametrize(
    "size", [1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in (4, 20))]
)
def test_calibrate_train_backtest_and_hedge_in_a_row(command, train, tmp_path, size):
    names = ["${oc.env:HOME}", "1e3", "=é\\", "null", *map(str, range(100, 116))][:size]
    prices = simulated_prices(many_assets(market("banks"), size), 260).set_axis(names, axis=1)
    (prices * np.arange(1, size + 1)).to_csv(path := tmp_path / "my prices, é.csv")
    assert command("calibrate", f"prices={path}", "name=mine", "rate=0.0001").code == 0
    folder = train("market=mine").path
    assert hedging.load(folder).assets == tuple(names)
    tested = command("backtest", f"run={folder}", f"prices={path}", "stride=5")
    summary = json.loads((tested.path / "summary.json").read_text())
    assert (
        summary["windows"] == summary["windows_in_calibration_period"] == 39
        and "overlap the calibration" in tested.err
    )
    assert summary["policies"]["run"]["std"] < 0.7 * summary["policies"]["no_hedge"]["std"]
    advice = json.loads(
        command("hedge", f"run={folder}", f"prices={path}", "days_left=6", "json=true").out
    )
    assert list(advice["assets"]) == names
    assert sum(row["hold"] * row["price"] for row in advice["assets"].values()) == pytest.approx(
        50, abs=12
    )


def test_a_changed_market_is_a_new_run_and_the_old_one_is_kept(command, train, tmp_path):
    first = command("calibrate", "start=2018").path.read_text()
    before = train("market=indices").path
    command("calibrate", "start=2017-10")
    assert train("market=indices").path != before
    assert [path.read_text() for path in tmp_path.rglob("replaced-*.yaml")] == [first]


@pytest.mark.parametrize("name", ["../../escape", "/tmp/escape", "banks", "a b"])
def test_a_market_name_cannot_leave_the_output_folder(command, tmp_path, name):
    done = command("calibrate", f"name={name}")
    assert (
        done.code == 1 and done.err.startswith("error: name must") and not list(tmp_path.iterdir())
    )


@pytest.mark.parametrize("name", ["quick", "induction", "paper"])
def test_changing_later_prices_changes_no_earlier_position(command, stored_run, tmp_path, name):
    folder, prices, tables = stored_run(name), simulated_prices(market("banks"), 100), []
    changed = prices.copy()
    changed.iloc[80:] *= np.exp(0.05 * np.random.default_rng(0).standard_normal((21, 4)))
    for table in (prices, changed):
        table.to_csv(tmp_path / "prices.csv")
        tables.append(
            pd.read_csv(
                command("backtest", f"run={folder}", "prices=prices.csv", "stride=1").path
                / "positions.csv"
            )
        )
    same = (tables[0] == tables[1]).all(axis=1)
    earlier = tables[0]["date"] < f"{prices.index[80]:%Y-%m-%d}"
    assert same[earlier].all() and same[~earlier].mean() < 0.3


def test_a_backtests_pnl_is_that_of_following_the_hedge_command_in_real_shares(
    command, stored_run, tmp_path
):
    folder, model = stored_run("quick"), market("banks")
    prices = simulated_prices(model, 66) * [0.3, 1, 2, 7]
    prices.to_csv(tmp_path / "prices.csv")
    common, held, cash = (f"run={folder}", "prices=prices.csv"), np.zeros(4), 0.0
    for day in range(6):
        today = f"end={prices.index[60 + day]:%Y-%m-%d}"
        advice = json.loads(
            command(
                "hedge",
                *common,
                today,
                f"days_left={6 - day}",
                f"position={held.tolist()}",
                "options=50",
                "json=true",
            ).out
        )
        trade, spot = (
            np.array([row["trade"] for row in advice["assets"].values()]),
            prices.iloc[60 + day].to_numpy(),
        )
        cash += advice["option_value"] * (day == 0) - trade @ spot - 0.001 * abs(trade) @ spot
        cash, held = cash * np.exp(model.rate), held + trade
    last = prices.iloc[66].to_numpy()
    payoff = 50 * max(100 * (last / prices.iloc[60]) @ model.weights - 100, 0)
    (window,) = (
        pd.read_csv(command("backtest", *common).path / "windows.csv")
        .query("policy == 'run'")
        .itertuples()
    )
    assert 50 * window.pnl == pytest.approx(
        cash + held @ last - 0.001 * abs(held) @ last - payoff, abs=0.01
    )


def test_the_hedge_command_agrees_with_the_api_and_warns_of_unseen_states(
    command, stored_run, tmp_path
):
    folder, prices = stored_run("quick"), simulated_prices(market("banks"), 5)
    prices.to_csv(tmp_path / "prices.csv")
    arguments = ("hedge", f"run={folder}", "prices=prices.csv", "days_left=1", "json=true")
    advice, today = (
        json.loads(command(*arguments).out),
        filter_history(market("banks"), torch.tensor(prices.to_numpy().T))[-1],
    )
    q = packed.unpack(today.q).numpy()
    shares = hedging.load(folder).hedge(
        today.spot,
        today.variance,
        q / np.sqrt(np.outer(q.diagonal(), q.diagonal())),
        np.zeros(4),
        1,
    )
    assert [row["hold"] for row in advice["assets"].values()] == pytest.approx(
        shares, abs=1e-5
    ) and not advice["warnings"]
    assert "the rebased price of JPM is" in command(*arguments, "written_at=[20,100,100,100]").err
    assert "position must hold 4 numbers" in command(*arguments, "position=[1,2]").err
    assert "days_left must lie between 1 and 6" in command(*arguments, "days_left=7").err


def test_the_var_tests_pass_a_true_var_and_reject_a_false_one():
    agent = trainer(
        *SMALL["induction"],
        "market=gbm",
        "contract.days=5",
        "alpha=0.9",
        "market.volatility=1.5",
        "market.rate=0.001",
    )
    for epoch in range(5):
        agent.run_epoch(epoch)
    case, found = agent.task.problem, []
    for turbulence in (1.0, 1.3):
        paths = next(case.paths(400, Rng(0), perturbed=False))
        paths.spot.copy_(100 * (paths.spot / 100) ** turbulence)
        episode = Episode.of(case, paths)
        found.append(
            var_tests(agent.critic, agent.task.pricer, episode, agent.policy.rollout(episode), 0.9)
        )
    assert min(found[0][name]["p_value"] for name in ("kupiec", "christoffersen")) > 0.01
    assert found[1]["exceedances"] > found[1]["expected"] and found[1]["kupiec"]["p_value"] < 1e-4
