"""Figures to hold against outside answers.

python -m benchmarks.accuracy exact
python -m benchmarks.accuracy pricers basket_prices.csv
python -m benchmarks.accuracy terminal RUN_FOLDER ...
"""

import sys
import time

import pandas as pd
import torch

from benchmarks.runs import CPU, pricer_of, spec_of
from hedging.core.hardware import reuse_freed_memory
from hedging.core.tensors import Rng
from hedging.evaluation.exact import Grid
from hedging.evaluation.terminal import policy_losses
from hedging.markets.base import State
from hedging.policies.baselines import DeltaHedge
from hedging.reporting.estimates import ranged_cvar
from hedging.reporting.table import show
from hedging.runs.agent import Agent
from hedging.runs.folder import RunFolder

CASES = [
    *(("gbm", alpha, 252) for alpha in (0.925, 0.95, 0.975, 0.99)),
    ("gbm", 0.95, 21),
    *(("heston_nandi", 0.95, days) for days in (21, 252)),
]


def exact():
    for market, alpha, days in CASES:
        problem = spec_of(
            f"market={market}", f"contract.days={days}", "transaction_cost=0"
        ).problem()
        grid = Grid(problem, alpha)
        best, delta = grid.optimum(), grid.risk(DeltaHedge(problem))
        print(market, alpha, days, *(f"{x:.2f}" for x in (*best, delta.capital)), flush=True)


def published_prices(path):
    """The states, days left and Monte Carlo prices in the file published with the paper."""
    table = torch.tensor(pd.read_csv(path).to_numpy().T).float()
    r, one = table[9:15], torch.ones_like(table[0])
    q = torch.stack([one, *r[:3], one, *r[3:5], one, r[5], one])
    return State(table[1:5], table[5:9], q), table[0], table[15]


def pricers(path):
    state, days_left, price = published_prices(path)
    for name in ("analytic", "quick", "long"):
        spec, began = spec_of(f"pricer={name}"), time.process_time()
        pricer = pricer_of(spec)
        error, premium = (
            (pricer(state, days_left) - price).abs().mean(),
            pricer(spec.market.start(1), 252),
        )
        print(
            f"{name}: error {error:.4f}, premium {premium[0]:.3f}, "
            f"{time.process_time() - began:.0f} s of CPU"
        )


def terminal(*folders):
    """Each run's CVaR at its own α on 100,000 paths that nothing else has seen."""
    for folder in folders:
        agent = Agent.load(RunFolder.at(folder), CPU)
        paths = agent.problem.paths(100_000, Rng("accuracy"))
        losses = policy_losses(agent.policy, agent.pricer, paths)
        print(agent.spec.label, show(ranged_cvar(losses, agent.spec.alpha), 3), flush=True)


if __name__ == "__main__":
    reuse_freed_memory()
    {f.__name__: f for f in (exact, pricers, terminal)}[sys.argv[1]](*sys.argv[2:])
