"""Runs on one problem, arranged in the rows that tables and figures show."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from torch import Tensor

from hedging.evaluation.terminal import percent
from hedging.risk.cvar import LEVELS
from hedging.risk.scores import PAPER_SCORES
from hedging.runs.config import slug
from hedging.runs.folder import OWN_POLICY
from hedging.runs.places import ROOT
from hedging.runs.records import Record
from hedging.runs.schema import dump

MODELS = [*(score.kind for score in PAPER_SCORES), "static"]
PLOTTED_BASELINES = ("delta", "whalley_wilmott")
Diagnose = Callable[[Record, str], dict[str, Tensor]]


@dataclass(frozen=True)
class Cell:
    """One trainer, α and model: runs that differ in their seed alone."""

    trainer: str
    alpha: float
    model: str
    records: list[Record]
    diagnostics: list[dict[str, Tensor]]

    @property
    def label(self) -> list[Any]:
        return [self.trainer, f"{percent(self.alpha)}%", self.model, len(self.records)]


class Study:
    def __init__(self, records: list[Record], diagnose: Diagnose) -> None:
        self.records, self.first, self.spec = records, records[0], records[0].spec
        self.key = (
            f"{slug(self.spec.market.name)}-{self.spec.contract.kind}-{self.first.problem_key[:6]}"
        )
        variants: dict[tuple[str, str], set[str]] = defaultdict(set)
        for record in records:
            variants[record.spec.trainer.name, record.spec.objective].add(record.trainer_key)
        grouped: dict[tuple[str, float, str], list[Record]] = defaultdict(list)
        for record in sorted(records, key=lambda record: record.spec.seed):
            spec, trainer = record.spec, record.spec.trainer.name
            if len(variants[trainer, spec.objective]) > 1:  # one preset, with other overrides
                trainer += f" #{record.trainer_key[:4]}"
            grouped[trainer, spec.alpha, spec.model].append(record)
        order = sorted(
            grouped, key=lambda k: (*k[:2], MODELS.index(k[2]) if k[2] in MODELS else 5.5, k[2])
        )
        self.cells = [
            Cell(*key, grouped[key], [diagnose(r, OWN_POLICY) for r in grouped[key]])
            for key in order
        ]
        self.baselines = {name: diagnose(self.first, name) for name in PLOTTED_BASELINES}

    @property
    def title(self) -> str:
        market, contract = self.spec.market, self.spec.contract
        return (
            f"{market.name} ({', '.join(market.assets)}): {contract.kind}, strike "
            f"{contract.strike:g}, {contract.days} days, cost {100 * self.spec.transaction_cost:g}%"
        )

    @property
    def alphas(self) -> list[float]:
        return sorted({cell.alpha for cell in self.cells})

    @property
    def featured(self) -> list[Cell]:
        """The cells that the paper's figures show: those at the level nearest 95%."""
        alpha = min(self.alphas, key=lambda alpha: abs(alpha - 0.95))
        return [cell for cell in self.cells if cell.alpha == alpha]

    def name(self, cell: Cell) -> str:
        several = len({other.trainer for other in self.cells}) > 1
        return f"{cell.trainer} {cell.model}" if several else cell.model

    def trainer_number(self, cell: Cell) -> int:
        """Trainers are numbered with the one that has the most cells first."""
        trainers = [other.trainer for other in self.cells]
        order = sorted(set(trainers), key=lambda name: (-trainers.count(name), name))
        return order.index(cell.trainer)

    def static_for(self, cell: Cell) -> Cell | None:
        """The static benchmark of a dynamic cell. Induction shares quick's."""
        preset = cell.records[0].spec.trainer.name.replace("induction", "quick")
        matches = (c for c in self.cells if c.model == "static" and c.alpha == cell.alpha)
        return next((c for c in matches if c.records[0].spec.trainer.name == preset), None)

    def baseline_validation(self, policy: str, alpha: float) -> dict[str, Any]:
        found = (r.validations.get(policy) for r in self.records if r.spec.alpha == alpha)
        return next(filter(None, found), {})

    def missing(self) -> dict[str, list[str]]:
        """By trainer preset, the cells of the paper's grid that have no finished run."""
        missing = {}
        for preset in sorted({record.spec.trainer.name for record in self.records}):
            have = {
                (c.alpha, c.model) for c in self.cells if c.records[0].spec.trainer.name == preset
            }
            models = MODELS[:-1] if preset == "induction" else MODELS
            if cells := [
                f"{m} {percent(a)}%" for a, m in product(LEVELS, models) if (a, m) not in have
            ]:
                missing[preset] = cells
        return missing

    @cached_property
    def published(self) -> Mapping[tuple[float, str], dict[str, float]]:
        """The figures in Zhang and Godin's three tables, if this is their problem."""
        banks = yaml.safe_load((ROOT / "conf" / "market" / "banks.yaml").read_text())
        contract = {"kind": "call", "strike": 100.0, "days": 252, "weights": banks["weights"]}
        ours = dump(self.spec.market), dump(self.spec.contract), self.spec.transaction_cost
        if ours != (banks, contract, 0.001):
            return {}
        table = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=["alpha", "model"])
        return {key: row.dropna().to_dict() for key, row in table.iterrows()}


def studies(records: Iterable[Record], diagnose: Diagnose) -> list[Study]:
    grouped = defaultdict(list)
    for record in records:
        grouped[record.problem_key].append(record)
    return [Study(group, diagnose) for group in sorted(grouped.values(), key=len, reverse=True)]
