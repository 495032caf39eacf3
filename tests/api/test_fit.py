import random
import subprocess
import sys

import hydra
import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

import hedging
from benchmarks.runs import spec_of
from hedging import contracts, markets, trainers
from hedging.contracts import Asian, Call, Put
from hedging.core.tensors import Rng
from hedging.episode import Episode
from hedging.markets import Gbm
from hedging.risk import Arctan, CVaR, Entropic
from hedging.runs.agent import Agent
from hedging.runs.folder import RunFolder
from hedging.runs.places import ROOT
from tests.builders import CPU, market, simulated_prices


def test_equal_settings_give_the_commands_folder(fit, train):
    folder = train("scoring=arctan", "alpha=0.9", "contract.weights=[1,1,0,2]").path
    for weights in ([1, 1, 0, 2], np.array([1.0, 1, 0, 2]), pd.Series([1, 1, 0, 2])):
        call = Call(strike=100, days=np.int64(6), weights=weights)
        assert fit("banks", call, scoring=Arctan(), alpha=0.9).folder == folder
    changes = {"days": 6, "weights": (1, 1, 0, 2)}
    assert fit(market("banks"), changes, scoring="arctan", risk=CVaR(0.9)).folder == folder


@pytest.mark.parametrize(
    ("overrides", "part", "default"),
    [
        ([], "trainer", trainers.Fitted()),
        (["trainer=induction"], "trainer", trainers.Induction()),
        (["trainer=quick"], "trainer", trainers.ActorCritic()),
        (["objective=static"], "trainer", trainers.Static()),
        (["risk=entropic"], "risk", Entropic()),
        *(
            ([f"market={m.kind}"], "market", m())
            for m in (markets.Gbm, markets.Heston, markets.Merton)
        ),
        *(
            (["market=gbm", "objective=static", f"contract={c.kind}"], "contract", c(weights=[1]))
            for c in (
                Call,
                Put,
                Asian,
                contracts.Lookback,
                contracts.Barrier,
                contracts.Digital,
                contracts.WorstOf,
            )
        ),
    ],
)
def test_a_classs_defaults_are_its_presets(overrides, part, default):
    assert getattr(spec_of(*overrides), part) == default


@pytest.mark.pictures
def test_a_call_leaves_the_callers_state_alone_even_inside_a_hydra_app(fit, tmp_path):
    def snapshot():
        seeds = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return dict(matplotlib.rcParams), torch.get_num_threads(), seeds

    (tmp_path / "own.yaml").write_text("answer: 42")
    with (
        hydra.initialize_config_dir(str(tmp_path), version_base="1.3"),
        matplotlib.rc_context({"font.size": 20}),
    ):
        before = snapshot()
        with torch.no_grad():
            run = fit("gbm", Call(days=3), threads=2)
        assert snapshot() == before and hydra.compose("own").answer == 42
    assert (run.folder / "pnl.png").exists()


def test_importing_the_package_loads_nothing_heavy_and_hedging_no_more_than_it_needs(
    stored_run, tmp_path
):
    def imported(*arguments):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *arguments],
            capture_output=True,
            text=True,
            cwd=ROOT,
        )
        assert done.returncode == 0, done.stderr
        return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    assert not {"torch", "numpy", "hydra"} & imported("-c", "import hedging")
    simulated_prices(market("banks"), 70).to_csv(tmp_path / "prices.csv")
    used = imported(
        "-m",
        "hedging.hedge",
        f"run={stored_run('quick')}",
        f"prices={tmp_path}/prices.csv",
        "days_left=2",
    )
    assert not {"torch._dynamo", "mlflow", "matplotlib", "scipy.stats", "arch"} & used


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"alfa": 0.9}, "alfa is not a key"),
        ({"risk": "variance"}, "risk/variance"),
        ({"risk": Entropic}, r"write Entropic\(\)"),
        ({"risk": Entropic()}, "CVaR alone; trainer=fitted"),
        ({"scoring": Call()}, "scoring must be a Score"),
        ({"trainer": trainers.Static(), "objective": "dynamic"}, "objective must be static"),
        ({"observe_pnl": True}, "observe_pnl=true; review_every.* or objective=static would work"),
        (
            {"contract": Asian(days=3), "trainer": "fitted"},
            "contract=asian; review_every.* or objective=static would work",
        ),
        ({"contract": Call(days=3, quantity=-1), "trainer": "induction"}, "quantity=-1"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(fit, tmp_path, keys, named):
    with pytest.raises(ValueError, match=named):
        fit(**keys)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("contract", "objective"), [(Call(days=6), "dynamic"), (Asian(days=6), "static")]
)
def test_replay_filters_the_state_from_the_past_alone(fit, contract, objective):
    run = fit("banks", contract, objective=objective)
    agent = Agent.load(RunFolder.at(run.folder), CPU)
    (paths,) = agent.problem.paths(20, Rng(0))
    prices, variance = paths.spot.permute(2, 1, 0).numpy(), paths.variance[:, 0].T.numpy()
    positions = run.replay(prices, variance=variance)
    assert positions == pytest.approx(
        agent.policy.rollout(Episode.of(agent.problem, paths)).permute(2, 1, 0).numpy(), abs=1e-3
    )
    later = prices.copy()
    later[:, 4:] *= 1.05
    same = run.replay(later, variance=variance) == positions
    assert same[:, :4].all() and not same[:, 4:].all()
    frame = pd.DataFrame(prices[0], columns=run.assets)
    assert run.replay(frame.iloc[:, ::-1], variance[0]) == pytest.approx(positions[0], abs=1e-6)
    with pytest.raises(ValueError, match=r"^prices must have the shape"):
        run.replay(prices[:, 1:])


def test_from_a_data_frame_to_a_backtest(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = simulated_prices(market("heston_nandi"), 400)
    fitted = hedging.fit_market(frame[:300], rate=0)
    assert fitted.assets == ("BAC",) and not list(tmp_path.iterdir())
    summary = fit(fitted, Call(days=6)).backtest(frame[300:], stride=1, resamples=10)
    assert summary["windows"] == 35 and (summary["folder"] / "windows.csv").exists()


def test_the_equal_risk_price_lies_between_the_buyers_and_the_sellers(fit, command):
    short, long = (fit("gbm", Put(days=6, quantity=x), objective="static") for x in (1, -1))
    price = hedging.equal_risk_price(short, long)
    assert -long.least_premium < price < short.least_premium
    assert price == pytest.approx(short.result["premium"], rel=0.15)
    assert f"the equal-risk price is {price:.3f}" in command("report").path.read_text()
    with pytest.raises(ValueError, match="two runs"):
        hedging.equal_risk_price(long, short)


def test_a_quantity_scales_a_dynamic_hedge(fit):
    one, three = (
        fit("gbm", Call(days=4, quantity=x), trainer=trainers.Fitted(states=512)) for x in (1, 3)
    )
    assert three.result["dynamic_risk"] == pytest.approx(3 * one.result["dynamic_risk"], rel=0.01)
    assert three.hedge(101, 1.6e-4, 1, 0, 2) == pytest.approx(
        3 * one.hedge(101, 1.6e-4, 1, 0, 2), rel=0.02
    )


def test_an_equal_risk_price_needs_equal_costs(fit):
    short, long = (
        fit("gbm", Call(days=3, quantity=x), objective="static", transaction_cost=cost)
        for x, cost in ((1, 0.001), (-1, 0.01))
    )
    with pytest.raises(ValueError, match="differ in transaction_cost"):
        hedging.equal_risk_price(short, long)


@pytest.mark.parametrize(("objective", "trainer"), [("static", "smoke"), ("dynamic", "fitted")])
def test_the_gain_from_the_drift_is_shown_apart(fit, objective, trainer):
    """Merton's: half the squared Sharpe ratio, for each year, over the aversion."""
    keys = {"objective": objective, "trainer": trainer, "transaction_cost": 0}
    run = fit(Gbm(drift=0.4), Call(days=21), risk=Entropic(aversion=0.5), **keys)
    assert run.result["speculation"] == pytest.approx(2**2 / 12 / 2 / 0.5, rel=0.1)
    assert run.result["indifference_price"] == run.least_premium + run.result["speculation"]
    assert "betting on the drift" in str(run)
    assert fit(Gbm(), Call(days=3), risk=Entropic(aversion=0.5), **keys).result["speculation"] == 0
