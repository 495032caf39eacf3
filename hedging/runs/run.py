"""A finished run, opened for use."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from hedging.critics.base import Critic
from hedging.hardware import choose_device
from hedging.markets.base import State
from hedging.markets.paths import block_size
from hedging.policies.base import Policy
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.runs import queries
from hedging.runs.config import Spec
from hedging.runs.folder import RunFolder
from hedging.runs.pricers import blank_pricer
from hedging.runs.schema import parse
from hedging.runs.storage import Damaged, read_json, read_tensors
from hedging.tensors import blocks


@dataclass(frozen=True)
class Agent:
    """The networks of a finished run."""

    spec: Spec
    problem: Problem
    policy: Policy
    critic: Critic | None
    pricer: Pricer
    device: torch.device

    @staticmethod
    def load(folder: RunFolder, device: torch.device) -> "Agent":
        spec = read_spec(folder)
        weights, pricer = read_tensors(folder.weights), blank_pricer(spec, device)
        trainer = spec.trainer.build(spec.task(pricer, device))
        parts = {"policy": trainer.policy, "critic": trainer.critic, "pricer": pricer}
        try:
            for name, part in parts.items():
                if part is not None:
                    part.requires_grad_(False).load_state_dict(weights[name])
        except (KeyError, RuntimeError) as error:
            raise Damaged(f"{folder.weights} does not belong with {folder.config}") from error
        return Agent(spec, spec.problem(), trainer.policy, trainer.critic, pricer, device)


def read_spec(folder: RunFolder) -> Spec:
    folder.require_finished()
    read_json(folder.result)  # refuses a newer format
    return parse(Spec, read_json(folder.config).get("spec"), "")


class Run:
    """Hedges and prices with a trained agent. NumPy in, NumPy out.

    Spots are on the training scale, where every asset starts at 100. `spot`, `variance` (daily) and
    `position` are [B, N], `correlation` is [B, N, N], and `days_left` runs from 1 to the contract's
    days. One state may come without the batch axis, and an argument without it serves every state.
    """

    def __init__(self, folder: RunFolder, agent: Agent) -> None:
        self._folder, self._agent = folder, agent

    @staticmethod
    def load(folder: str | os.PathLike[str], device: str = "cpu") -> "Run":
        place = RunFolder.at(folder)
        return Run(place, Agent.load(place, choose_device(device)))

    @property
    def assets(self) -> tuple[str, ...]:
        return self._agent.spec.market.assets

    @property
    def config(self) -> dict[str, Any]:
        """The settings that made the run."""
        return dict(read_json(self._folder.config)["spec"])

    @property
    def result(self) -> dict[str, Any]:
        """The contents of result.json."""
        return read_json(self._folder.result)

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
        query, parts = self._ask(spot, variance, correlation, position, days_left)
        shares = [self._agent.policy(state, held, query.days_left) for state, held in parts]
        return query.answer(torch.cat(shares, 1).T)

    @torch.no_grad()
    def price(
        self, spot: ArrayLike, variance: ArrayLike, correlation: ArrayLike, days_left: int
    ) -> np.ndarray:
        """The option's value [B]."""
        query, parts = self._ask(spot, variance, correlation, [0] * len(self.assets), days_left)
        return query.answer(torch.cat([self._agent.pricer(s, query.days_left) for s, _ in parts]))

    def _ask(self, *arguments: Any) -> tuple[queries.Query, list[tuple[State, torch.Tensor]]]:
        agent = self._agent
        query = queries.check(agent.problem, agent.device, *arguments)
        cuts = blocks(query.state.shape[0], block_size(agent.spec.market, agent.device))
        return query, [(query.state[cut], query.position[:, cut]) for cut in cuts]
