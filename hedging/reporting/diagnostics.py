"""What only the report needs of a policy. It is measured once, and kept in the run's folder."""

import contextlib
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from hedging.core.storage import Damaged, read_tensors, write_tensors
from hedging.evaluation import behaviour
from hedging.policies.base import Policy
from hedging.reporting.records import Record
from hedging.runs.agent import Agent, with_baselines
from hedging.runs.config import ALGORITHM
from hedging.runs.folder import OWN_POLICY


def _diagnose(agent: Agent, policy: Policy, losses: Tensor, rescaled: bool) -> dict[str, Tensor]:
    spec, pricer, paths = agent.spec, agent.pricer, agent.spec.evaluation.paths
    rng = partial(spec.evaluation.rng, device=agent.device)
    if agent.problem.beyond_the_paper:  # its policy cannot be given a shorter option
        return {}
    found = behaviour.by_maturity(policy, pricer, losses, rng("test"), rescaled)
    found |= behaviour.delta_scatter(policy, rng("scatter"))
    found |= behaviour.high_gamma_path(policy, pricer, rng("test"))
    if spec.objective == "static":
        risk = behaviour.fixed_start_cvar(policy, pricer, spec.alpha, paths, rng("fixed"))
        found["fixed_start_cvar"] = risk
    return {name: value.cpu() for name, value in found.items()}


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
        chosen = with_baselines(agent.policy)[policy]
        kept[key] = _diagnose(agent, chosen, record.losses[policy], rescaled)
        with contextlib.suppress(OSError):  # a read-only folder can still be reported on
            write_tensors(path, kept)
    return dict(kept[key])
