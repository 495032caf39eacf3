"""The networks of a finished run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from hedging.core.errors import InputError
from hedging.core.storage import Damaged, read_json, read_tensors
from hedging.core.tensors import Rng
from hedging.core.text import listed
from hedging.critics.base import Critic
from hedging.markets.scenarios import stored_scenarios
from hedging.policies.base import Policy
from hedging.policies.baselines import baselines
from hedging.policies.rules import Rule, RulePolicy, rule_name
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.runs.config import Spec
from hedging.runs.corrections import CORRECTIONS, corrections
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.schema import import_classes, parse, targets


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
        made_with = read_json(folder.config).get("corrections", ())
        if faults := [
            CORRECTIONS[x].fault for x in corrections(spec.problem()) if x not in made_with
        ]:
            cause = f"an earlier release trained {folder.path.name}: {'; '.join(faults)}"
            warnings.warn(f"{cause}. Repeat its train command for a corrected run", stacklevel=2)
        weights, pricer = read_tensors(folder.weights), blank_pricer(spec, device)
        trainer = spec.trainer.build(spec.task(pricer, device))
        try:
            trainer.adopt(weights["policy"])
            parts = {"policy": trainer.policy, "critic": trainer.critic, "pricer": pricer}
            for name, part in parts.items():
                if part is not None:
                    part.requires_grad_(False).load_state_dict(weights[name])
        except (KeyError, RuntimeError) as error:
            raise Damaged(f"{folder.weights} does not belong with {folder.config}") from error
        return Agent(spec, trainer.policy.problem, trainer.policy, trainer.critic, pricer, device)


def with_baselines(policy: Policy, rules: Sequence[Rule] = ()) -> dict[str, Policy]:
    """A run's policy first, then the baselines on its problem, and a user's own rules."""
    policies = {OWN_POLICY: policy, **baselines(policy.problem)}
    for rule in rules:
        if (
            getattr(policies.get(name := rule_name(rule)), "rule", rule) != rule
            or name == OWN_POLICY
        ):
            raise InputError(f"two hedges are both called {name}; give one class another name")
        policies[name] = RulePolicy(policy.problem, rule)
    return policies


def rules_from(given: Any) -> tuple[Rule, ...]:
    """From the key `rules`: objects, classes, dotted names, or groups of keys with a `_target_`."""
    items = listed(given) if isinstance(given, str) else given or ()
    items = items if isinstance(items, list | tuple) else [items]
    made = [import_classes([x])[0]() if isinstance(x, str | type) else x for x in items]
    return parse(tuple[Rule, ...], made, "rules", import_classes(targets(made)))


def blank_pricer(spec: Spec, device: torch.device) -> Pricer:
    contract = spec.contract.in_one_unit()
    return spec.pricer.blank(spec.priced_by, contract, Rng("pricer", device=device)).requires_grad_(
        False
    )


def read_spec(folder: RunFolder, trusted: Sequence[type] = ()) -> Spec:
    folder.require_finished()
    read_json(folder.result)  # refuses a newer format
    _held = stored_scenarios(folder.path)
    return parse(Spec, read_json(folder.config).get("spec"), "", trusted)
