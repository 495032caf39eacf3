"""Runs on one problem, arranged in the rows that tables and figures show."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from torch import Tensor

from hedging.core.text import slug
from hedging.evaluation.terminal import percent
from hedging.reporting.records import Record
from hedging.reporting.words import how_often
from hedging.risk.cvar import LEVELS, cvar
from hedging.risk.scores import PAPER_SCORES
from hedging.runs.folder import OWN_POLICY
from hedging.runs.places import ROOT
from hedging.runs.schema import dump, flatten

MODELS = [*(score.kind for score in PAPER_SCORES), "static"]
STATIC_PRESETS = {"fitted": "fast", "induction": "quick"}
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
    def objective(self) -> str:
        return self.records[0].spec.objective

    @property
    def measure(self) -> str:
        return self.records[0].spec.risk.kind

    @property
    def review_every(self) -> int:
        return self.records[0].spec.review_every

    @property
    def words(self) -> str:
        """What kind of hedge it is, for a reader who knows none of our presets."""
        spec = self.records[0].spec
        details = [f"{spec.scoring.kind} score"] if spec.scoring else []
        details += [spec.risk.label] * (self.measure != "cvar") + [
            "sees its P&L"
        ] * spec.observe_pnl
        details += [spec.network.kind] * (spec.network.kind != "mlp")
        kind = (
            "static hedge"
            if self.objective == "static"
            else f"hedge reviewed {how_often(self.review_every)}"
        )
        return f"{kind} ({', '.join(details)})" if details else kind

    @property
    def diagnosed(self) -> bool:
        """Whether its diagnostics are whole."""
        return "maturity_losses" in self.diagnostics[0]

    @property
    def label(self) -> list[Any]:
        return [self.trainer, f"{percent(self.alpha)}%", self.model, len(self.records)]


def _variant(record: Record, others: list[Record]) -> str:
    """What tells a run from those of the same preset with other overrides."""
    settings = [flatten(dump(r.spec.trainer)) for r in (record, *others)]
    differing = [
        key for key, value in settings[0].items() if any(s.get(key) != value for s in settings)
    ]
    clear = len({str(s) for s in settings}) == len({r.trainer_key for r in others})
    if clear and len(differing) <= 2:
        return "".join(f" {key}={settings[0][key]}" for key in differing)
    return f" #{record.trainer_key[:4]}"


class Study:
    def __init__(self, records: list[Record], diagnose: Diagnose) -> None:
        self.records, self.first, self.spec = records, records[0], records[0].spec
        # Any run's test paths are every run's, so a rule judged on one stands beside all.
        self.baseline_rows = {k: x for r in records for k, x in r.result["baselines"].items()}
        self.baseline_losses = {k: x for r in records for k, x in r.losses.items()}
        self.key = (
            f"{slug(self.spec.market.name)}-{self.spec.contract.kind}-{self.first.problem_key[:6]}"
        )
        # A run without a score has no offset, which alone makes it no variant.
        presets: dict[tuple[str, str, bool], list[Record]] = defaultdict(list)
        for record in records:
            spec = record.spec
            presets[spec.trainer.name, spec.objective, spec.scoring is None].append(record)
        grouped: dict[tuple[str, float, str], list[Record]] = defaultdict(list)
        for record in sorted(records, key=lambda record: record.spec.seed):
            spec, trainer = record.spec, record.spec.trainer.name
            trainer += _variant(record, presets[trainer, spec.objective, spec.scoring is None])
            grouped[trainer, spec.alpha, spec.model].append(record)
        order = sorted(
            grouped, key=lambda k: (*k[:2], MODELS.index(k[2]) if k[2] in MODELS else 5.5, k[2])
        )
        self.cells = [
            Cell(*key, grouped[key], [diagnose(r, OWN_POLICY) for r in grouped[key]])
            for key in order
        ]
        whole = next((cell.records[0] for cell in self.cells if cell.diagnosed), None)
        self.baselines = (
            {name: diagnose(whole, name) for name in PLOTTED_BASELINES} if whole else {}
        )

    @property
    def title(self) -> str:
        market, contract = self.spec.market, self.spec.contract
        terms = [
            contract.kind,
            *([f"strike {contract.strike:g}"] if hasattr(contract, "strike") else []),
        ]
        terms += [f"{contract.days} days", f"cost {100 * self.spec.transaction_cost:g}%"]
        extensions = replace(self.spec.problem(), observe_pnl=False).beyond_the_paper
        terms += [words for words in extensions if not words.startswith("contract=")]
        return f"{market.name} ({', '.join(market.assets)}): {', '.join(terms)}"

    @property
    def alphas(self) -> list[float]:
        return sorted({cell.alpha for cell in self.cells})

    @property
    def featured(self) -> list[Cell]:
        """The cells that the paper's figures show: those at the level nearest 95%."""
        alpha = min(self.alphas, key=lambda alpha: abs(alpha - 0.95))
        return [cell for cell in self.cells if cell.alpha == alpha]

    def name(self, cell: Cell) -> str:
        several = len({other.trainer for other in self.cells if other.words == cell.words}) > 1
        return f"{cell.words}, trainer {cell.trainer}" if several else cell.words

    def trainer_number(self, cell: Cell) -> int:
        """Trainers are numbered with the one that has the most cells first."""
        trainers = [other.trainer for other in self.cells]
        order = sorted(set(trainers), key=lambda name: (-trainers.count(name), name))
        return order.index(cell.trainer)

    def static_for(self, cell: Cell) -> Cell | None:
        """The static benchmark of a dynamic cell: its own preset's, if that was run."""
        preset = cell.records[0].spec.trainer.name
        matches = [c for c in self.cells if c.model == "static" and c.alpha == cell.alpha]
        own = (
            c
            for c in matches
            if c.records[0].spec.trainer.name == STATIC_PRESETS.get(preset, preset)
        )
        return next(own, None) if cell.measure == "cvar" else None

    def baseline_cvar(self, policy: str, alpha: float) -> float:
        return float(cvar(self.baseline_losses[policy], alpha))

    def baseline_validation(self, policy: str, alpha: float) -> dict[str, Any]:
        found = (r.validations.get(policy) for r in self.records if r.spec.alpha == alpha)
        return next(filter(None, found), {})

    def periodic_validation(self, policy: str, alpha: float, every: int) -> dict[str, Any]:
        found = (r.periodic.get((policy, every)) for r in self.records if r.spec.alpha == alpha)
        return next(filter(None, found), {})

    def missing(self) -> dict[str, list[str]]:
        """By trainer preset, the cells of the paper's grid that have no finished run."""
        missing = {}
        names = {
            cell.records[0].spec.trainer.name for cell in self.cells if cell.model in MODELS[:-1]
        }
        for preset in sorted(names):
            presets = (preset, STATIC_PRESETS.get(preset))
            have = {
                (c.alpha, c.model) for c in self.cells if c.records[0].spec.trainer.name in presets
            }
            if cells := [
                f"{m} {percent(a)}%" for a, m in product(LEVELS, MODELS) if (a, m) not in have
            ]:
                missing[preset] = cells
        return missing

    @cached_property
    def published(self) -> Mapping[tuple[float, str], dict[str, float]]:
        """The figures in Zhang and Godin's three tables, if this is their problem."""
        banks = yaml.safe_load((ROOT / "conf" / "market" / "banks.yaml").read_text())
        contract = {"kind": "call", "strike": 100.0, "days": 252, "weights": banks["weights"]}
        ours = (
            dump(self.spec.market, identity=True),
            dump(self.spec.contract, identity=True),
            self.spec.transaction_cost,
        )
        if ours != (banks, contract, 0.001) or not self.baselines:
            return {}
        table = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=["alpha", "model"])
        return {key: row.dropna().to_dict() for key, row in table.iterrows()}


def studies(records: Iterable[Record], diagnose: Diagnose) -> list[Study]:
    grouped = defaultdict(list)
    for record in records:
        grouped[record.problem_key].append(record)
    return [Study(group, diagnose) for group in sorted(grouped.values(), key=len, reverse=True)]
