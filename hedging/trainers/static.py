"""The static benchmark: Rockafellar and Uryasev's CVaR of the terminal loss, differentiated."""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hedging.errors import require_positive
from hedging.markets.base import State
from hedging.markets.paths import floats_per_state
from hedging.policies.actors import Actor, ActorSettings
from hedging.problem import Problem
from hedging.risk.cvar import var
from hedging.tensors import Rng, blocks
from hedging.trainers.base import (
    EpochRecipe,
    Metrics,
    Task,
    Trainer,
    require_room,
    set_learning_rate,
)

GRAPH_FLOATS = 2**25  # hidden units of one layer that a backward pass may keep


def candidate_share(alpha: float) -> float:
    """The tail, and enough paths short of it to hold those that a few steps might push in."""
    return min(1.08 - alpha, 1.0)


@dataclass(frozen=True)
class StaticRecipe(EpochRecipe):
    kind = "static"

    actor: ActorSettings
    threshold_learning_rate: float
    warm_start: bool  # start q at the untrained policy's VaR rather than at 0
    steps: int  # on each epoch's paths
    batch: int  # with several steps, the paths near the tail that each one takes
    averaging: bool = False  # hedge with a running mean of the weights, which is less noisy

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        super().check(key, problem, alpha)
        self.actor.check(f"{key}.actor")
        require_positive(key, self, "threshold_learning_rate", "steps", "batch")
        if self.steps > 1:
            kept = 2 * max(self.actor.paths(alpha) * candidate_share(alpha), self.batch)
            require_room(
                f"{key}.actor.max_paths",
                round(kept) * problem.contract.days * floats_per_state(problem.market),
            )

    def build(self, task: Task) -> "Static":
        return Static(task, self)


class Static(Trainer):
    policy: Actor

    def __init__(self, task: Task, recipe: StaticRecipe) -> None:
        self.task, self.recipe, self.epochs = task, recipe, recipe.epochs
        self.learner = recipe.actor.build(task.problem, task.rng("actor weights"))
        self.policy = copy.deepcopy(self.learner) if recipe.averaging else self.learner
        self.threshold = nn.Parameter(torch.zeros((), device=task.device))  # q
        pace = recipe.threshold_learning_rate / recipe.actor.learning_rate
        self.optimizer = torch.optim.Adam(self.learner.parameters())
        self.optimizer.add_param_group({"params": [self.threshold], "pace": pace})

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        networks = {"policy": self.policy, "learner": self.learner}
        threshold = nn.ParameterList([self.threshold])
        return {**networks, "threshold": threshold, "optimizer": self.optimizer}

    def losses(self, paths: State) -> Tensor:
        positions = self.learner.rollout(paths)
        return self.task.problem.terminal_loss(paths, positions, self.task.pricer)

    def run_epoch(self, epoch: int) -> Metrics:
        actor = self.recipe.actor
        if epoch == 0 and self.recipe.warm_start:
            batches = self.task.problem.paths(actor.paths(self.task.alpha), self.task.rng("warm"))
            with torch.no_grad():
                self.threshold.copy_(var(torch.cat([*map(self.losses, batches)]), self.task.alpha))
        rng, steps, objectives = self.task.rng("actor", epoch), self.recipe.steps, []
        gradients = self._replay(rng) if steps > 1 else [self.gradient(rng)]
        for step, objective in enumerate(gradients, epoch * steps):
            set_learning_rate(self.optimizer, actor.learning_rate * actor.decay**step)
            self.optimizer.step()
            if self.recipe.averaging:
                self._average(step)
            objectives.append(objective)
        return {
            "actor_loss": torch.stack(objectives).mean(),
            "threshold": self.threshold.detach().clone(),
        }

    @torch.no_grad()
    def _average(self, step: int) -> None:
        """The mean forgets as training goes on: it always lags by about a tenth of the steps."""
        for mean, latest in zip(self.policy.parameters(), self.learner.parameters(), strict=True):
            mean.lerp_(latest, 9 / (step + 9))

    def gradient(self, rng: Rng) -> Tensor:
        """Set the gradient on a fresh batch, and return the objective.

        Only paths beyond q have a gradient, so only they are differentiated.
        """
        count = self.recipe.actor.paths(self.task.alpha)

        def tails() -> Iterator[State]:
            for paths in self.task.problem.paths(count, rng):
                with torch.no_grad():
                    # Written so that a NaN counts as a tail loss, and so shows in the objective.
                    tail = (~(self.losses(paths) <= self.threshold)).nonzero()[:, 0]
                yield paths[:, tail]

        return self._backward((p, p.spot.new_full(p.shape[1:], 1 / count)) for p in tails())

    def _replay(self, rng: Rng) -> Iterator[Tensor]:
        """Set the gradient again and again, on minibatches that favour one batch's worst paths.

        Finding tail paths costs several times as much as learning from them. A few of the other
        paths stand for all the rest, or the policy would learn to gamble on them.
        """
        count, worst, others = self.recipe.actor.paths(self.task.alpha), [], []
        for paths in self.task.problem.paths(count, rng):
            with torch.no_grad():
                order = self.losses(paths).argsort(descending=True)
            keep = math.ceil(candidate_share(self.task.alpha) * len(order))
            worst.append(paths.pick(order[:keep]))
            others.append(paths.pick(order[keep:][rng.uniform(len(order) - keep).argsort()[:keep]]))
        pool = State.cat(worst + others, 1)
        kept = sum(paths.shape[1] for paths in worst)
        # Each stratum: where it starts in the pool, its size there, its paths in all, its draws.
        strata = [(0, kept, kept, self.recipe.batch)]
        if kept < count:
            strata.append((kept, pool.shape[1] - kept, count - kept, -(-self.recipe.batch // 6)))
        for _ in range(self.recipe.steps):
            chosen, chances = [], []
            for start, size, total, draws in strata:
                chosen.append(start + rng.uniform(size).argsort()[:draws])
                chances.append(
                    pool.spot.new_full(chosen[-1].shape, total / count / len(chosen[-1]))
                )
            # Sorting keeps each stratum together and in its place, so the chances still line up.
            yield self._backward([(pool.pick(torch.cat(chosen)), torch.cat(chances))])

    def _backward(self, batches: Iterable[tuple[State, Tensor]]) -> Tensor:
        """Differentiate q + E(loss − q)₊ / (1 − α), on paths [T + 1, B] with chances [B]."""
        room = max(GRAPH_FLOATS // (self.task.problem.contract.days * self.recipe.actor.width), 1)
        self.optimizer.zero_grad()
        self.threshold.backward()
        objective = self.threshold.detach().clone()
        for paths, chances in batches:
            for some in blocks(len(chances), room):
                excess = torch.relu(self.losses(paths[:, some]) - self.threshold) @ chances[some]
                (excess / (1 - self.task.alpha)).backward()
                objective += excess.detach() / (1 - self.task.alpha)
        return objective
