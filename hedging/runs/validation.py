"""Measures the dynamic risk of a finished run's policy, or of a baseline on its problem."""

import contextlib
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from hedging.critics.capital import net_of_price
from hedging.errors import require_choice
from hedging.evaluation import exact, nested_risk, verdicts
from hedging.evaluation.nested_risk import NestedSettings
from hedging.policies.base import Policy
from hedging.runs.agent import Agent, with_baselines
from hedging.runs.config import ALGORITHM, Workspace, digest
from hedging.runs.console import progress_bar
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.schema import dump
from hedging.runs.storage import Damaged, exclusive, read_json, write_json
from hedging.runs.tracking import Tracker
from hedging.tensors import Rng


@dataclass(frozen=True)
class Request:
    run: str
    policy: str
    seed: int
    exact: bool
    overwrite: bool
    nested: NestedSettings


def validate(
    request: Request, workspace: Workspace, device: torch.device
) -> tuple[dict[Path, dict[str, Any]], bool]:
    """Each validation file with its contents, and whether any had to be measured."""
    folder = RunFolder.at(request.run)
    folder.require_finished()
    with exclusive(folder.lock, f"waiting for another process that is working on {folder.path}"):
        agent = Agent.load(folder, device)
        policies = with_baselines(agent.policy)
        require_choice("policy", request.policy, [*policies, "all"])
        result, spec = read_json(folder.result), dump(agent.spec)
        problem = [spec[key] for key in ("market", "contract", "transaction_cost", "alpha")]
        files, measured = {}, False
        for name in policies if request.policy == "all" else [request.policy]:
            path = folder.validation(name, request.nested.sampling == "on_policy")
            settings = [dump(request.nested), request.seed, request.exact, result["premium"]]
            key = digest(ALGORITHM, name, problem, settings)
            # A baseline's risk depends on the problem alone, so runs share it.
            store = path if name == OWN_POLICY else workspace.root / "baselines" / f"{key}.json"
            with exclusive(store.with_name(f".{store.stem}.lock")):
                figures = None if request.overwrite else _stored(store, key)
                if figures is None:
                    critic = result.get("dynamic_risk") if name == OWN_POLICY else None
                    figures = {"policy": name, "key": key, "settings": dump(request.nested)}
                    figures |= _measure(
                        policies[name], agent, result["premium"], critic, request, name
                    )
                    write_json(store, figures)
                    measured = True
            if store != path:
                write_json(path, figures)
            files[path] = figures
        Tracker(workspace, folder).publish()
    return files, measured


def _stored(path: Path, key: str) -> dict[str, Any] | None:
    with contextlib.suppress(Damaged):
        if (figures := read_json(path)).get("key") == key:
            return figures
    return None


def _measure(
    policy: Policy, agent: Agent, premium: float, critic: float | None, request: Request, name: str
) -> dict[str, Any]:
    problem, alpha, began = agent.problem, agent.spec.alpha, time.monotonic()
    days, rng = problem.contract.days, Rng(request.seed, "validation", device=agent.device)

    def figure(capital: float) -> float:
        return net_of_price(problem, capital, premium, days) + premium

    with progress_bar(f"validating {agent.spec.label if name == OWN_POLICY else name}") as progress:
        fitted = nested_risk.train_critic(
            policy, alpha, request.nested, rng, lambda x: progress(0.7 * x)
        )
        nested = figure(nested_risk.start_capital(fitted, rng))
        capital, error = nested_risk.lower_bound(
            fitted, request.nested, rng, lambda x: progress(0.7 + 0.3 * x)
        )
    bound, error = figure(capital), error * problem.ledger.growth**days
    status = verdicts.nested_status(nested, bound, error, problem.contract.strike)
    figures: dict[str, Any] = {
        "critic": critic,
        "nested": None if status == "diverged" else nested,
        "lower_bound": bound if math.isfinite(bound + error) else None,
        "lower_bound_se": error if math.isfinite(bound + error) else None,
        "nested_status": status,
        "verdicts": [verdicts.on_nested(status, nested, bound)],
    }
    if request.exact and exact.applies(problem):
        grid = exact.Grid(problem, alpha)
        figures["exact"] = figure(grid.risk(policy, agent.device).capital)
        figures["exact_optimum"] = figure(grid.optimum().capital)
    if critic is not None:
        contradicted, words = verdicts.on_critic(
            critic, status, nested, bound, error, figures.get("exact")
        )
        figures["critic_contradicted"] = contradicted
        figures["verdicts"].append(words)
    return {**figures, "seconds": time.monotonic() - began}
