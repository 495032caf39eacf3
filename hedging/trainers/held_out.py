"""Early stopping, for a market that has only so many paths."""

import math

import torch
from torch import Tensor, nn

from hedging.episode import episodes
from hedging.policies.base import Policy
from hedging.trainers.base import Metrics, Task

MOST_PATHS = 8192


class HeldOut(nn.Module):
    """Keeps in `best` the weights that did best on paths apart from training's and the test's."""

    lowest: Tensor

    def __init__(self, task: Task, best: Policy) -> None:
        super().__init__()
        self.task, self.best = task, best
        self.register_buffer("lowest", torch.full((), math.inf, device=task.device))

    @torch.no_grad()
    def forward(self, policy: Policy) -> Metrics:
        task = self.task
        found = episodes(task.problem, MOST_PATHS, task.rng("held out"), part="monitor")
        risk = task.risk(torch.cat([e.loss(policy.rollout(e), task.pricer) for e in found]))
        if risk < self.lowest:
            self.lowest.copy_(risk)
            self.best.load_state_dict(policy.state_dict())
        return {"held_out_risk": risk}
