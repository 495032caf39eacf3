"""Tests a trained policy beside the baselines, and stores what a finished run holds."""

import contextlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from hedging.core.errors import Diverged, require
from hedging.core.storage import read_json, write_json, write_tensors
from hedging.episode import episodes
from hedging.evaluation.terminal import fixed_start_risk, policy_losses, statistics, terminal_losses
from hedging.policies.base import Policy
from hedging.policies.rules import Rule, rule_name
from hedging.policies.speculation import speculative_gain
from hedging.pricing.analytic import Pricer
from hedging.pricing.fitting import Unpriced
from hedging.risk import CVaR, RiskMeasure
from hedging.runs.agent import Agent, with_baselines
from hedging.runs.config import Spec, identity_of
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.workflows.epochs import EpochLoop

# A hedge counts as diverged when its risk is this many times that of the worst baseline.
WORSE_THAN_ANY = 2.0
WITNESS = "no_hedge"  # its losses change with any payoff or premium
METRICS = ("risk", "cvar", "std", "dynamic_risk")


def _require_sane(losses: dict[str, Tensor], risk: RiskMeasure, size: float) -> None:
    judge = CVaR() if risk.tail_only else risk
    own, *others = (float(judge(x.double())) for x in losses.values())
    if not own <= WORSE_THAN_ANY * max(*others, 0) + 0.01 * size:
        raise Diverged(
            f"training diverged: the hedge's {'CVaR95' if judge != risk else 'risk'} is {own:.4g}, "
            f"and the worst baseline's {max(others):.4g}"
        )


def _test_losses(
    spec: Spec, policies: Mapping[str, Policy], pricer: Pricer, device: torch.device
) -> dict[str, Tensor]:
    rng = spec.evaluation.rng("test", device)
    found = episodes(spec.problem(), spec.evaluation.paths, rng, part="test")
    return {name: x.cpu() for name, x in terminal_losses(policies, pricer, found).items()}


@lru_cache(maxsize=1)
def _known_losses(test: str) -> dict[str, Tensor]:
    """The baselines' losses in the latest test, which the cells of a sweep often share."""
    return {}


def _losses_with_baselines(
    spec: Spec, policy: Policy, pricer: Pricer, device: torch.device
) -> dict[str, Tensor]:
    known = _known_losses(identity_of(spec.problem(), spec.evaluation))
    policies = with_baselines(policy)
    wanted = {name: x for name, x in policies.items() if name == WITNESS or name not in known}
    found = _test_losses(spec, wanted, pricer, device)
    if known and not torch.equal(found[WITNESS], known[WITNESS]):
        known.clear()
        return _losses_with_baselines(spec, policy, pricer, device)
    known |= {name: x for name, x in found.items() if name != OWN_POLICY}
    return {name: (known | found)[name] for name in policies}


def _figures(spec: Spec, losses: Tensor) -> dict[str, Any]:
    figures = statistics(losses, spec.alpha, spec.evaluation.resamples, spec.evaluation.seed)
    return figures | {"risk": float(spec.measure(losses.double()))}


def judge(agent: Agent, folder: RunFolder, rule: Rule) -> dict[str, Any]:
    """A rule's figures on the run's test paths. The folder keeps them for the report."""
    name = rule_name(rule)
    policy = with_baselines(agent.policy, [rule])[name]
    losses = _test_losses(agent.spec, {name: policy}, agent.pricer, agent.device)[name]
    figures = _figures(agent.spec, losses)
    with contextlib.suppress(OSError):  # a read-only folder can still judge
        write_tensors(folder.judgement(name), {"name": name, "figures": figures, "losses": losses})
    return figures


@torch.no_grad()
def tuning_metric(agent: Agent, folder: RunFolder, name: str) -> float:
    """A figure to tune by. Its paths are neither training's nor the test's."""
    if name == "dynamic_risk":
        require(agent.critic, "metric", "must not be dynamic_risk for a static run", name)
        return float(read_json(folder.result)[name])
    spec = agent.spec
    paths = episodes(
        agent.problem,
        spec.evaluation.paths,
        spec.evaluation.rng("tuning", agent.device),
        part="monitor",
    )
    losses = policy_losses(agent.policy, agent.pricer, paths).double()
    if name == "std":
        return float(losses.std())
    return float((spec.measure if name == "risk" else CVaR(alpha=spec.alpha))(losses))


@torch.no_grad()
def store_result(loop: EpochLoop, folder: RunFolder) -> None:
    spec, pricer, trainer, device = loop.spec, loop.task.pricer, loop.trainer, loop.task.device
    settings, problem, risk = spec.evaluation, spec.problem(), spec.measure
    losses = _losses_with_baselines(spec, trainer.policy, pricer, device)
    _require_sane(losses, risk, problem.contract.notional)
    rows = {name: _figures(spec, x) for name, x in losses.items()}
    premium = float(problem.premium(loop.start, pricer))
    priced = not isinstance(spec.pricer, Unpriced)
    result: dict[str, Any] = {"alpha": spec.alpha, "premium": premium if priced else None}
    result |= {"objective": spec.objective, "measure": risk.label, "device": device.type}
    result |= {} if risk.monetary else {"monetary": False}
    if (error := getattr(pricer, "standard_error", None)) is not None:
        result["premium_se"] = abs(problem.contract.quantity) * float(error)
    weights = {"policy": trainer.policy.state_dict(), "pricer": pricer.state_dict()}
    if trainer.critic:
        weights["critic"] = trainer.critic.state_dict()
        uncovered = float(trainer.critic.start_value(loop.start, pricer))
        result["dynamic_risk"], gain = uncovered + premium, trainer.speculative_gain()
        result |= {"review_every": spec.review_every} if spec.review_every > 1 else {}
    else:
        rng = settings.rng("fixed", device)
        uncovered, error, _ = fixed_start_risk(trainer.policy, pricer, risk, settings.paths, rng)
        gain = speculative_gain(problem, risk, settings.rng("speculation", device))
        result["least_premium_se"] = error / problem.ledger.growth**spec.contract.days
    # Cash at the start takes its own worth at expiry off the risk.
    result["least_premium"] = premium + uncovered / problem.ledger.growth**spec.contract.days
    if risk.monetary:
        result |= {"speculation": gain, "indifference_price": result["least_premium"] + gain}
    result |= {
        "terminal": rows.pop(OWN_POLICY),
        "baselines": rows,
        "paths": len(losses[OWN_POLICY]),
    }
    write_tensors(folder.weights, weights)
    write_tensors(folder.losses, losses)
    write_json(folder.history, {"epochs": loop.history})
    write_json(folder.result, {**result, "seconds": loop.seconds})
