"""The static benchmark: Rockafellar and Uryasev's CVaR of the terminal loss, differentiated."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hedging.errors import require_positive
from hedging.markets.base import State
from hedging.policies.actors import Actor, ActorSettings
from hedging.problem import Problem
from hedging.risk.cvar import var
from hedging.tensors import Rng
from hedging.trainers.base import EpochRecipe, Metrics, Task, Trainer, set_learning_rate

GRAPH_FLOATS = 2**25  # hidden units of one layer that a backward pass may keep


@dataclass(frozen=True)
class StaticRecipe(EpochRecipe):
    kind = "static"

    actor: ActorSettings
    threshold_learning_rate: float
    warm_start: bool  # start q at the untrained policy's VaR rather than at 0

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        super().check(key, problem, alpha)
        self.actor.check(f"{key}.actor")
        require_positive(key, self, "threshold_learning_rate")

    def build(self, task: Task) -> "Static":
        return Static(task, self)


class Static(Trainer):
    policy: Actor

    def __init__(self, task: Task, recipe: StaticRecipe) -> None:
        self.task, self.recipe, self.epochs = task, recipe, recipe.epochs
        self.policy = recipe.actor.build(task.problem, task.rng("actor weights"))
        self.threshold = nn.Parameter(torch.zeros((), device=task.device))  # q
        pace = recipe.threshold_learning_rate / recipe.actor.learning_rate
        self.optimizer = torch.optim.Adam(
            [{"params": list(self.policy.parameters())}, {"params": [self.threshold], "pace": pace}]
        )

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        threshold = nn.ParameterList([self.threshold])
        return {"policy": self.policy, "threshold": threshold, "optimizer": self.optimizer}

    def losses(self, paths: State) -> Tensor:
        return self.task.problem.terminal_loss(paths, self.policy.rollout(paths), self.task.pricer)

    def run_epoch(self, epoch: int) -> Metrics:
        actor = self.recipe.actor
        if epoch == 0 and self.recipe.warm_start:
            batches = self.task.problem.paths(actor.paths(self.task.alpha), self.task.rng("warm"))
            with torch.no_grad():
                self.threshold.copy_(var(torch.cat([*map(self.losses, batches)]), self.task.alpha))
        objective = self.gradient(self.task.rng("actor", epoch))
        set_learning_rate(self.optimizer, actor.learning_rate * actor.decay**epoch)
        self.optimizer.step()
        return {"actor_loss": objective, "threshold": self.threshold.detach().clone()}

    def gradient(self, rng: Rng) -> Tensor:
        """Set the gradient of q + E(loss − q)₊ / (1 − α), and return that objective.

        Only paths beyond q have a gradient, so only they are differentiated.
        """
        problem, count = self.task.problem, self.recipe.actor.paths(self.task.alpha)
        room = max(GRAPH_FLOATS // (problem.contract.days * self.recipe.actor.width), 1)
        self.optimizer.zero_grad()
        self.threshold.backward()
        objective = self.threshold.detach().clone()
        for paths in problem.paths(count, rng):
            with torch.no_grad():
                # Written so that a NaN counts as a tail loss, and so shows in the objective.
                tail = (~(self.losses(paths) <= self.threshold)).nonzero()[:, 0]
            for some in tail.split(room) if len(tail) else ():
                excess = (self.losses(paths[:, some]) - self.threshold).sum()
                excess = excess / ((1 - self.task.alpha) * count)
                excess.backward()
                objective += excess.detach()
        return objective
