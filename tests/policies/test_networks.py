"""Networks, scenarios, squared errors and trainers of one's own."""

import gc
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hedging
from hedging.contracts import Asian, Call
from hedging.core.errors import InputError
from hedging.core.tensors import Rng
from hedging.markets import Gbm, Scenarios
from hedging.policies import Gru
from hedging.trainers import Static
from tests.desk import Convolution, StopLoss
from tests.policies.test_rules import BRIEF


def own_volatilities(count, days, seed, assets=1):
    random = np.random.default_rng(seed)
    daily = random.uniform(0.05, 0.7, (count, 1, 1)) / math.sqrt(252)
    steps = daily * random.standard_normal((count, days, assets)) - daily**2 / 2
    return 100 * np.exp(np.concatenate([0 * steps[:, :1], steps.cumsum(1)], 1))


@pytest.mark.parametrize("network", [Gru(), Convolution()], ids=str)
def test_a_network_trains_reloads_and_sees_only_the_past(fit, network):
    run = fit(Gbm(), Asian(days=6), trainer=BRIEF, network=network, observe_pnl=True, trade_every=2)
    prices = own_volatilities(9, 6, 0)
    held, later = run.replay(prices), prices * np.where(np.arange(7) > 2, 1.1, 1)[:, None]
    assert np.array_equal(hedging.load(run.folder, trusted=[Convolution]).replay(prices), held)
    assert run.replay(later)[:, :4] == pytest.approx(held[:, :4], abs=1e-6)
    assert abs(run.replay(later)[:, 4] - held[:, 4]).max() > 0.01


def test_a_network_that_looks_ahead_or_would_be_ignored_is_refused(fit):
    with pytest.raises(InputError, match="looks ahead"):
        fit(Gbm(), Call(days=4), trainer=BRIEF, network=Convolution(causal=False))
    with pytest.raises(InputError, match=r"network=gru; review_every.* or objective=static"):
        fit(Gbm(), Call(days=4), network="gru")
    with pytest.raises(InputError, match="cannot be nested; objective=static"):
        fit(Gbm(), Call(days=4), risk="quadratic")


def test_yaml_names_a_network_and_a_trainer_of_ones_own(train):
    own = ("+network._target_=tests.desk.Convolution", "+trainer.static._target_=tests.desk.Brief")
    folder = train("objective=static", *own).path
    spec = hedging.load(folder, trusted=["tests.desk.Convolution", "tests.desk.Brief"]).spec
    assert (spec.network, type(spec.trainer).__name__) == (Convolution(), "Brief")


def test_scenarios_train_apart_from_their_test_and_stay_with_the_run(fit):
    prices = own_volatilities(600, 5, 1)
    market = Scenarios(np.concatenate([prices, prices[:200]]))
    parts = [
        {tuple(path) for path in market.stored_paths(999, 5, Rng(0), part)[0].T.tolist()}
        for part in ("train", "monitor", "test")
    ]
    assert sum(map(len, parts)) == len(set.union(*parts)) == 600
    run = fit(market, Call(days=5), trainer=BRIEF)
    assert run.result["premium"] is None and "no risk-neutral" in str(run)
    assert run.least_premium == pytest.approx(run.result["terminal"]["cvar"]["0.95"], rel=1e-4)
    assert fit(Scenarios(prices), Call(days=5), trainer=BRIEF).folder != run.folder
    folder, judged = run.folder, run.judge(StopLoss())
    del market, run
    gc.collect()
    assert hedging.load(folder).judge(StopLoss()) == judged


def test_a_pricing_model_gives_scenarios_a_premium_and_options(fit):
    market = Scenarios(own_volatilities(400, 5, 2), model=Gbm(volatility=0.4))
    run = fit(market, Call(days=5), trainer=BRIEF, hedges="options")
    deviation = 0.4 * math.sqrt(5 / 252)
    assert run.result["premium"] == pytest.approx(
        200 * stats.norm.cdf(deviation / 2) - 100, rel=1e-4
    )
    with pytest.raises(InputError, match="no pricing model"):
        fit(Scenarios(market.spots.permute(2, 1, 0)), Call(days=5), trainer=BRIEF, hedges="options")


def test_every_file_of_the_same_paths_is_the_same_market(train, tmp_path):
    prices = own_volatilities(300, 6, 3).round(3)
    wide = pd.DataFrame(prices[..., 0])
    long = wide.rename_axis(index="Path", columns="Day").stack().rename("price").reset_index()
    np.save(tmp_path / "a.npy", prices)
    np.savetxt(tmp_path / "b.csv", wide, delimiter=",")
    wide.to_csv(tmp_path / "c.csv")
    wide.T.to_csv(tmp_path / "d.csv", index=False)
    wide.rename(columns=str).to_parquet(tmp_path / "e.parquet")
    long.to_csv(tmp_path / "f.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    long.to_parquet(tmp_path / "g.parquet")
    long.assign(Remarks="checked").to_csv(tmp_path / "h.csv", index=False)
    assert {Scenarios(file=file) for file in tmp_path.glob("?.*")} == {Scenarios(prices)}
    keys = ("market=scenarios", "objective=static")
    assert train(*keys, "market.file=a.npy").path == train(*keys, "market.file=f.csv").path


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x[:50], "too few paths"),
        (lambda x: x[:1].repeat(300, 0), "too few paths"),
        (lambda x: x[0, :, 0], "shape"),
        (lambda x: x.transpose(1, 0, 2), "axes"),
        (lambda x: np.where(x == x[7, 3], np.nan, x), "path 7, date 3, asset 0 is NaN"),
        (lambda x: x - 100, "not a positive price"),
        (lambda x: x[:, :3], "contract.days must be at most 2"),
    ],
)
def test_bad_scenarios_are_named(fit, spoil, words):
    with pytest.raises(InputError, match=words):
        fit(Scenarios(spoil(own_volatilities(300, 5, 4))), Call(days=5), trainer=BRIEF)


@pytest.mark.slow
def test_a_gru_learns_each_paths_own_volatility(fit):
    market, fresh, tails = (
        Scenarios(own_volatilities(20_000, 21, 5)),
        own_volatilities(50_000, 21, 6),
        {},
    )
    spots = fresh[..., 0]
    deviation = 0.42 * np.sqrt(np.arange(21, 0, -1) / 252)
    holdings = {"delta": stats.norm.cdf(np.log(spots[:, :-1] / 110) / deviation + deviation / 2)}
    for name in ("mlp", "gru"):
        run = fit(
            market,
            Call(days=21, strike=110),
            trainer=Static(epochs=20),
            network=name,
            transaction_cost=0,
        )
        holdings[name] = run.replay(fresh)[..., 0]
    for name, held in holdings.items():
        losses = (spots[:, -1] - 110).clip(0) - (held * np.diff(spots)).sum(1)
        tails[name] = np.sort(losses)[-2500:].mean()
    print(tails)
    assert tails["gru"] < min(tails["mlp"], tails["delta"])


@pytest.mark.slow
def test_quadratic_finds_the_variance_optimal_hedge(fit):
    """Without a drift it is Cov(ΔC, ΔS) / Var(ΔS), and E[S′ C(S′)] is a call on a shifted spot."""
    days, variance = 5, 0.8**2 / 12
    run = fit(
        Gbm(volatility=0.8, days_per_year=12),
        Call(days=days),
        trainer=Static(),
        risk="quadratic",
        transaction_cost=0,
        perturb_starts=False,
    )

    def call(spot, left):
        deviation = np.sqrt(variance * left)
        d1 = np.log(spot / 100) / deviation + deviation / 2
        return spot * stats.norm.cdf(d1) - 100 * stats.norm.cdf(d1 - deviation)

    steps = (
        math.sqrt(variance) * np.random.default_rng(0).standard_normal((200_000, days))
        - variance / 2
    )
    spots, left = 100 * np.exp(np.c_[0 * steps[:, 0], steps.cumsum(1)]), np.arange(days, 0, -1)
    today = spots[:, :-1]
    best = (call(today * math.exp(variance), left) - call(today, left)) / (
        today * math.expm1(variance)
    )
    ours, least = (
        (
            ((spots[:, -1] - 100).clip(0) - call(100, days) - (held * np.diff(spots)).sum(1)) ** 2
        ).mean()
        for held in (run.replay(spots)[..., 0], best)
    )
    print(ours, least)
    assert ours < 1.01 * least
