"""The networks of a finished run."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from hedging.core.tensors import Rng
from hedging.critics.base import Critic
from hedging.policies.base import Policy
from hedging.policies.baselines import baselines
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.runs.config import Spec
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.schema import parse
from hedging.runs.storage import Damaged, read_json, read_tensors


@dataclass(frozen=True)
class Agent:
    spec: Spec
    problem: Problem
    policy: Policy
    critic: Critic | None
    pricer: Pricer
    device: torch.device

    @staticmethod
    def load(folder: RunFolder, device: torch.device, trusted: Sequence[type] = ()) -> "Agent":
        spec = read_spec(folder, trusted)
        weights, pricer = read_tensors(folder.weights), blank_pricer(spec, device)
        trainer = spec.trainer.build(spec.task(pricer, device))
        parts = {"policy": trainer.policy, "critic": trainer.critic, "pricer": pricer}
        try:
            for name, part in parts.items():
                if part is not None:
                    part.requires_grad_(False).load_state_dict(weights[name])
        except (KeyError, RuntimeError) as error:
            raise Damaged(f"{folder.weights} does not belong with {folder.config}") from error
        return Agent(spec, trainer.policy.problem, trainer.policy, trainer.critic, pricer, device)


def with_baselines(policy: Policy) -> dict[str, Policy]:
    """A run's policy first, then the baselines on its problem."""
    return {OWN_POLICY: policy, **baselines(policy.problem)}


def blank_pricer(spec: Spec, device: torch.device) -> Pricer:
    contract = spec.contract.in_one_unit()
    return spec.pricer.blank(spec.market, contract, Rng("pricer", device=device)).requires_grad_(
        False
    )


def read_spec(folder: RunFolder, trusted: Sequence[type] = ()) -> Spec:
    folder.require_finished()
    read_json(folder.result)  # refuses a newer format
    return parse(Spec, read_json(folder.config).get("spec"), "", trusted)
