"""Measures the dynamic risk of a finished run's policy, or of a baseline on its problem."""

import contextlib
import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from hedging.core.console import progress_bar
from hedging.core.errors import InputError, require_between, require_choice
from hedging.core.limits import MAX_DAYS, MAX_PATHS
from hedging.core.settings import optional
from hedging.core.storage import Damaged, exclusive, read_json, write_json
from hedging.core.tensors import Rng
from hedging.critics.capital import net_of_price
from hedging.evaluation import exact
from hedging.evaluation.nested import estimate, verdicts
from hedging.evaluation.nested.estimate import NestedSettings
from hedging.evaluation.nested.periodic import PeriodicSettings, Validation
from hedging.evaluation.terminal import fixed_start_risk
from hedging.policies.base import Policy
from hedging.policies.rules import Rule, rule_name
from hedging.problem import Problem
from hedging.risk import CVaR, RiskMeasure
from hedging.runs import presets
from hedging.runs.agent import Agent, with_baselines
from hedging.runs.config import identity_of
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.schema import dump, parse
from hedging.runs.workspace import Workspace
from hedging.tracking.tracker import Tracker
from hedging.trainers.base import SHORTEST_REVIEW

REVISION = 1  # of the method, for the figures that are stored


@dataclass(frozen=True)
class Request:
    run: str
    policy: str
    seed: int
    exact: bool
    overwrite: bool
    nested: NestedSettings
    measure: str
    simulate: bool
    monte_carlo_paths: int
    review_every: int | None = optional(None)  # None: the run's own
    periodic: PeriodicSettings = optional(PeriodicSettings())  # noqa: RUF009

    def __post_init__(self) -> None:
        require_choice("measure", self.measure, ("own", "cvar"))
        require_between("monte_carlo_paths", self.monte_carlo_paths, 100, MAX_PATHS)
        require_between(
            "review_every", 1 if self.review_every is None else self.review_every, 1, MAX_DAYS
        )


def validate(
    request: Request, workspace: Workspace, device: torch.device, rules: Sequence[Rule] = ()
) -> tuple[dict[Path, dict[str, Any]], bool]:
    """Each validation file with its contents, and whether any had to be measured."""
    folder = RunFolder.at(request.run)
    folder.require_finished()
    with exclusive(folder.lock, f"waiting for another process that is working on {folder.path}"):
        agent = Agent.load(folder, device, workspace.classes)
        policies = with_baselines(agent.policy, rules)
        require_choice("policy", request.policy, [*policies, "all"])
        result, own = read_json(folder.result), agent.spec.measure
        risk = own if request.measure == "own" else CVaR(alpha=agent.spec.alpha)
        every = min(request.review_every or agent.spec.review_every, agent.spec.contract.days)
        # Each day is a review unless a period is named, and then a method of its own may apply.
        daily = every == 1 and (request.review_every is None or not agent.problem.beyond_the_paper)
        request = replace(request, review_every=None if daily else every)
        _require_a_method(agent, risk, request)
        variant = ["on_policy"] * (request.nested.sampling == "on_policy") + ["cvar"] * (
            risk != own
        )
        files, measured = {}, False
        premium, own_rules = result["premium"] or 0.0, {rule_name(rule): rule for rule in rules}
        for name in policies if request.policy == "all" else {request.policy: None, **own_rules}:
            usual = agent.spec.review_every if name == OWN_POLICY else 1
            path = folder.validation(name, *variant, *[f"every_{every}"] * (every != usual))
            settings = replace(request, run="", policy=name, overwrite=False, measure="own")
            key = identity_of(
                REVISION,
                agent.problem,
                risk,
                settings,
                premium,
                *([own_rules[name]] if name in own_rules else []),
            )
            # A baseline's risk depends on the problem alone, so runs share it.
            store = path if name == OWN_POLICY else workspace.root / "baselines" / f"{key}.json"
            with exclusive(store.with_name(f".{store.stem}.lock")):
                figures = None if request.overwrite else _stored(store, key)
                if figures is None:
                    same = risk == own and (every == usual or risk.time_consistent)
                    critic = result.get("dynamic_risk") if name == OWN_POLICY and same else None
                    figures = {"policy": name, "key": key, "review_every": every}
                    figures["settings"] = dump(request.nested if daily else request.periodic)
                    figures |= _measure(policies[name], agent, risk, premium, critic, settings)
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


def _require_a_method(agent: Agent, risk: RiskMeasure, request: Request) -> None:
    problem = agent.problem
    if not risk.monetary:
        raise InputError(
            f"risk={risk.kind} cannot be nested; measure=cvar judges the run by the nested CVaR"
        )
    if request.review_every is not None:
        if problem.market.finite:
            raise InputError("stored paths cannot branch, so their nested risk cannot be measured")
        usual = parse(NestedSettings, presets.compose("validate", [])["nested"], "nested")
        if request.nested != usual:
            warnings.warn(
                "the nested keys have no effect on a period: it has periodic keys", stacklevel=2
            )
        if not request.simulate:
            raise InputError("simulate=false leaves only the exact solver, which nests every day")
        return
    if request.periodic != PeriodicSettings():
        raise InputError("the periodic keys have no effect without review_every")
    if risk.time_consistent:
        return
    if problem.beyond_the_paper:
        raise InputError(
            f"the nested {risk.kind} cannot be measured daily with "
            f"{' or '.join(problem.beyond_the_paper)}; "
            f"pass {SHORTEST_REVIEW}"
        )
    if not request.simulate and not (request.exact and exact.applies(problem)):
        raise InputError(
            "simulate=false leaves only the exact solver, which needs one asset and no costs"
        )


def _measure(
    policy: Policy,
    agent: Agent,
    risk: RiskMeasure,
    premium: float,
    critic: float | None,
    request: Request,
) -> dict[str, Any]:
    problem, began = agent.problem, time.monotonic()
    every = request.review_every
    daily = not (every or problem.beyond_the_paper or policy.remembers)
    whole = every == problem.contract.days or (
        policy.review_every and every and every % policy.review_every == 0
    )
    periodic = (
        every
        and (whole or not policy.remembers)
        and (whole or not (policy.review_every and problem.observe_pnl))
    )
    if not (daily or periodic or risk.time_consistent):
        period = policy.review_every or problem.contract.days
        raise InputError(
            f"this hedge remembers up to {period} days, so review_every must be a multiple of that"
        )
    days, rng = problem.contract.days, Rng(request.seed, "validation", device=agent.device)

    def figure(capital: float) -> float:
        return net_of_price(problem, capital, premium, days) + premium

    found: dict[str, Any] = {"measure": risk.label, "critic": critic}
    words, status, nested, bound, error = [], "unconfirmed", math.nan, -math.inf, 0.0
    if request.simulate and (daily or periodic):
        title = agent.spec.label if request.policy == OWN_POLICY else request.policy
        with progress_bar(f"validating {title}") as progress:
            if every:
                capital = Validation(policy, risk, every, request.periodic, rng).measure(progress)
            else:
                capital = estimate.measure(policy, risk, request.nested, rng, progress)
        strike = problem.contract.notional / 2 if every else problem.option.strike
        nested, bound = figure(capital.nested), figure(capital.bound)
        error = capital.error * problem.ledger.growth**days
        status, proved = (
            verdicts.nested_status(nested, bound, error, strike),
            math.isfinite(bound + error),
        )
        found |= {
            "nested": None if status == "diverged" else nested,
            "lower_bound": bound if proved else None,
            "lower_bound_se": error if proved else None,
            "nested_status": status,
        }
        words.append(verdicts.on_nested(status, nested, bound, strike))
    if risk.time_consistent:
        value, spread, carried_by = fixed_start_risk(
            policy, agent.pricer, risk, request.monte_carlo_paths, rng
        )
        found |= {"monte_carlo": value + premium, "monte_carlo_se": spread}
        words.append(verdicts.on_monte_carlo(value + premium, spread, carried_by))
    if request.exact and daily and exact.applies(problem):
        optimum = _optimum(problem, risk)
        own = exact.Grid(problem, risk).risk(policy, agent.device).capital
        found["exact"] = figure(own) if math.isfinite(own) else None
        found["exact_optimum"] = figure(optimum) if math.isfinite(optimum) else None
        words += (
            [] if math.isfinite(own + optimum) else ["An exact figure overflows: it is infinite."]
        )
    if critic is not None:
        truth = found.get("exact") or found.get("monte_carlo")
        found["critic_contradicted"], verdict = verdicts.on_critic(
            critic, status, nested, bound, error, truth
        )
        words.append(verdict if found.get("exact") else verdict.replace("exact", "Monte Carlo"))
    return {**found, "verdicts": words, "seconds": time.monotonic() - began}


@lru_cache(maxsize=16)
def _optimum(problem: Problem, risk: RiskMeasure) -> float:
    """A sweep's runs share it."""
    return exact.Grid(problem, risk).optimum().capital
