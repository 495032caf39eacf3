"""The static objective: the risk of the terminal loss, differentiated along the paths.

A CVaR takes Rockafellar and Uryasev's form, with its threshold q learned beside the policy.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from hedging.core.errors import require_between, require_choice, require_positive
from hedging.core.settings import optional
from hedging.core.tensors import Rng, blocks
from hedging.markets.base import State
from hedging.markets.paths import floats_per_state
from hedging.policies.actors import ActorSettings
from hedging.policies.base import Policy
from hedging.policies.general import GeneralActor
from hedging.problem import Problem
from hedging.risk import CVaR, RiskMeasure
from hedging.risk.cvar import cvar, var
from hedging.trainers.base import (
    EpochRecipe,
    Metrics,
    Task,
    Trainer,
    require_room,
    set_learning_rate,
)
from hedging.trainers.soap import Soap

OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "soap": Soap,
}
GRAPH_FLOATS = 2**25  # hidden units of one layer that a backward pass may keep


NEAR_THE_TAIL = 0.08  # the share of paths short of the tail that a few steps might push into it
WORST_SHARE = 0.25  # for a measure in which every path counts
TAIL_DRAWS_TO_ONE = 6  # under CVaR, for each draw among the other paths
AVERAGING_LAG = 9  # the running mean lags by about one in this many steps


def candidate_share(alpha: float) -> float:
    return min(1 + NEAR_THE_TAIL - alpha, 1.0)


DEFAULT_ACTOR = ActorSettings(
    bound=1.0, learning_rate=0.018, decay=0.997, tail_paths=600, max_paths=14000
)


@dataclass(frozen=True, kw_only=True)
class Static(EpochRecipe):
    """The least risk of the terminal loss, for any contract, instruments and risk measure."""

    kind = "static"
    objective = "static"

    name: str = "fast"
    epochs: int = 44
    monitor_every: int = 8
    actor: ActorSettings = DEFAULT_ACTOR
    threshold_learning_rate: float = 0.03
    warm_start: bool = True  # start q at the untrained policy's VaR rather than at 0
    steps: int = 12  # on each epoch's paths
    batch: int = 400  # with several steps, the paths near the tail that each one takes
    averaging: bool = optional(True, before=False)  # hedge with a running mean of the weights
    # The CVaR's kink is first rounded off over this share of the mean excess, and ever less. The
    # paths just short of the tail then have a gradient too, which makes it less noisy.
    smoothing: float = optional(0.4, before=0.0)
    optimizer: str = optional("soap", before="adam")

    @property
    def uses_many_threads(self) -> bool:
        return self.actor.network == "paper"

    def lacks(self, problem: Problem, risk: RiskMeasure) -> list[str]:
        return problem.extensions if self.actor.network == "paper" else []

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        super().check(key, problem, alpha)
        self.actor.check(f"{key}.actor")
        require_positive(key, self, "threshold_learning_rate", "steps", "batch")
        require_choice(f"{key}.optimizer", self.optimizer, OPTIMIZERS)
        require_between(f"{key}.smoothing", self.smoothing, 0, 10)
        if self.steps > 1:
            kept = 2 * max(self.actor.paths(alpha) * candidate_share(alpha), self.batch)
            require_room(
                f"{key}.actor.max_paths",
                round(kept) * problem.contract.days * floats_per_state(problem.market),
            )

    def build(self, task: Task) -> "StaticTrainer":
        return StaticTrainer(task, self)


class StaticTrainer(Trainer):
    def __init__(self, task: Task, recipe: Static) -> None:
        self.task, self.recipe, self.epochs = task, recipe, recipe.epochs
        problem, rng = task.problem, task.rng("actor weights")
        self.learner: Policy = (
            recipe.actor.build(problem, rng)
            if problem.plain
            else GeneralActor(problem, recipe.actor.width, rng)
        )
        # The problem is shared, and not copied with the weights.
        self.policy = (
            copy.deepcopy(self.learner, {id(problem): problem})
            if recipe.averaging
            else self.learner
        )
        self.threshold = nn.Parameter(torch.zeros((), device=task.device))  # q
        self.tail_only = isinstance(task.risk, CVaR)  # whether the other paths have no gradient

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        """Built on first use: PyTorch's optimizers take seconds to import."""
        optimizer = OPTIMIZERS[self.recipe.optimizer](self.learner.parameters())
        pace = self.recipe.threshold_learning_rate / self.recipe.actor.learning_rate
        optimizer.add_param_group({"params": [self.threshold], "pace": pace})
        return optimizer

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        networks = {"policy": self.policy, "learner": self.learner}
        threshold = nn.ParameterList([self.threshold])
        return {**networks, "threshold": threshold, "optimizer": self.optimizer}

    def losses(self, paths: State) -> Tensor:
        positions = self.learner.rollout(paths)
        return self.task.problem.terminal_loss(paths, positions, self.task.pricer)

    def run_epoch(self, epoch: int) -> Metrics:
        actor = self.recipe.actor
        if epoch == 0 and self.recipe.warm_start and self.tail_only:
            batches = self.task.problem.paths(actor.paths(self.task.alpha), self.task.rng("warm"))
            with torch.no_grad():
                self.threshold.copy_(var(torch.cat([*map(self.losses, batches)]), self.task.alpha))
        rng, steps, objectives = self.task.rng("actor", epoch), self.recipe.steps, []
        gradients = (
            self._replay(rng, epoch) if steps > 1 or not self.tail_only else [self.gradient(rng)]
        )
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
            mean.lerp_(latest, AVERAGING_LAG / (step + AVERAGING_LAG))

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

    def _replay(self, rng: Rng, epoch: int) -> Iterator[Tensor]:
        """Set the gradient again and again, on minibatches that favour one batch's worst paths.

        Finding tail paths costs several times as much as learning from them. A few of the other
        paths stand for all the rest, or the policy would learn to gamble on them.
        """
        count, worst, others, losses = self.recipe.actor.paths(self.task.alpha), [], [], []
        share = candidate_share(self.task.alpha) if self.tail_only else WORST_SHARE
        for paths in self.task.problem.paths(count, rng):
            with torch.no_grad():
                losses.append(self.losses(paths))
                order = losses[-1].argsort(descending=True)
            keep = math.ceil(share * len(order))
            worst.append(paths.pick(order[:keep]))
            others.append(paths.pick(order[keep:][rng.uniform(len(order) - keep).argsort()[:keep]]))
        softness = self._softness(torch.cat(losses), epoch)
        pool = State.cat(worst + others, 1)
        kept = sum(paths.shape[1] for paths in worst)
        # Each stratum: where it starts in the pool, its size there, its paths in all, its draws.
        strata = [(0, kept, kept, self.recipe.batch)]
        if kept < count:
            draws = math.ceil(self.recipe.batch / (TAIL_DRAWS_TO_ONE if self.tail_only else 1))
            strata.append((kept, pool.shape[1] - kept, count - kept, draws))
        for _ in range(self.recipe.steps):
            chosen, chances = [], []
            for start, size, total, draws in strata:
                chosen.append(start + rng.uniform(size).argsort()[:draws])
                chances.append(
                    pool.spot.new_full(chosen[-1].shape, total / count / len(chosen[-1]))
                )
            # Sorting keeps each stratum together and in its place, so the chances still line up.
            batch = pool.pick(torch.cat(chosen)), torch.cat(chances)
            yield (
                self._backward([batch], softness) if self.tail_only else self._backward_all(*batch)
            )

    def _softness(self, losses: Tensor, epoch: int) -> Tensor | None:
        if not self.recipe.smoothing:
            return None
        excess = cvar(losses, self.task.alpha) - var(losses, self.task.alpha)
        return self.recipe.smoothing * excess * (1 - 0.8 * epoch / self.epochs) + 1e-6

    def _backward(
        self, batches: Iterable[tuple[State, Tensor]], softness: Tensor | None = None
    ) -> Tensor:
        """Differentiate q + E(loss − q)₊ / (1 − α), on paths [T + 1, B] with chances [B]."""
        self.optimizer.zero_grad()
        self.threshold.backward()
        objective = self.threshold.detach().clone()
        for paths, chances in batches:
            for some in self._blocks(len(chances)):
                beyond = self.losses(paths[:, some]) - self.threshold
                beyond = (
                    beyond.relu() if softness is None else softness * softplus(beyond / softness)
                )
                excess = beyond @ chances[some]
                (excess / (1 - self.task.alpha)).backward()
                objective += excess.detach() / (1 - self.task.alpha)
        return objective

    def _backward_all(self, paths: State, chances: Tensor) -> Tensor:
        """For any measure: its gradient in the losses is its adversary's probabilities."""
        self.optimizer.zero_grad()
        parts = list(self._blocks(len(chances)))
        with torch.set_grad_enabled(len(parts) == 1):
            losses = torch.cat([self.losses(paths[:, some]) for some in parts])
        probabilities, penalty = self.task.risk.adversary(losses.detach(), chances)
        for some in parts:
            own = losses if len(parts) == 1 else self.losses(paths[:, some])
            (own @ probabilities[some]).backward()
        return losses.detach() @ probabilities - penalty

    def _blocks(self, count: int) -> Iterator[slice]:
        problem = self.task.problem
        dates = math.ceil(problem.contract.days / problem.trade_every)
        return blocks(count, GRAPH_FLOATS // (dates * self.recipe.actor.width))
