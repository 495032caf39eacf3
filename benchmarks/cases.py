"""The timed cases. `python -m benchmarks.cases NAME [key=value ...]` runs one and prints JSON.

Each runs in a process of its own, so that its peak memory is its own. The plain and the fast cases
get the same allocator settings, and the same trained-in state.
"""

import json
import resource
import sys
import time
from dataclasses import replace

import torch

from benchmarks import plain
from benchmarks.runs import epochs_of, spec_of, trainer_of
from hedging.core.hardware import reuse_freed_memory
from hedging.core.tensors import Rng, blocks
from hedging.episode import episodes
from hedging.markets.paths import simulate
from hedging.risk.cvar import var

PLAIN_STATIC_CHUNK = 2048  # the whole graph would take 40 GB


def seconds(work, repeats=1):
    """The median of `repeats` timings."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def paths(kind):
    market = spec_of().market
    start = market.perturbed_start(16384, Rng(0))
    if kind == "plain":
        return {"seconds": seconds(lambda: plain.simulate(market, start, 252, 0), 3)}

    def work():
        simulate(market, start, 252, Rng(0), compiled=kind == "compiled")

    return {"first_call": seconds(work), "seconds": seconds(work, 7)}


def _plain_paths(problem, count):
    return plain.simulate(
        problem.market, problem.market.perturbed_start(count, Rng(0)), problem.contract.days, 0
    )


def _settle(trainer):
    """Set each date's VaR where training takes it, with 1 − α of the transitions beyond it."""
    plays = next(trainer.play(2048, Rng(1)))
    for group, span in zip(trainer.critic.groups, trainer.critic.spans, strict=True):
        group.centre(plays.inputs[:, span], plays.costs[span], trainer.task.alpha)


@torch.no_grad()
def _settle_threshold(trainer, count):
    losses = [trainer.losses(batch) for batch in episodes(trainer.task.problem, count, Rng(1))]
    trainer.threshold.copy_(var(torch.cat(losses), trainer.task.alpha))


def epoch(kind, alpha=0.95):
    """A whole fast epoch. Of a plain one, a share of each phase is timed and scaled."""
    trainer = trainer_of(spec_of("trainer=paper", f"alpha={alpha}"), compiled=False)
    task, recipe, settings = trainer.task, trainer.recipe, trainer.recipe.critic
    count = recipe.actor.paths(task.alpha)
    if kind == "fast":
        parts = {
            "critics": seconds(
                lambda: trainer.evaluation.run_epoch(1, *trainer.critic_batch(Rng(0)), Rng(1))
            )
        }
        fresh = trainer_of(spec_of("trainer=paper", f"alpha={alpha}"))
        _settle(fresh)
        parts["actor"] = seconds(
            lambda: [fresh.actor_gradient(Rng(step)) for step in range(recipe.actor_steps)]
        )
        return {**parts, "seconds": sum(parts.values())}
    _settle(trainer)
    sample, steps, group = 8192, 200, trainer.critic.groups[0]
    began = time.perf_counter()
    batch, noise = _plain_paths(task.problem, sample), torch.randn(252, sample, 4)
    simulation = time.perf_counter() - began
    with torch.no_grad():
        began = time.perf_counter()
        states, _, costs = plain.play(task, trainer.policy, batch, recipe.noise * noise)
        rollout = time.perf_counter() - began
    optimizer = torch.optim.SGD(group.parameters(), settings.learning_rate, 0.9, nesterov=True)

    def critic_step():
        optimizer.zero_grad()
        plain.critic_backward(
            task, group, states[:14], costs[:14], torch.randint(sample, (settings.batch,))
        )
        optimizer.step()

    critics = seconds(critic_step, steps) * settings.steps * settings.groups
    actor = seconds(
        lambda: plain.actor_backward(
            task, trainer.policy, trainer.critic, batch, noise, recipe.noise, count
        )
    )
    parts = {
        "critics": critics + (simulation + rollout) * settings.paths / sample,
        "actor": (simulation + actor) * recipe.actor_steps * count / sample,
    }
    return {**parts, "seconds": sum(parts.values())}


def actor_step(alpha):
    """The critic's batch and one actor step: an epoch's memory, in a fraction of its time."""
    trainer = trainer_of(
        spec_of("trainer=paper", f"alpha={alpha}", "trainer.dynamic.critic.steps=1")
    )
    trainer.evaluation.run_epoch(1, *trainer.critic_batch(Rng(0)), Rng(1))
    _settle(trainer)
    return {"seconds": seconds(lambda: trainer.actor_gradient(Rng(0)))}


def static_step(kind, alpha=0.95):
    """With q at the VaR, where training takes it; but the `first` step has it at 0."""
    trainer = trainer_of(spec_of("trainer=paper", "objective=static", f"alpha={alpha}"))
    task, count = trainer.task, trainer.recipe.actor.paths(float(alpha))
    if kind != "first":
        _settle_threshold(trainer, 4096)
    if kind != "plain":
        return {"seconds": seconds(lambda: trainer.gradient(Rng(0)))}

    def chunk():
        plain.static_backward(
            task,
            trainer.policy,
            trainer.threshold,
            _plain_paths(task.problem, PLAIN_STATIC_CHUNK),
            count,
        )

    return {"seconds": seconds(chunk, 3) * len(list(blocks(count, PLAIN_STATIC_CHUNK)))}


def many_assets(market, size):
    """The four banks repeated, with one correlation between all pairs."""
    names = ("omega", "alpha", "beta", "gamma", "risk_premium")
    correlation = tuple(tuple(1.0 if i == j else 0.6 for j in range(size)) for i in range(size))
    repeated = {name: (getattr(market, name) * size)[:size] for name in names}
    return replace(
        market,
        assets=tuple(map(str, range(size))),
        correlation=correlation,
        weights=None,
        **repeated,
    )


def growth(count=4096, days=252, assets=4):
    """A static gradient of the guided actor on a fresh batch: simulation, rollout and backward."""
    spec = spec_of(
        "trainer=quick",
        "objective=static",
        "pricer=analytic",
        f"trainer.static.actor.max_paths={count}",
        "trainer.static.actor.tail_paths=1000000",
    )
    market = many_assets(spec.market, int(assets))
    contract = replace(spec.contract, days=int(days), weights=market.default_weights)
    trainer = trainer_of(replace(spec, market=market, contract=contract))
    _settle_threshold(trainer, 1024)
    return {"seconds": seconds(lambda: trainer.gradient(Rng(0)), 3)}


def training(**keys):
    """A whole training under these overrides, without the pricer and the tests."""
    trainer = trainer_of(spec_of("pricer=analytic", *(f"{key}={x}" for key, x in keys.items())))

    def train():
        list(epochs_of(trainer))
        trainer.audit()

    return {"seconds": seconds(train)}


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


if __name__ == "__main__":
    reuse_freed_memory()
    cases = (paths, epoch, actor_step, static_step, growth, training)
    case = {f.__name__: f for f in cases}[sys.argv[1]]
    result = case(**dict(argument.split("=") for argument in sys.argv[2:]))
    print(json.dumps({**result, "peak_gb": peak_gigabytes()}))
