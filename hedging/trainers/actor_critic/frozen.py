"""Algorithm 1's critic alone, learning the risk of a policy that does not change."""

from collections.abc import Iterator

import torch

from hedging.episode import episodes
from hedging.policies.base import Policy
from hedging.trainers.actor_critic.critic import CriticSettings, GroupedCritic
from hedging.trainers.actor_critic.policy_evaluation import PolicyEvaluation, joined
from hedging.trainers.base import Task


def critic_readings(
    task: Task, policy: Policy, settings: CriticSettings, epochs: int
) -> Iterator[float]:
    """The critic's dynamic risk at the fixed start, premium added back, after each epoch."""
    assert task.score is not None
    problem, start = task.problem, task.problem.market.initial_state(1, task.device)
    critic = GroupedCritic(problem, settings, task.rng("critic weights"))
    evaluation = PolicyEvaluation(critic, settings, task.score, task.alpha)
    premium = task.pricer(start, problem.contract.days)
    for epoch in range(epochs):
        batches = episodes(problem, settings.paths, task.rng("critic", epoch))
        sample = joined(critic.transitions(p, policy.rollout(p), task.pricer) for p in batches)
        evaluation.run_epoch(epoch, *sample, task.rng("minibatch", epoch))
        with torch.no_grad():
            reading = float(critic.start_value(start, task.pricer) + premium)
        yield reading
