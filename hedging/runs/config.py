"""The typed form of a run's config, and the identity that follows from it."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import torch

from hedging.contracts import Contract
from hedging.errors import require, require_between, require_choice
from hedging.limits import MAX_PATHS
from hedging.markets.base import Market
from hedging.pricing.analytic import Pricer
from hedging.pricing.fitting import AnalyticRecipe, PricerRecipe
from hedging.problem import Problem
from hedging.risk.scores import Score
from hedging.runs.folder import RunFolder
from hedging.runs.schema import dump, parse
from hedging.runs.storage import FORMAT, check_format
from hedging.tensors import Rng
from hedging.trainers.base import Recipe, Task

# Raise it when a change to training, pricing or simulation changes results. Stored runs still
# load, but are no longer taken for what the new code would produce.
ALGORITHM = 2
OBJECTIVES = ("dynamic", "static")
T = TypeVar("T")


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:10]


def slug(text: str) -> str:
    """A short piece of a file name that cannot leave its folder."""
    return re.sub(r"[^\w.]+", "_", text).strip("._")[:40] or "_"


@dataclass(frozen=True)
class Tracking:
    enabled: bool
    uri: str | None
    experiment: str


@dataclass(frozen=True)
class Workspace:
    """Where and how a command works. None of it changes a result."""

    output_dir: str
    device: str
    threads: int | None
    tracking: Tracking

    def __post_init__(self) -> None:
        require(not self.root.is_file(), "output_dir", "must be a folder", f"the file {self.root}")
        if self.threads is not None:
            require_between("threads", self.threads, 1, 1024)

    @property
    def root(self) -> Path:
        return Path(self.output_dir).expanduser().resolve()


def split_workspace(config: Mapping[str, Any]) -> tuple[Workspace, dict[str, Any]]:
    """The keys that every command takes, and the rest."""
    rest = dict(config)
    if rest["output_dir"] is None:
        holder = RunFolder.at(rest["run"]).output_dir if rest.get("run") else None
        rest["output_dir"] = str(holder or "outputs")
    return take(Workspace, rest), rest


def take(record: type[T], config: dict[str, Any]) -> T:
    """Parse a dataclass from the top-level keys that it names, and remove them."""
    names = [field.name for field in fields(record)]  # type: ignore[arg-type]
    return parse(record, {name: config.pop(name) for name in names}, "")


@dataclass(frozen=True)
class Evaluation:
    paths: int
    seed: int
    resamples: int
    monitor_paths: int

    def __post_init__(self) -> None:
        require_between("evaluation.paths", self.paths, 2, MAX_PATHS)
        require_between("evaluation.monitor_paths", self.monitor_paths, 2, MAX_PATHS)
        require_between("evaluation.resamples", self.resamples, 10, 100_000)
        require_between("evaluation.seed", self.seed, 0, 2**63)

    def rng(self, phase: str, device: torch.device) -> Rng:
        return Rng(self.seed, phase, device=device)


@dataclass(frozen=True)
class Spec:
    """Exactly the config that affects a run's result."""

    market: Market
    contract: Contract
    transaction_cost: float
    alpha: float
    objective: str
    scoring: Score | None
    trainer: Recipe
    pricer: PricerRecipe
    seed: int
    evaluation: Evaluation

    def __post_init__(self) -> None:
        rule = "must lie strictly between 0 and 1 (0.95 for 95%)"
        require(0 < self.alpha < 1, "alpha", rule, f"{self.alpha:g}")
        self.trainer.check(f"trainer.{self.objective}", self.problem(), self.alpha)

    @staticmethod
    def from_config(config: Mapping[str, Any]) -> "Spec":
        """From the composed `train` config, less what does not apply to its objective."""
        data, objective = dict(config), config["objective"]
        require_choice("objective", objective, OBJECTIVES)
        data["market"] = check_format("the market's file", {"format": FORMAT, **data["market"]})
        market = parse(Market, data["market"], "market")  # type: ignore[type-abstract]
        for name in data["trainer"]:
            require_choice(f"the key trainer.{name}", name, OBJECTIVES)
        for name in OBJECTIVES:  # errors then name the key as the user writes it
            parse(Recipe, data["trainer"][name], f"trainer.{name}")  # type: ignore[type-abstract]
        data["trainer"] = data["trainer"][objective]
        if objective == "static":
            data["scoring"] = None
        if data["contract"]["weights"] is None:
            data["contract"] = {**data["contract"], "weights": market.default_weights}
        if market.lognormal:
            data["pricer"] = dump(AnalyticRecipe())
        return parse(Spec, data, "")

    def problem(self, compiled: bool = False) -> Problem:
        return Problem(self.market, self.contract, self.transaction_cost, compiled)

    def task(self, pricer: Pricer, device: torch.device, compiled: bool = False) -> Task:
        return Task(self.problem(compiled), pricer, self.alpha, self.scoring, self.seed, device)

    @property
    def model(self) -> str:
        return self.scoring.kind if self.scoring else "static"

    @property
    def identity(self) -> str:
        return digest(ALGORITHM, dump(self, defaults=False))

    @property
    def label(self) -> str:
        problem = f"{self.market.name} {self.contract.kind}"
        # MLflow's table shows only the start of a name, so what differs in a sweep comes first.
        return f"{self.model} {self.alpha:g} {self.trainer.name} {problem} seed{self.seed}"

    @property
    def folder_name(self) -> str:
        words = (self.market.name, self.contract.kind, self.trainer.name, self.model)
        return "-".join([*map(slug, words), f"{self.alpha:g}", f"seed{self.seed}", self.identity])
