"""Today's hedge from a term sheet, and walking forward."""

import json

import numpy as np
import pandas as pd
import pytest

from hedging.contracts import Call
from hedging.evaluation.pooling import pooled
from hedging.risk.cvar import normal_cvar
from tests.builders import market, simulated_prices
from tests.conftest import TINY

SHARES = np.array([100, 400, 50, 20])


@pytest.fixture
def prices(tmp_path):
    table = simulated_prices(market("banks"), 75) * [2, 0.4, 1.5, 3]
    table.to_csv(tmp_path / "prices.csv")
    return table


@pytest.fixture
def advise(command, prices):
    """On row 73, for a contract written on row 70 with six days to run."""
    dates = pd.bdate_range(prices.index[0], periods=80).strftime("%Y-%m-%d")

    def run(folder, *more):
        sheet = (f"shares={SHARES.tolist()}", f"written_on={dates[70]}", f"expires_on={dates[76]}")
        return command(
            "hedge",
            f"run={folder}",
            "prices=prices.csv",
            f"end={dates[73]}",
            *sheet,
            "json=true",
            *more,
        )

    return run


def test_a_term_sheet_gets_the_hedge_and_the_value_of_that_very_contract(fit, advise, prices):
    run, basket = fit("banks", Call(days=6)), float(prices.iloc[73] @ SHARES)
    deep = json.loads((done := advise(run.folder, f"strike={0.6 * basket}")).out)
    assert [row["hold"] for row in deep["assets"].values()] == pytest.approx(
        SHARES / 0.999, rel=1e-3
    )
    assert deep["option_value"] == pytest.approx(
        basket - 0.6 * basket * np.exp(-3 * run.spec.market.rate), rel=1e-4
    )
    assert deep["days_left"] == 3 and deep["basket"] == pytest.approx(basket, rel=1e-5)
    assert (
        "does not fit this contract well" in done.err
        and "hedging.hedge prices=prices.csv" in done.err
    )
    # Covered already, all that is left to lose is the cost of selling the shares.
    covered = json.loads(
        advise(run.folder, f"strike={0.6 * basket}", f"position={(SHARES / 0.999).tolist()}").out
    )
    assert covered["risk_left"]["cvar"] == pytest.approx(0.001 * basket, rel=0.05)
    assert deep["risk_left"]["cvar"] == pytest.approx(0.002 * basket, rel=0.05)
    assert "contract.days=" in advise(run.folder, "expires_on=2002-01-01").err


def test_ordinary_correlations_get_no_warning_on_the_first_days(fit, command, prices):
    done = command(
        "hedge", f"run={fit('banks', Call(days=6)).folder}", "prices=prices.csv", "days_left=5"
    )
    assert done.code == 0 and "correlation" not in done.err


def test_pooled_intervals_do_not_shrink_for_a_basket_that_is_counted_twice():
    random = np.random.default_rng(0)
    one = pd.DataFrame(
        {"written": pd.bdate_range("2000", periods=3000), "run": random.standard_normal(3000)}
    )
    one["delta_a"], one["delta_b"] = 2 * one["run"], 3 * one["run"]
    settings = random.standard_normal(10**5), {"a": "delta_a", "b": "delta_b"}, 0.95, 21, 100
    once, twice = (pooled(pd.concat([one] * n, ignore_index=True), *settings) for n in (1, 2))
    assert once["real_over_delta"] == pytest.approx(0.5) and once["promised"] == pytest.approx(
        normal_cvar(0.95), rel=0.02
    )
    assert twice["intervals"]["real"] == pytest.approx(once["intervals"]["real"])


@pytest.mark.slow
def test_walking_forward_uses_no_later_price_and_resumes(command, tmp_path):
    table = simulated_prices(market("banks"), 420).iloc[:, :2]
    line = (
        "walk_forward",
        "prices=prices.csv",
        "baskets=JPM;BAC",
        "fit_years=1",
        "refit_years=0.5",
        "rate=0",
    )
    line += ("trainer=smoke", "pricer=analytic", "tracking.enabled=false", *TINY)
    table.to_csv(tmp_path / "prices.csv")
    first = command(*line)
    assert "4 done, 0 reused" in first.out and (first.path / "walk_forward.png").exists()
    table.iloc[405:] *= 1.03
    table.to_csv(tmp_path / "prices.csv")
    second = command(*line)
    assert "2 done, 2 reused" in second.out
    before, after = (
        pd.read_csv(done.path / "windows.csv", parse_dates=["written"]) for done in (first, second)
    )
    ended = before["written"] < table.index[399]
    assert before["written"].min() >= pd.Timestamp("2002-01-01") and before[ended].equals(
        after[ended]
    )
    assert not before.equals(after)
