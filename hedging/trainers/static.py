"""The static objective: the risk of the terminal loss, differentiated along the paths.

A CVaR takes Rockafellar and Uryasev's form, with its threshold q learned beside the policy.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from hedging.core.errors import require_between, require_choice, require_positive
from hedging.core.settings import optional
from hedging.core.soap import Soap
from hedging.core.tensors import Rng, blocks, seeded_globally
from hedging.episode import Episode, episodes
from hedging.markets.paths import floats_per_state
from hedging.policies.actors import Actor
from hedging.policies.settings import ActorSettings
from hedging.policies.stored import stored_actor
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.risk.cvar import cvar, var
from hedging.trainers.base import Metrics, Recipe, Task, Trainer, require_memory, set_learning_rate
from hedging.trainers.convergence import Convergence
from hedging.trainers.held_out import HeldOut

OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "soap": Soap,
}
GRAPH_FLOATS = 2**25  # hidden units of one layer that a backward pass may keep


NEAR_THE_TAIL = 0.08  # the share of paths short of the tail that a few steps might push into it
WORST_SHARE = 0.25  # for a measure in which every path counts
TAIL_DRAWS_TO_ONE = 6  # under CVaR, for each draw among the other paths
LAST_SMOOTHING = 0.2  # of the first epoch's
USUAL_EPOCHS, MOST_EPOCHS, RELEASE_2_EPOCHS = 20, 80, 44
HEAD_START, HEAD_START_STEPS = 1.0, 60  # a short training begins with so much more of the rate
AVERAGING_LAG = 9  # the running mean lags by about one in this many steps


def candidate_share(alpha: float) -> float:
    return min(1 + NEAR_THE_TAIL - alpha, 1.0)


DEFAULT_ACTOR = ActorSettings(
    bound=1.0, learning_rate=0.018, decay=0.997, tail_paths=600, max_paths=14000
)


@dataclass(frozen=True, kw_only=True)
class Static(Recipe):
    """The least risk of the terminal loss, for any contract, instruments and risk measure.

    Examples:
        >>> short = trainers.Static(epochs=1, steps=2)
        >>> fit("gbm", contracts.Put(days=3), trainer=short).result["objective"]
        'static'
    """

    kind = "static"
    objective = "static"

    name: str = "fast"
    epochs: int | None = None  # None: until it has converged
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
    def monitor_period(self) -> int:
        return self.monitor_every

    def paced(self) -> "Static":
        """Without a budget it learns more from each epoch's paths, in smaller, smoother steps."""
        if self.epochs is not None:
            return self
        actor = replace(self.actor, decay=self.actor.decay**1.5)
        pace = {"steps": 2 * self.steps, "batch": math.ceil(0.625 * self.batch)}
        return replace(self, actor=actor, smoothing=1.75 * self.smoothing, **pace)  # type: ignore[arg-type]

    def as_first_released(self) -> "Static":
        return (
            replace(self, epochs=RELEASE_2_EPOCHS)
            if self.epochs is None and self.objective == "static"
            else self
        )

    @property
    def uses_many_threads(self) -> bool:
        return self.actor.network == "paper"

    def lacks(self, problem: Problem, risk: RiskMeasure) -> list[str]:
        return problem.beyond_the_paper if self.actor.network == "paper" else []

    @property
    def takes_a_network(self) -> bool:
        return self.actor.network != "paper"

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        require_positive(key, self, "monitor_every", *["epochs"] * (self.epochs is not None))
        self.actor.check(f"{key}.actor")
        require_positive(key, self, "threshold_learning_rate", "steps", "batch")
        require_choice(f"{key}.optimizer", self.optimizer, OPTIMIZERS)
        require_between(f"{key}.smoothing", self.smoothing, 0, 10)
        if self.steps > 1:
            kept = 2 * max(self.actor.paths(alpha) * candidate_share(alpha), self.batch)
            require_memory(
                f"{key}.actor.max_paths",
                round(kept) * problem.contract.days * floats_per_state(problem.market),
            )

    def paths(self, alpha: float) -> int:
        return self.actor.paths(alpha)

    def build(self, task: Task) -> "StaticTrainer":
        return StaticTrainer(task, self.paced())


class StaticTrainer(Trainer):
    def __init__(self, task: Task, recipe: Static) -> None:
        self.task, self.recipe, self.epochs = task, recipe, recipe.epochs or MOST_EPOCHS
        self.convergence = None if recipe.epochs else Convergence(task, self.epochs)
        self.threshold = nn.Parameter(torch.zeros((), device=task.device))  # q
        self._start_from(recipe.actor.build(task.problem, task.network, task.rng("actor weights")))

    def _start_from(self, actor: Actor) -> None:
        self.learner = actor
        self.mean = actor.twin() if self.recipe.averaging else actor
        # Stored paths can be learned by heart, so the policy is the mean that did best on others.
        self.checks = HeldOut(self.task, actor.twin()) if self.task.problem.market.finite else None
        self.policy = self.checks.best if self.checks else self.mean

    def adopt(self, weights: Mapping[str, Tensor]) -> None:
        if actor := stored_actor(self.task.problem, weights, self.task.rng("actor weights")):
            self._start_from(actor)

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        """Built on first use: PyTorch's optimizers take seconds to import."""
        optimizer = OPTIMIZERS[self.recipe.optimizer](self.learner.parameters())
        pace = self.recipe.threshold_learning_rate / self.recipe.actor.learning_rate
        optimizer.add_param_group({"params": [self.threshold], "pace": pace})
        return optimizer

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        networks: dict[str, nn.Module] = {"policy": self.policy, "learner": self.learner}
        networks |= {"mean": self.mean, "checks": self.checks} if self.checks else {}
        networks |= {"convergence": self.convergence} if self.convergence else {}
        threshold = nn.ParameterList([self.threshold])
        return {**networks, "threshold": threshold, "optimizer": self.optimizer}

    def losses(self, episode: Episode) -> Tensor:
        return episode.loss(self.learner.rollout(episode), self.task.pricer)

    def _scored(self, rng: Rng, roughly: bool = False) -> Iterator[tuple[Episode, Tensor]]:
        """An epoch's fresh paths, ready to be cut, with their losses [B]."""
        rollout = self.learner.rough_rollout if roughly else self.learner.rollout
        for episode in episodes(self.task.problem, self.recipe.actor.paths(self.task.alpha), rng):
            with torch.no_grad():
                losses = episode.loss(rollout(episode), self.task.pricer)
            yield episode.lean(), losses

    def run_epoch(self, epoch: int) -> Metrics:
        with seeded_globally(self.task.rng("network", epoch)), self.learner.learning():
            metrics = self._learn(epoch)
        metrics |= self.convergence(self.mean, epoch) if self.convergence else {}
        return metrics | (self.checks(self.mean) if self.checks else {})

    @property
    def converged(self) -> bool:
        return self.convergence is not None and bool(self.convergence.done)

    def share_done(self, epochs: int) -> float:
        return (
            epochs / self.epochs
            if self.convergence is None
            else epochs / max(USUAL_EPOCHS, epochs + 2)
        )

    def _smoothing(self, epoch: int) -> float:
        done = min(epoch / (self.recipe.epochs or min(USUAL_EPOCHS, self.epochs)), 1)
        return self.recipe.smoothing * (1 - (1 - LAST_SMOOTHING) * done)

    def _learn(self, epoch: int) -> Metrics:
        tail_only = self.task.risk.tail_only
        if epoch == 0 and self.recipe.warm_start and tail_only:
            losses = torch.cat([x for _, x in self._scored(self.task.rng("warm"))])
            self.threshold.data.copy_(var(losses, self.task.alpha))
        rng, steps, objectives = self.task.rng("actor", epoch), self.recipe.steps, []
        gradients = self._replay(rng, epoch) if steps > 1 or not tail_only else [self.gradient(rng)]
        for step, objective in enumerate(gradients, epoch * steps):
            self._step(step)
            objectives.append(objective)
        return {
            "actor_loss": torch.stack(objectives).mean(),
            "threshold": self.threshold.detach().clone(),
        }

    def _step(self, step: int) -> None:
        actor = self.recipe.actor
        rate = actor.learning_rate * actor.decay**step
        if self.recipe.epochs is None:
            rate *= 1 + HEAD_START * math.exp(-step / HEAD_START_STEPS)
        set_learning_rate(self.optimizer, rate)
        self.optimizer.step()
        if self.recipe.averaging:
            self._average(step)

    @torch.no_grad()
    def _average(self, step: int) -> None:
        """The mean forgets as training goes on: it always lags by about a tenth of the steps."""
        for mean, latest in zip(self.mean.parameters(), self.learner.parameters(), strict=True):
            mean.lerp_(latest, AVERAGING_LAG / (step + AVERAGING_LAG))
        for own, current in zip(self.mean.buffers(), self.learner.buffers(), strict=True):
            own.copy_(current)

    def gradient(self, rng: Rng) -> Tensor:
        """Set the gradient on a fresh batch, and return the objective.

        Only paths beyond q have a gradient, so only they are differentiated.
        """
        count = self.task.problem.market.available(self.recipe.actor.paths(self.task.alpha))
        # Written so that a NaN counts as a tail loss, and so shows in the objective.
        tails = (e.pick((~(x <= self.threshold)).nonzero()[:, 0]) for e, x in self._scored(rng))
        return self._backward((e, e.payoff.new_full((e.count,), 1 / count)) for e in tails)

    def _replay(self, rng: Rng, epoch: int) -> Iterator[Tensor]:
        """Set the gradient again and again, on minibatches that favour one batch's worst paths.

        Finding tail paths costs several times as much as learning from them. A few of the other
        paths stand for all the rest, or the policy would learn to gamble on them. So a rough
        ranking will do: it adds noise, and no bias.
        """
        worst, others, losses = [], [], []
        share = candidate_share(self.task.alpha) if self.task.risk.tail_only else WORST_SHARE
        for episode, found in self._scored(rng, roughly=True):
            losses.append(found)
            order, keep = found.argsort(descending=True), math.ceil(share * len(found))
            worst.append(episode.pick(order[:keep]))
            others.append(
                episode.pick(order[keep:][rng.uniform(len(order) - keep).argsort()[:keep]])
            )
        softness, count = self._softness(torch.cat(losses), epoch), sum(map(len, losses))
        kept = sum(episode.count for episode in worst)
        # Each stratum: its paths at hand, how many they stand for, and the draws from them.
        strata = [(Episode.cat(worst), kept, self.recipe.batch)]
        if kept < count:
            ratio = TAIL_DRAWS_TO_ONE if self.task.risk.tail_only else 1
            strata.append((Episode.cat(others), count - kept, math.ceil(self.recipe.batch / ratio)))
        for step in range(self.recipe.steps):
            chosen, chances = [], []
            for pool, total, draws in strata:
                # Paths lie in the order of their draw, so neighbours are a random sample too, and
                # far cheaper to copy.
                draws = min(draws, pool.count)
                start = step * draws % pool.count
                chosen.append(pool.pick(slice(start, start + draws)))
                chosen.append(pool.pick(slice(0, draws - chosen[-1].count)))
                chances.append(pool.payoff.new_full((draws,), total / count / draws))
            batch = Episode.cat(chosen), torch.cat(chances)
            yield (
                self._backward([batch], softness)
                if self.task.risk.tail_only
                else self._backward_all(*batch)
            )

    def _softness(self, losses: Tensor, epoch: int) -> Tensor | None:
        if not self.recipe.smoothing:
            return None
        excess = cvar(losses, self.task.alpha) - var(losses, self.task.alpha)
        return self._smoothing(epoch) * excess + 1e-6

    def _backward(
        self, batches: Iterable[tuple[Episode, Tensor]], softness: Tensor | None = None
    ) -> Tensor:
        """Differentiate q + E(loss − q)₊ / (1 − α), on episodes with chances [B]."""
        self.optimizer.zero_grad()
        self.threshold.backward()
        objective = self.threshold.detach().clone()
        for episode, chances in batches:
            for some in self._blocks(len(chances)):
                beyond = self.losses(episode.pick(some)) - self.threshold
                beyond = (
                    beyond.relu() if softness is None else softness * softplus(beyond / softness)
                )
                excess = beyond @ chances[some]
                (excess / (1 - self.task.alpha)).backward()
                objective += excess.detach() / (1 - self.task.alpha)
        return objective

    def _backward_all(self, episode: Episode, chances: Tensor) -> Tensor:
        """For any measure: its gradient in the losses is its adversary's probabilities."""
        self.optimizer.zero_grad()
        parts = list(self._blocks(len(chances)))
        with torch.set_grad_enabled(len(parts) == 1):
            losses = torch.cat([self.losses(episode.pick(some)) for some in parts])
        probabilities, penalty = self.task.risk.adversary(losses.detach(), chances)
        for some in parts:
            own = losses if len(parts) == 1 else self.losses(episode.pick(some))
            (own @ probabilities[some]).backward()
        return losses.detach() @ probabilities - penalty

    def _blocks(self, count: int) -> Iterator[slice]:
        problem = self.task.problem
        dates = math.ceil(problem.contract.days / problem.trade_every)
        return blocks(count, GRAPH_FLOATS // (dates * self.recipe.actor.width))
