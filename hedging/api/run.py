"""A finished run, opened for use."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from hedging.api.keywords import as_typed, config_of
from hedging.core.errors import InputError
from hedging.core.hardware import as_a_guest, borrowed, choose_device
from hedging.core.storage import read_json
from hedging.core.tensors import blocks
from hedging.episode import Episode
from hedging.evaluation.terminal import fixed_start_risk
from hedging.markets.base import State
from hedging.markets.paths import batch_size, block_size
from hedging.policies.rules import Rule, rule_name
from hedging.runs.agent import Agent, rules_from
from hedging.runs.config import Spec
from hedging.runs.folder import RunFolder
from hedging.runs.schema import dump, import_classes, parse
from hedging.runs.workspace import Workspace, split_workspace, take
from hedging.workflows import queries


class Run:
    """Hedges and prices with a trained agent. NumPy in, NumPy out. `fit` and `load` return one.

    Spots are on the training scale, where every asset starts at 100. `spot`, `variance` (daily) and
    `position` are [B, N], `correlation` is [B, N, N], and `days_left` runs from 1 to the contract's
    days. One state may come without the batch axis, and an argument without it serves every state.

    Examples:
        >>> run.replay([[100], [101], [99], [102], [103], [104]]).shape
        (5, 1)
        >>> run.advise(closes, shares=[1000], days_left=3)["days_left"]
        3
    """

    @as_a_guest()
    def __init__(
        self,
        folder: str | os.PathLike[str],
        device: str = "cpu",
        trusted: Sequence[type] = (),
        shared: Mapping[str, Any] | None = None,
    ) -> None:
        self._folder, classes = RunFolder.at(folder), import_classes(trusted)
        self._agent = Agent.load(self._folder, choose_device(device), classes)
        self._shared = {"run": self.folder, "device": device, "trusted": classes, **(shared or {})}

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def __str__(self) -> str:
        """The table that the `train` command prints."""
        from hedging.reporting.run_summary import result_table

        return result_table(self._folder)

    @property
    def folder(self) -> Path:
        return self._folder.path

    @property
    def assets(self) -> tuple[str, ...]:
        return self._agent.spec.market.assets

    @property
    def instruments(self) -> tuple[str, ...]:
        """What `replay`'s positions are in: the assets, then each other hedge on each of them."""
        return self._agent.problem.instruments

    @property
    def spec(self) -> Spec:
        """The settings as objects, such as `market`, `contract` and `risk`."""
        return self._agent.spec

    @property
    def config(self) -> dict[str, Any]:
        """The settings as plain data."""
        return dict(dump(self.spec))

    @property
    def result(self) -> dict[str, Any]:
        """The contents of result.json."""
        return read_json(self._folder.result)

    @property
    @as_a_guest()
    def least_premium(self) -> float:
        """The least premium at which the run's risk is no more than zero."""
        result, agent = self.result, self._agent
        if "least_premium" in result:
            return float(result["least_premium"])
        uncovered = result.get("dynamic_risk", 0.0) - result["premium"]  # release 1 stored none
        if agent.critic is None:
            paths, rng = result["paths"], self.spec.evaluation.rng("fixed", agent.device)
            uncovered = fixed_start_risk(agent.policy, agent.pricer, self.spec.measure, paths, rng)[
                0
            ]
        return float(
            result["premium"] + uncovered / agent.problem.ledger.growth**self.spec.contract.days
        )

    @as_a_guest()
    @torch.no_grad()
    def hedge(
        self,
        spot: ArrayLike,
        variance: ArrayLike,
        correlation: ArrayLike,
        position: ArrayLike,
        days_left: int,
    ) -> np.ndarray:
        """The shares [B, N] to hold until tomorrow."""
        remembers = ["a network that remembers"] * self._agent.policy.remembers
        if extensions := self._agent.problem.beyond_the_paper + remembers:
            raise InputError(f"with {' and '.join(extensions)}, a hedge needs the path: use replay")
        query, parts = self._ask(spot, variance, correlation, position, days_left)
        shares = [self._agent.policy(state, held, query.days_left) for state, held in parts]
        return query.answer(torch.cat(shares, 1).T)

    @as_a_guest()
    @torch.no_grad()
    def price(
        self, spot: ArrayLike, variance: ArrayLike, correlation: ArrayLike, days_left: int
    ) -> np.ndarray:
        """The value [B] of all that was sold."""
        problem, pricer = self._agent.problem, self._agent.pricer
        if problem.market.pricing_model is None:
            raise InputError("these scenarios have no risk-neutral price; see least_premium")
        if not problem.contract.closed_form:
            raise InputError(
                f"the value of {problem.contract.kind} needs its path; see result['premium']"
            )
        query, parts = self._ask(spot, variance, correlation, [0] * len(self.assets), days_left)
        return query.answer(
            torch.cat([problem.premium(s, pricer, query.days_left) for s, _ in parts])
        )

    @as_a_guest()
    @torch.no_grad()
    def replay(
        self, prices: ArrayLike, variance: ArrayLike | None = None, **state: ArrayLike
    ) -> np.ndarray:
        """The positions [B, days, instruments] along prices [B, days + 1, N], from the past alone.

        The state is filtered from the prices. `variance` [B, N] is the first day's, or with the
        shape of the prices, every day's. A market's other tensors may be given like that by name.
        """
        agent = self._agent
        paths, batched = queries.price_paths(agent.problem, prices, variance, state)
        size = batch_size(self.spec.market, self.spec.contract.days, agent.device) // 4
        parts = (
            paths[:, some].map(lambda x: x.to(agent.device))
            for some in blocks(paths.shape[1], size)
        )
        positions = torch.cat(
            [agent.policy.rollout(Episode.of(agent.problem, p)).cpu() for p in parts], 2
        )
        result = np.ascontiguousarray(positions.double().numpy().T)
        return result if batched else result[0]

    @as_a_guest()
    def judge(self, rule: Rule) -> dict[str, Any]:
        """Figures like `result["terminal"]` for a hedge of your own, on the run's test paths.

        From then on the report shows it beside the baselines.
        """
        from hedging.workflows.results import judge

        (rule,) = rules_from([rule])
        with borrowed(self._shared.get("threads") or 1):
            return judge(self._agent, self._folder, rule)

    @as_a_guest()
    def validate(self, **keys: Any) -> dict[str, Any]:
        """The contents of validation.json, measured if need be. It takes the command's keys.

        `policy` may be a `Rule`. With `policy="all"` or `rules`, the result holds one such dict for
        each policy.
        """
        from hedging.workflows import validate

        workspace, config = self._config("validate", keys)
        rules = named = rules_from(config.pop("rules"))
        if isinstance(rule := config["policy"], Rule):
            config["policy"], rules = rule_name(rule), (rule, *named)
        with borrowed(workspace.threads or 1):
            request = parse(validate.Request, config, "")
            files, _ = validate.validate(request, workspace, self._agent.device, rules)
        found = {figures["policy"]: figures for figures in files.values()}
        return found if request.policy == "all" or named else found[request.policy]

    @as_a_guest()
    def backtest(self, prices: Any = None, **keys: Any) -> dict[str, Any]:
        """The summary of a backtest on a DataFrame or a file of closes, with the command's keys.

        Its `folder` holds each window's P&L and positions.
        """
        from hedging.data.cells import Hints
        from hedging.data.prices import Selection
        from hedging.workflows import backtest

        workspace, config = self._config("backtest", {"prices": prices, **keys})
        selection, hints = take(Selection, config), take(Hints, config)
        rules = rules_from(config.pop("rules"))
        with borrowed(workspace.threads or 1):
            found = backtest.backtest(
                self._agent, parse(backtest.Request, config, ""), selection, hints, rules
            )
        return {**found.summary, "folder": found.folder}

    @as_a_guest()
    def advise(self, prices: Any = None, **keys: Any) -> dict[str, Any]:
        """Today's hedge, as the `hedge` command's JSON. It takes that command's keys.

        `prices` and `trades` may be DataFrames or files, and dates may be date objects.
        """
        from hedging.workflows.hedge import Hedge

        keys = {"prices": prices, **{key: as_typed(key, x) for key, x in keys.items()}}
        keys["kind"] = keys.pop("contract", None)
        hedge = Hedge(*self._config("hedge", keys))
        with borrowed(hedge.workspace.threads or 1):
            return hedge.advise(self._agent.device, self._agent)

    def _config(self, command: str, keys: dict[str, Any]) -> tuple[Workspace, dict[str, Any]]:
        return split_workspace(config_of(command, self._shared | keys))

    def _ask(self, *arguments: Any) -> tuple[queries.Query, list[tuple[State, torch.Tensor]]]:
        agent = self._agent
        query = queries.check(agent.problem, agent.device, *arguments)
        cuts = blocks(query.state.shape[0], block_size(agent.spec.market, agent.device))
        return query, [(query.state[cut], query.position[:, cut]) for cut in cuts]
