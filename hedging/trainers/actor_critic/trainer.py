"""Algorithm 1: an on-policy actor-critic for the nested CVaR."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from hedging.core.errors import require, require_between, require_choice, require_positive
from hedging.core.tensors import Rng, blocks
from hedging.episode import episodes
from hedging.ledger import held_before
from hedging.markets.base import State
from hedging.markets.paths import block_size, countdown
from hedging.policies.actors import Actor, Exploring
from hedging.policies.settings import ActorSettings
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.trainers.actor_critic.critic import CriticSettings, GroupedCritic
from hedging.trainers.actor_critic.policy_evaluation import PolicyEvaluation, joined
from hedging.trainers.base import (
    EpochRecipe,
    Metrics,
    Task,
    Trainer,
    require_memory,
    set_learning_rate,
)


@dataclass(frozen=True, kw_only=True)
class ActorCritic(EpochRecipe):
    """The paper's Algorithm 1. The defaults are the preset `quick`'s.

    Examples:
        >>> fit("gbm", contracts.Put(days=2), objective="dynamic").spec.trainer.kind
        'actor_critic'
    """

    kind = "actor_critic"

    name: str = "quick"
    epochs: int = 40
    monitor_every: int = 5
    actor: ActorSettings = field(default_factory=ActorSettings)
    critic: CriticSettings = field(default_factory=CriticSettings)
    actor_steps: int = 1  # E₂
    gradient: str = "pathwise"
    noise: float = 0.0  # σ

    @property
    def uses_many_threads(self) -> bool:
        return self.actor.network == "paper"

    def lacks(self, problem: Problem, risk: RiskMeasure) -> list[str]:
        only_cvar = [] if risk.tail_only else [f"risk={risk.kind}, as it knows CVaR alone"]
        return [*problem.beyond_the_paper, *only_cvar]

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        super().check(key, problem, alpha)
        self.actor.check(f"{key}.actor")
        self.critic.check(f"{key}.critic")
        require_positive(key, self, "actor_steps")
        require_between(f"{key}.noise", self.noise, 0, 1)
        require_choice(f"{key}.gradient", self.gradient, ("likelihood_ratio", "pathwise"))
        explores = self.noise > 0 or self.gradient == "pathwise"
        require(explores, f"{key}.noise", "must be positive for the likelihood ratio", self.noise)
        states = self.critic.paths * problem.contract.days
        require_memory(f"{key}.critic.paths", states * (self.critic.features(problem) + 1))

    def build(self, task: Task) -> "ActorCriticTrainer":
        return ActorCriticTrainer(task, self)


@dataclass(frozen=True)
class Plays:
    paths: State  # [T + 1, B]
    noise: Tensor  # [N, T, B], standard normal
    positions: Tensor  # [N, T, B]
    costs: Tensor  # [T, B]
    inputs: Tensor  # [F, T, B], the critic's


class ActorCriticTrainer(Trainer):
    policy: Actor
    critic: GroupedCritic

    def __init__(self, task: Task, recipe: ActorCritic) -> None:
        self.task, self.recipe, self.epochs = task, recipe, recipe.epochs
        self.policy = recipe.actor.build(task.problem, task.network, task.rng("actor weights"))
        self.critic = GroupedCritic(task.problem, recipe.critic, task.rng("critic weights"))

    # Both are built on first use: PyTorch's optimizers take seconds to import.
    @cached_property
    def evaluation(self) -> PolicyEvaluation:
        assert self.task.score is not None
        return PolicyEvaluation(self.critic, self.recipe.critic, self.task.score, self.task.alpha)

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.policy.parameters())

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {"policy": self.policy, "optimizer": self.optimizer, **self.evaluation.parts()}

    def run_epoch(self, epoch: int) -> Metrics:
        task, recipe = self.task, self.recipe
        metrics = self.evaluation.run_epoch(
            epoch, *self.critic_batch(task.rng("critic", epoch)), task.rng("minibatch", epoch)
        )
        losses = []
        for step in range(epoch * recipe.actor_steps, (epoch + 1) * recipe.actor_steps):
            losses.append(self.actor_gradient(task.rng("actor", step)))
            set_learning_rate(self.optimizer, recipe.actor.learning_rate * recipe.actor.decay**step)
            self.optimizer.step()
        return {**metrics, "actor_loss": torch.stack(losses).mean()}

    @torch.no_grad()
    def play(self, count: int, rng: Rng) -> Iterator[Plays]:
        problem, sigma = self.task.problem, self.recipe.noise
        for episode in episodes(problem, count, rng):
            paths, shape = episode.states, episode.states.spot[:, 1:].shape
            noise = rng.normal(*shape) if sigma else paths.spot.new_zeros(()).expand(shape)
            positions = Exploring(self.policy, sigma * noise).rollout(episode)
            inputs, costs = self.critic.transitions(episode, positions, self.task.pricer)
            yield Plays(paths, noise, positions, costs, inputs)

    def critic_batch(self, rng: Rng) -> tuple[Tensor, Tensor]:
        return joined((e.inputs, e.costs) for e in self.play(self.recipe.critic.paths, rng))

    def actor_gradient(self, rng: Rng) -> Tensor:
        """Set the gradient of E(cost + next value − VaR)₊ / (1 − α), and return that mean.

        Only transitions beyond the VaR have a gradient, so only they are differentiated.
        """
        count = self.recipe.actor.paths(self.task.alpha)
        scale = 1 / ((1 - self.task.alpha) * self.task.problem.contract.days * count)
        backward = self._pathwise if self.recipe.gradient == "pathwise" else self._likelihood_ratio
        self.optimizer.zero_grad()
        total = torch.zeros((), device=rng.device)
        for plays in self.play(count, rng):
            with torch.no_grad():
                value_at_risk, value = self.critic(plays.inputs)
                excess = plays.costs - value_at_risk
                excess[:-1] += value[1:]
            backward(plays, excess.relu_(), scale)
            total += scale * excess.sum()
        return total

    def _likelihood_ratio(self, plays: Plays, excess: Tensor, scale: float) -> None:
        held, days = held_before(plays.positions), countdown(len(excess), excess.device)
        size = block_size(self.task.problem.market, excess.device) // 8
        for tail in excess.nonzero().split(size):
            t, b = tail.unbind(1)
            mean = self.policy.mean(self.policy.plan(plays.paths[t, b], days[t, 0]), held[:, t, b])
            # For a Gaussian, ∇ log π = noise / σ · ∇ mean.
            mean.backward(plays.noise[:, t, b] * excess[t, b] * (scale / self.recipe.noise))

    def _pathwise(self, plays: Plays, excess: Tensor, scale: float) -> None:
        ledger, policy, paths = self.task.problem.ledger, self.policy, plays.paths
        days = countdown(len(excess), excess.device)
        t = torch.arange(len(excess), device=excess.device)[:, None]
        # Every date takes as many of its worst paths as the fullest tail has, to keep the shapes.
        worst = excess.topk(max(int(excess.count_nonzero(1).max()), 1), 1, sorted=False).indices
        size = 4 * block_size(self.task.problem.market, excess.device) // len(excess)
        before = held_before(plays.positions)
        for part in blocks(worst.shape[1], size):
            b = worst[:, part]
            today, tomorrow, held = paths[t, b], paths[t + 1, b], before[:, t, b]
            mean = policy.mean(policy.plan(today, days), held)
            shares = policy.squash(mean + self.recipe.noise * plays.noise[:, t, b])
            # Row t + 1 of the critic's input is where date t's transitions lead.
            inputs = self.critic.inputs(tomorrow, shares, (days - 1).clamp(min=1)).roll(1, 1)
            liquidation = ledger.fee(tomorrow.spot[:, -1:], shares[:, -1:])
            to_come = torch.cat([self.critic(inputs)[1][1:], liquidation])
            move = self.task.problem.share_move(today.spot, tomorrow.spot)
            outcome = ledger.day_loss(today.spot, move, held, shares) + to_come
            outcome.backward(scale * excess[t, b].sign(), inputs=list(policy.parameters()))
