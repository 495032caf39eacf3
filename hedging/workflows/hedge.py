"""Today's hedge: reads the prices, the term sheet and the blotter, and finds or trains the run."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from hedging.core.errors import InputError, require, require_between
from hedging.data.actions import declared
from hedging.data.blotter import Layout, read_blotter
from hedging.data.cells import Hints
from hedging.data.closes import Closes
from hedging.data.prices import Selection, read_closes
from hedging.desk.advice import Adviser
from hedging.desk.history import chosen_before, closes_for
from hedging.desk.placement import Misfit, place
from hedging.desk.position import Holdings, from_blotter
from hedging.desk.schedule import schedule_of, without_unexplained_splits
from hedging.desk.term_sheet import WORDS, TermSheet, as_keys, in_money
from hedging.runs import presets
from hedging.runs.agent import Agent
from hedging.runs.folder import RunFolder
from hedging.runs.schema import parse
from hedging.runs.workspace import Workspace, take

RISK_PATHS = 4000


@dataclass(frozen=True)
class Request:
    run: str | None
    train: tuple[str, ...]  # the `train` command's overrides, for a hedge without a run
    position: tuple[float, ...] | None
    trades: Any  # a file or a DataFrame
    risk_paths: int | None
    json: bool

    def __post_init__(self) -> None:
        require_between("risk_paths", self.risk_paths or 0, 0, 1_000_000)
        if self.position is not None and self.trades is not None:
            raise InputError("give position= or trades=, not both")


class Hedge:
    def __init__(self, workspace: Workspace, config: dict[str, Any]) -> None:
        self.workspace = workspace
        self.selection, self.hints = take(Selection, config), take(Hints, config)
        self.sheet, self.layout = take(TermSheet, config), take(Layout, config)
        usual = presets.compose("fit", []) | {"model": "gjr"}
        self.fit = {key: config.pop(key) for key in usual}
        self.request = request = parse(Request, config, "")
        training = [*request.train, *(key for key in usual if self.fit[key] != usual[key])]
        if request.run is not None and training:
            raise InputError(
                f"{training[0]} has no effect on a finished run; leave it out, or leave out run="
            )
        if request.trades is None and self.layout != Layout():
            raise InputError(
                "trades is missing: the keys that start with trade_ describe that file"
            )

    def advise(self, device: torch.device, agent: Agent | None = None) -> dict[str, Any]:
        """`agent` is the run's, if it is loaded already."""
        request, sheet, classes = self.request, self.sheet, self.workspace.classes
        folder = None if request.run is None else RunFolder.at(request.run)
        if folder and not agent:
            agent = Agent.load(folder, device, classes)
        closes = self._closes(agent)
        splits = declared("splits", self.selection.splits, closes.names)
        schedule = schedule_of(sheet, closes)
        if folder is None or agent is None:
            from hedging.workflows.tailored import tailored_run  # MLflow and arch load slowly

            settled = without_unexplained_splits(schedule, splits)
            settings = list(request.train), self.fit, self.hints, self.workspace
            folder, classes = tailored_run(sheet, settled, *settings, device)
            agent = Agent.load(folder, device, classes)
        try:
            placement = place(sheet, schedule, agent.spec.contract, agent.policy)
        except Misfit as error:
            raise InputError(
                f"the run does not fit this contract: {error}. {self._cure(agent)}"
            ) from None
        if placement.poor_fit:
            cause = "it was trained on few baskets with this make-up and strike"
            warnings.warn(
                f"the run does not fit this contract well: {cause}. {self._cure(agent)}",
                stacklevel=2,
            )
        settled = without_unexplained_splits(placement.schedule, splits)
        choice = None
        if agent.spec.market.prices_contracts:
            choice = chosen_before(
                agent,
                settled.closes,
                getattr(agent.spec.market, "fitted_to", None) or settled.life[0],
            )
        adviser = Adviser(agent, replace(placement, schedule=settled), choice)
        count = RISK_PATHS * sheet.real if request.risk_paths is None else request.risk_paths
        advice = adviser.advise(self._holdings(adviser), sheet.options, count)
        for message in advice["warnings"]:
            warnings.warn(message, stacklevel=2)
        return advice | {"run": str(folder.path), "choice": choice and asdict(choice)}

    def _closes(self, agent: Agent | None) -> Closes:
        if agent is not None:
            closes = closes_for(agent.spec.market, self.selection, self.hints, 2)
        elif self.selection.quotes is None:
            closes = read_closes(self.selection, self.hints, 2)
        else:
            from hedging.desk.quoted_history import read_quoted  # slow to import
            from hedging.workflows.calibrate import Interest, carry_of

            closes = read_quoted(
                self.selection, self.hints, carry_of(take(Interest, dict(self.fit)))
            ).closes
        if (last := closes.quoted.dates[-1]) < closes.dates[-1]:
            raise InputError(
                f"the quotes end on {last:%Y-%m-%d}, before the prices; pass today's, or "
                f"end={last:%Y-%m-%d}"
            )
        return closes

    def _holdings(self, adviser: Adviser) -> Holdings:
        request, schedule, names = self.request, adviser.schedule, adviser.names
        if request.trades is not None:
            aliases = list(zip(names, adviser.problem.instruments, strict=True))
            life = schedule.life[0], schedule.closes.dates[-1]
            blotter = read_blotter(request.trades, aliases, life, self.layout, self.hints)
            return from_blotter(
                blotter, schedule, adviser.per_share, adviser.kept, self.selection.span()[1]
            )
        position = np.array(request.position or [0.0] * len(names))
        rule = f"must hold {len(names)} numbers, for {', '.join(adviser.problem.instruments)}"
        require(len(position) == len(names), "position", rule, position.tolist())
        return Holdings(np.zeros((len(names), schedule.elapsed)), position / adviser.split, {})

    def _cure(self, agent: Agent) -> str:
        """The line that trains a run for this very contract, with … for what it still needs."""
        own, sheet, selection = agent.spec.contract, self.sheet, self.selection
        kind = sheet.kind or (sheet.option if own.kind in ("call", "put") else None) or own.kind
        prices = selection.prices if isinstance(selection.prices, str | None) else "FILE"
        keys = {**asdict(self.hints), **vars(selection), "prices": prices, **asdict(sheet)}
        keys["quotes"] = selection.quotes if isinstance(selection.quotes, str | None) else "FILE"
        keys |= {
            "kind": None,
            "contract": kind,
            "options": None if sheet.options == 1 else sheet.options,
        }
        if kind == own.kind:
            keys |= {x: keys[x] or getattr(own, x, None) for x in WORDS}
        needed = ["shares", "written_on", *(in_money(own, 1) if kind == own.kind else ())]
        keys |= {name: "..." for name in needed if keys.get(name, "") is None}
        if len(agent.spec.market.assets) > 1 and selection.assets is None:
            keys["assets"] = ",".join(agent.spec.market.assets)
        return f"This trains one that does: python -m hedging.hedge {as_keys(keys)}"
