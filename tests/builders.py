"""Objects and files that many tests need."""

import numpy as np
import pandas as pd
import torch
import yaml

from benchmarks.runs import spec_of
from hedging.contracts import Call
from hedging.core.tensors import Rng
from hedging.markets.base import Market
from hedging.markets.paths import filtered, simulate
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.runs.places import ROOT
from hedging.runs.schema import parse

CPU = torch.device("cpu")
# Every trainer, cut down to a fraction of a second.
SMALL = {
    "quick": ["trainer=smoke", "trainer.dynamic.epochs=4"],
    "static": ["trainer=smoke", "objective=static", "trainer.static.epochs=4"],
    "fast": [
        "trainer=fitted",
        "objective=static",
        *(f"trainer.static.{x}" for x in ("epochs=4", "steps=5", "actor.max_paths=400")),
    ],
    "paper": [
        "trainer=paper",
        *(
            f"trainer.dynamic.{x}"
            for x in ("epochs=4", "actor_steps=2", "actor.width=16", "actor.max_paths=200")
        ),
        *(
            f"trainer.dynamic.critic.{x}"
            for x in (
                "width=32",
                "groups=4",
                "paths=200",
                "batch=50",
                "first_steps=7",
                "steps=5",
                "target_period=3",
            )
        ),
    ],
    "paper_static": [
        "trainer=paper",
        "objective=static",
        *(f"trainer.static.{x}" for x in ("epochs=4", "actor.width=16", "actor.max_paths=200")),
    ],
    "fitted": ["trainer=fitted", "trainer.dynamic.states=1024"],
    "induction": [
        "trainer=induction",
        *(f"trainer.dynamic.{x}" for x in ("states=128", "shocks=16", "width=4")),
    ],
}


def market(name, **changes):
    data = yaml.safe_load((ROOT / "conf" / "market" / f"{name}.yaml").read_text())
    return parse(Market, {**data, **changes}, "market")


def problem(name, days=252, cost=0.0, strike=100.0, contract=Call, **changes):
    built = market(name, **changes)
    return Problem(built, contract(strike, days, built.default_weights), cost)


def analytic(problem):
    return Pricer(problem.market, problem.contract)


def trainer(*overrides, device=CPU):
    spec = spec_of("pricer=analytic", *overrides)
    return spec.trainer.build(spec.task(analytic(spec.problem()), device))


def simulated_prices(source, days, seed=0):
    spots = simulate(source, source.start(1), days, Rng(seed)).spot[..., 0].T.double().numpy()
    return pd.DataFrame(
        spots, pd.bdate_range("2001-01-01", periods=days + 1, name="Date"), list(source.assets)
    )


def random_walks(rows=300, names=("JPM", "BAC"), seed=0):
    steps = 0.012 * np.random.default_rng(seed).standard_normal((rows, len(names)))
    prices = (np.exp(steps.cumsum(0)) * [1500.0, 30.0, 75.0][: len(names)]).round(2)
    return pd.DataFrame(
        prices, pd.bdate_range("2021-01-04", periods=rows, name="Date"), list(names)
    )


def entries(output_dir):
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{output_dir}/mlflow.db")
    return client, client.search_runs(
        [found.experiment_id for found in client.search_experiments()]
    )


def filter_history(model, prices):
    """`filtered`, on one path of prices [N, D]."""
    return filtered(model, prices[..., None])[:, 0]
