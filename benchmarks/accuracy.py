"""Figures to hold against outside answers.

python -m benchmarks.accuracy exact
python -m benchmarks.accuracy fitted "market=gbm contract.days=21" ...
python -m benchmarks.accuracy contracts
python -m benchmarks.accuracy pricers basket_prices.csv
python -m benchmarks.accuracy terminal RUN_FOLDER ...
"""

import sys
import time

import pandas as pd
import torch

from benchmarks.runs import CPU, epochs_of, pricer_of, spec_of, trainer_of
from hedging.core.hardware import reuse_freed_memory
from hedging.core.tensors import Rng
from hedging.episode import episodes
from hedging.evaluation.exact import Grid
from hedging.evaluation.terminal import policy_losses, terminal_losses
from hedging.markets.base import State
from hedging.policies import Delta
from hedging.policies.baselines import baselines
from hedging.policies.rules import RulePolicy
from hedging.reporting.estimates import ranged_cvar
from hedging.reporting.table import show
from hedging.runs.agent import Agent
from hedging.runs.folder import RunFolder

BRIEF = ("trainer=quick", "trainer.static.epochs=16", "trainer.static.actor.decay=0.988")
CASES = [
    *(("gbm", alpha, 252) for alpha in (0.925, 0.95, 0.975, 0.99)),
    ("gbm", 0.95, 21),
    *(("heston_nandi", 0.95, days) for days in (21, 252)),
]


def exact():
    for market, alpha, days in CASES:
        spec = spec_of(
            f"market={market}", f"contract.days={days}", f"alpha={alpha}", "transaction_cost=0"
        )
        problem = spec.problem()
        grid = Grid(problem, spec.measure)
        best, delta = grid.optimum(), grid.risk(RulePolicy(problem, Delta()))
        print(market, alpha, days, *(f"{x:.2f}" for x in (*best, delta.capital)), flush=True)


def trained(spec):
    trainer = trainer_of(spec)
    list(epochs_of(trainer))
    trainer.audit()
    return trainer


def fitted(*cases):
    """On three seeds without costs: the policy above the optimum, and the critic off the policy."""
    for case in cases:
        keys = ("transaction_cost=0", "pricer=analytic", *case.split())
        spec = spec_of(*keys)
        grid, start = Grid(spec.problem(), spec.measure), spec.market.initial_state(1)
        best, figures = grid.optimum().capital, []
        for seed in range(3):
            policy = trained(spec_of(*keys, f"seed={seed}")).policy
            risk = grid.risk(policy).capital
            said = float(policy.capital(start, 0 * start.spot, spec.contract.days))
            figures.append(f"{risk / best - 1:+.2%} {said / risk - 1:+.2%}")
        print(f"{case}: optimum {best:.3f}", *figures, sep=" | ", flush=True)


def contracts():
    """Each contract's static hedge of the banks over 42 days, beside its best baseline."""
    for name in ("asian", "lookback", "barrier", "digital", "worst_of", "book"):
        spec = spec_of(f"contract={name}", "contract.days=42", "objective=static", *BRIEF)
        trainer = trained(spec)
        policies = {"trained": trainer.policy, **baselines(spec.problem())}
        paths = episodes(spec.problem(), 20_000, Rng("accuracy"))
        losses = terminal_losses(policies, trainer.task.pricer, paths)
        rival = min(list(losses)[1:], key=lambda key: float(spec.measure(losses[key])))
        own, other = (show(ranged_cvar(losses[key], spec.alpha), 2) for key in ("trained", rival))
        print(f"{name}: {own}, {rival} {other}", flush=True)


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
        paths = episodes(agent.problem, 100_000, Rng("accuracy"))
        losses = policy_losses(agent.policy, agent.pricer, paths)
        print(agent.spec.label, show(ranged_cvar(losses, agent.spec.alpha), 3), flush=True)


if __name__ == "__main__":
    reuse_freed_memory()
    {f.__name__: f for f in (exact, fitted, contracts, pricers, terminal)}[sys.argv[1]](
        *sys.argv[2:]
    )
