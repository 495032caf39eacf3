"""Algorithm 1's critic alone, learning the risk of a policy that does not change."""

from collections.abc import Iterator

import torch

from hedging.critics.grouped import CriticSettings, GroupedCritic
from hedging.policies.base import Policy
from hedging.trainers.base import Task
from hedging.trainers.policy_evaluation import PolicyEvaluation


def critic_readings(
    task: Task, policy: Policy, settings: CriticSettings, epochs: int
) -> Iterator[float]:
    """The critic's dynamic risk at the fixed start, premium added back, after each epoch."""
    assert task.score is not None
    problem, start = task.problem, task.problem.market.start(1, task.device)
    critic = GroupedCritic(problem, settings, task.rng("critic weights"))
    evaluation = PolicyEvaluation(critic, settings, task.score, task.alpha)
    for epoch in range(epochs):
        inputs, costs = [], []
        for paths in problem.paths(settings.paths, task.rng("critic", epoch)):
            positions, values = policy.rollout(paths), critic.marks(task.pricer).along(paths)
            inputs.append(critic.path_inputs(paths, positions))
            costs.append(problem.ledger.daily_costs(paths.spot, positions, values))
        evaluation.run_epoch(
            epoch, torch.cat(inputs, -1), torch.cat(costs, -1), task.rng("minibatch", epoch)
        )
        with torch.no_grad():
            value = critic.start_value(start, task.pricer) + task.pricer(
                start, problem.contract.days
            )
        yield float(value)
