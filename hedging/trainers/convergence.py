"""Ends a training whose length the user has left open."""

import math
from functools import cached_property

import torch
from torch import Tensor, nn

from hedging.episode import Episode, episodes
from hedging.policies.base import Policy
from hedging.trainers.base import Metrics, Task

PATHS, FLOATS = 8192, 2**26
FIRST_CHECK, PATIENCE = 6, 4  # epochs
A_MONTH, LATEST_FIRST_CHECK = 21, 14  # a longer life gains slowly, and for longer
TOLERANCE = 0.005  # of the risk above the mean loss: a smaller gain over that many is none


class Convergence(nn.Module):
    """Follows the risk on one set of paths, apart from training's and the test's."""

    risks: Tensor  # by epoch
    done: Tensor

    def __init__(self, task: Task, epochs: int) -> None:
        super().__init__()
        self.task = task
        self.register_buffer("risks", torch.full((epochs,), math.inf, device=task.device))
        self.register_buffer("done", torch.zeros((), dtype=torch.bool, device=task.device))

    @cached_property
    def _episodes(self) -> list[Episode]:
        return []

    def _losses(self, policy: Policy) -> Tensor:
        task = self.task
        if self._episodes:
            return torch.cat([e.loss(policy.rollout(e), task.pricer) for e in self._episodes])
        count = min(
            PATHS, FLOATS // (task.problem.contract.days * (4 * len(task.problem.instruments) + 20))
        )
        for episode in episodes(task.problem, count, task.rng("convergence"), part="monitor"):
            episode.loss(policy.rollout(episode), task.pricer)  # so that its inputs are known
            self._episodes.append(episode.lean())
        return self._losses(policy)

    @torch.no_grad()
    def forward(self, policy: Policy, epoch: int) -> Metrics:
        later = PATIENCE * (self.task.problem.contract.days // A_MONTH)
        if epoch < min(FIRST_CHECK + later, LATEST_FIRST_CHECK) or epoch % 2:
            return {}
        losses = self._losses(policy)
        self.risks[epoch] = risk = self.task.risk(losses)
        at_stake = (risk - losses.mean() * self.task.risk.monetary).abs()
        self.done.copy_(self.risks[epoch - PATIENCE] - risk < TOLERANCE * at_stake)
        return {"held_out_risk": risk}
