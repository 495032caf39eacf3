"""What only the report needs of a policy. It is measured once, and kept in the run's folder."""

import contextlib
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor

from hedging.core.storage import Damaged, read_tensors, write_tensors
from hedging.evaluation import behaviour
from hedging.markets.base import State
from hedging.markets.paths import floats_per_state
from hedging.problem import Problem
from hedging.reporting.records import Record
from hedging.runs.agent import Agent, with_baselines
from hedging.runs.config import ALGORITHM, Evaluation
from hedging.runs.folder import OWN_POLICY

KEPT_FLOATS = 2**26


def _diagnose(agent: Agent, record: Record, name: str, rescaled: bool) -> dict[str, Tensor]:
    spec, pricer, problem = agent.spec, agent.pricer, agent.problem
    rng = partial(spec.evaluation.rng, device=agent.device)
    if problem.beyond_the_paper:  # its policy cannot be given a shorter option
        return {}
    policy = with_baselines(agent.policy)[name]
    scattered, convex = _shown_paths(problem, spec.evaluation, agent.device)
    tests = _test_paths(problem, spec.evaluation, agent.device)
    found = behaviour.by_maturity(policy, pricer, record.losses[name], tests, rescaled)
    found |= behaviour.delta_scatter(policy, scattered)
    found |= behaviour.high_gamma_path(policy, pricer, convex)
    if spec.objective == "static" and name == OWN_POLICY:
        count = spec.evaluation.paths
        risk = behaviour.fixed_start_cvar(policy, pricer, spec.alpha, count, rng("fixed"))
        found["fixed_start_cvar"] = risk
    return {name: value.cpu() for name, value in found.items()}


@lru_cache(maxsize=1)
def _shown_paths(
    problem: Problem, settings: Evaluation, device: torch.device
) -> tuple[State, State]:
    """Every policy on a problem is drawn on the same ones."""
    return (
        behaviour.scattered_paths(problem, settings.rng("scatter", device)),
        behaviour.most_convex_path(problem, settings.rng("test", device)),
    )


@lru_cache(maxsize=1)
def _kept_test_paths(problem: Problem, settings: Evaluation, device: torch.device) -> list[State]:
    return list(problem.paths(settings.paths, settings.rng("test", device), part="test"))


def _test_paths(problem: Problem, settings: Evaluation, device: torch.device) -> Iterable[State]:
    if settings.paths * problem.contract.days * floats_per_state(problem.market) <= KEPT_FLOATS:
        return _kept_test_paths(problem, settings, device)
    return problem.paths(settings.paths, settings.rng("test", device), part="test")


def diagnostics(
    record: Record, policy: str, rescaled: bool, device: torch.device, trusted: Sequence[type]
) -> dict[str, Tensor]:
    path, kept = record.folder.diagnostics, {}
    with contextlib.suppress(Damaged):
        kept = read_tensors(path)
    rescaled = rescaled and policy == OWN_POLICY
    key = f"{policy} {'rescaled' if rescaled else 'true'} clock, algorithm {ALGORITHM}"
    if key not in kept:
        agent = Agent.load(record.folder, device, trusted)
        kept[key] = _diagnose(agent, record, policy, rescaled)
        with contextlib.suppress(OSError):  # a read-only folder can still be reported on
            write_tensors(path, kept)
    return dict(kept[key])
