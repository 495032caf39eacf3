"""A finished run, opened for use."""

import os
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from hedging.hardware import choose_device
from hedging.markets.base import State
from hedging.markets.paths import block_size
from hedging.runs import queries
from hedging.runs.agent import Agent
from hedging.runs.folder import RunFolder
from hedging.runs.storage import read_json
from hedging.tensors import blocks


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
