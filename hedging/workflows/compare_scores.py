"""Trains a critic of the delta hedge under each score, where the exact answer is known."""

import contextlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from hedging.contracts import Call
from hedging.core.console import progress_bar
from hedging.core.errors import Diverged, require_between
from hedging.core.storage import Damaged, read_json, write_json
from hedging.evaluation.exact import Grid
from hedging.markets.gbm import Gbm
from hedging.policies.baselines import Delta
from hedging.policies.rules import RulePolicy
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.risk.scores import PAPER_SCORES
from hedging.runs.config import ALGORITHM, digest
from hedging.runs.schema import dump
from hedging.trainers.actor_critic.critic import CriticSettings
from hedging.trainers.actor_critic.frozen import critic_readings
from hedging.trainers.base import Task, require_memory

STEP_SIZES = ("paper", "matched")


@dataclass(frozen=True)
class Request:
    alpha: float
    days: int
    volatility: float
    offset: float
    epochs: int
    seed: int
    critic: CriticSettings

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 0.001, 0.9999)
        require_between("epochs", self.epochs, 1, 100_000)
        self.critic.check("critic")
        require_memory("critic.paths", 8 * self.critic.paths * self.days)


def study(request: Request, output_dir: Path, device: torch.device) -> tuple[Path, dict[str, Any]]:
    """The study's folder and results. Finished critics are kept, so a repeat resumes."""
    market = Gbm(volatility=request.volatility)
    problem = Problem(market, Call(days=request.days, weights=(1.0,)), 0.0)
    policy, pricer = RulePolicy(problem, Delta()), Pricer(market, problem.option)
    folder = output_dir / "score_study" / digest(ALGORITHM, dump(request))
    results: dict[str, Any] = {
        "settings": dump(request),
        "readings": {name: {} for name in STEP_SIZES},
    }
    with contextlib.suppress(Damaged):
        results = read_json(folder / "results.json")
    results["exact"] = Grid(problem, request.alpha).risk(policy).capital
    arms = [(name, kind(offset=request.offset)) for name in STEP_SIZES for kind in PAPER_SCORES]
    with progress_bar("critics") as progress:
        for number, (name, score) in enumerate(arms):
            if score.kind not in results["readings"][name]:
                task = Task(problem, pricer, request.alpha, score, request.seed, device)
                settings, readings = replace(request.critic, match_scores=name == "matched"), []
                for reading in critic_readings(task, policy, settings, request.epochs):
                    if not math.isfinite(reading):
                        raise Diverged(
                            f"the {score.kind} critic diverged; lower critic.learning_rate"
                        )
                    readings.append(reading)
                    progress((number + len(readings) / request.epochs) / len(arms))
                results["readings"][name][score.kind] = readings
                write_json(folder / "results.json", results)
    return folder, results
