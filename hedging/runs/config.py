"""The typed form of a run's config, and the identity that follows from it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch

from hedging.contracts import Derivative
from hedging.core.errors import InputError, require, require_between, require_choice
from hedging.core.limits import MAX_DAYS, MAX_PATHS
from hedging.core.settings import optional
from hedging.core.storage import FORMAT, check_format
from hedging.core.tensors import Rng
from hedging.core.text import slug
from hedging.instruments import Instrument, Stock
from hedging.markets import Market
from hedging.policies.networks import Network, Perceptron
from hedging.pricing.analytic import Pricer
from hedging.pricing.fitting import AnalyticRecipe, Given, PricerRecipe, Quoted, Unpriced
from hedging.pricing.path_pricer import MonteCarlo
from hedging.pricing.quoted import on_the_surface
from hedging.problem import Problem
from hedging.risk import CVaR, RiskMeasure, Score
from hedging.risk.measures import LevelledMeasure
from hedging.runs.check import check_outside
from hedging.runs.corrections import corrections
from hedging.runs.idle_keys import for_a_path_contract, warn_of_idle_keys
from hedging.runs.schema import dump, import_classes, parse, targets
from hedging.trainers import Recipe, Reviews, Static
from hedging.trainers.base import Task

# Raise it only when a change to what all runs share, such as the ledger, alters results. A trainer,
# a pricer or a market has a `revision` of its own.
ALGORITHM = 2
OBJECTIVES = ("dynamic", "static")


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:10]


def identity_of(*parts: Any) -> str:
    """A name for whatever follows from these settings alone."""
    return digest(ALGORITHM, *(dump(part, identity=True) for part in parts))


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
        """Its numbers are drawn on the CPU, so that every device is tested on the same paths."""
        return Rng(self.seed, phase, device=device, portable=True)


def _pricer(chosen: PricerRecipe, market: Market | None, contract: Derivative) -> PricerRecipe:
    """The one that this market and contract need."""
    if isinstance(chosen, Given):
        rule = "must not be given for a European option, whose pricer values every date"
        require(not contract.closed_form, "pricer", rule, chosen.kind)
        return chosen
    if market is None:
        return Unpriced()
    if on_the_surface(market, contract):
        return Quoted()
    if market.prices_contracts:
        raise InputError(
            f"a surface prices calls, puts and books of them, and not this {contract.kind}; "
            "give its "
            "premium with pricer=given pricer.premium=NUMBER"
        )
    if not contract.closed_form:
        return for_a_path_contract(chosen)
    if market.lognormal:
        return AnalyticRecipe()
    rule = "must not be monte_carlo for a European option, whose pricer values every date"
    require(not isinstance(chosen, MonteCarlo), "pricer", rule, chosen.kind)
    return chosen


def _reviewed(config: Mapping[str, Any], trusted: Sequence[type]) -> dict[str, Any]:
    """The objective, the period and the trainer. A single period is the static objective."""
    objective, blocks = config["objective"], config["trainer"]
    every = parse(int, config.get("review_every", 1), "review_every")
    require_between("review_every", every, 1, MAX_DAYS)
    if every == 1:
        return {"trainer": blocks[objective]}
    require(objective == "dynamic", "review_every", "must be left out for objective=static", every)
    own = blocks["dynamic"] if isinstance(blocks["dynamic"], Reviews) else blocks["static"]
    own = parse(Recipe, own, "trainer.static", trusted)  # type: ignore[type-abstract]
    require(
        isinstance(own, Static), "trainer.static", "must be built in for review_every", own.kind
    )
    settings = {field.name: getattr(own, field.name) for field in fields(Static)}
    if every >= config["contract"].days:
        return {"objective": "static", "review_every": 1, "trainer": Static(**settings)}
    return {"trainer": own if isinstance(own, Reviews) else Reviews(**settings)}


@dataclass(frozen=True)
class Spec:
    """Exactly the config that affects a run's result."""

    market: Market
    contract: Derivative
    transaction_cost: float
    alpha: float
    objective: str
    scoring: Score | None
    trainer: Recipe
    pricer: PricerRecipe
    seed: int
    evaluation: Evaluation
    risk: RiskMeasure = optional(CVaR())  # noqa: RUF009
    hedges: tuple[Instrument, ...] = optional((Stock(),))
    trade_every: int = optional(1)
    observe_pnl: bool = optional(False)
    perturb_starts: bool = optional(True)
    network: Network = optional(Perceptron())  # noqa: RUF009
    review_every: int = optional(1)

    def __post_init__(self) -> None:
        rule = "must lie strictly between 0 and 1 (0.95 for 95%)"
        require(0 < self.alpha < 1, "alpha", rule, f"{self.alpha:g}")
        rule = (
            "must be above 1 for a Reviews trainer, and 1 for any other, such as "
            f"{self.trainer.kind}"
        )
        fits = (self.review_every > 1) == isinstance(self.trainer, Reviews)
        require(fits, "review_every", rule, self.review_every)
        self.trainer.require_support(self.problem(), self.measure, self.network)
        self.trainer.check(f"trainer.{self.objective}", self.problem(), self.alpha)

    @staticmethod
    def from_config(config: Mapping[str, Any], trusted: Sequence[type] = ()) -> "Spec":
        """From the composed `train` config, less what does not apply to its objective.

        Any part may be an object. The config is the user's own, so its classes are imported.
        """
        data, objective = dict(config), config["objective"]
        trusted = [*trusted, *import_classes(targets(data))]
        require_choice("objective", objective, OBJECTIVES)
        if isinstance(data["market"], Mapping):
            data["market"] = check_format("the market's file", {"format": FORMAT, **data["market"]})
        bases: dict[str, type] = {
            "market": Market,
            "contract": Derivative,
            "risk": RiskMeasure,
            "pricer": PricerRecipe,
            "network": Network,
        }
        data |= {key: parse(base, data[key], key, trusted) for key, base in bases.items()}
        market, contract, risk = data["market"], data["contract"], data["risk"]
        # Parsed here too, so that an error names the key as the user writes it.
        for name, block in data["trainer"].items():
            require_choice(f"the key trainer.{name}", name, OBJECTIVES)
            recipe = parse(Recipe, block, f"trainer.{name}", trusted)  # type: ignore[type-abstract]
            require(
                recipe.objective == name,
                f"trainer.{name}",
                f"must be a {name} trainer",
                recipe.kind,
            )
        data["contract"] = contract.on(market.default_weights).simplest()
        data |= _reviewed(data, trusted)
        objective = data["objective"]
        if isinstance(risk, LevelledMeasure) and risk.alpha is not None:
            data |= {"alpha": risk.alpha, "risk": replace(risk, alpha=None)}
        if objective == "static" or not risk.scored_with_var:
            data["scoring"] = None
        data["pricer"] = _pricer(data["pricer"], market.pricing_model, data["contract"])
        if market.pricing_model is None and not isinstance(data["pricer"], Given):
            data["risk"] = data["risk"].without_premium()
        hedges = parse(tuple[Instrument, ...], data["hedges"], "hedges", trusted)
        for hedge in hedges:
            hedge.require_use(market.pricing_model or market)
        score = data["scoring"] and parse(Score, data["scoring"], "scoring", trusted)  # type: ignore[type-abstract]
        check_outside(market, data["contract"], risk, score, data["network"], *hedges)
        spec = parse(Spec, data, "", trusted)
        warn_of_idle_keys(config, dump(spec))
        return spec

    @property
    def measure(self) -> RiskMeasure:
        return self.risk.at_level(self.alpha)

    @property
    def priced_by(self) -> Market:
        return self.market.pricing_model or self.market

    def problem(self, compiled: bool = False) -> Problem:
        """Every field of a problem is a field here, under the same name."""
        shared = {f.name: getattr(self, f.name) for f in fields(Problem) if f.compare}
        shared["contract"] = self.contract.in_one_unit()
        return Problem(**shared, compiled=compiled)

    def task(self, pricer: Pricer, device: torch.device, compiled: bool = False) -> Task:
        problem = self.problem(compiled)
        return Task(
            problem,
            pricer,
            self.alpha,
            self.scoring,
            self.seed,
            device,
            self.risk,
            self.network,
            self.review_every,
        )

    def opposite(self) -> "Spec":
        """The same run for the other side of the trade."""
        return replace(self, contract=replace(self.contract, quantity=-self.contract.quantity))

    @property
    def model(self) -> str:
        """What tells the run from others on its problem, beside the trainer and α."""
        words = [] if self.risk == CVaR() else [self.risk.label]
        words += [self.scoring.kind] if self.scoring else []
        words += [] if self.network == Perceptron() else [self.network.kind]
        words += [f"every {self.review_every} days"] * (self.review_every > 1)
        words += ["static"] * (self.objective == "static") + ["with P&L"] * self.observe_pnl
        return " ".join(words)

    @cached_property
    def identity(self) -> str:
        return identity_of(self, *corrections(self.problem()))

    @property
    def label(self) -> str:
        problem = f"{self.market.name} {self.contract.kind}"
        # MLflow's table shows only the start of a name, so what differs in a sweep comes first.
        return f"{self.model} {self.alpha:g} {self.trainer.name} {problem} seed{self.seed}"

    @property
    def folder_name(self) -> str:
        words = (self.market.name, self.contract.kind, self.trainer.name, self.model)
        return "-".join([*map(slug, words), f"{self.alpha:g}", f"seed{self.seed}", self.identity])
