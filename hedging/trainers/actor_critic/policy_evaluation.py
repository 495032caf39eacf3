"""The critic's half of Algorithm 1: fit the groups from expiry back to today."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from hedging.core.tensors import Rng, column
from hedging.risk.scores import Log, Score
from hedging.trainers.actor_critic.critic import CriticSettings, GroupedCritic
from hedging.trainers.actor_critic.date_networks import DateNetworks
from hedging.trainers.base import Metrics, set_learning_rate


def joined(batches: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Batches of inputs [F, T, b] and costs [T, b] as one."""
    inputs, costs = zip(*batches, strict=True)
    return torch.cat(inputs, -1), torch.cat(costs, -1)


class PolicyEvaluation:
    def __init__(
        self, critic: GroupedCritic, settings: CriticSettings, score: Score, alpha: float
    ) -> None:
        self.critic, self.settings, self.score, self.alpha = critic, settings, score, alpha
        self.targets = [copy.deepcopy(group).requires_grad_(False) for group in critic.groups]
        fused = critic.shifts.device.type in ("cpu", "cuda")
        self.optimizers = [
            torch.optim.SGD(group.parameters(), momentum=0.9, nesterov=True, fused=fused)
            for group in critic.groups
        ]
        self.paces = (1.0, settings.excess_pace)
        if settings.match_scores:
            # G′ scales the VaR's gradient, and G″ the excess's.
            zero, log = torch.zeros(()), Log(offset=score.offset)
            self.paces = (
                float(log.slope(zero) / score.slope(zero)),
                float(log.curvature(zero) / score.curvature(zero)) * settings.excess_pace,
            )

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        optimizers = {f"critic_optimizer_{g}": part for g, part in enumerate(self.optimizers)}
        return {"critic": self.critic, "targets": nn.ModuleList(self.targets), **optimizers}

    def run_epoch(self, epoch: int, inputs: Tensor, costs: Tensor, rng: Rng) -> Metrics:
        """Train on inputs [F, T, B] and daily costs [T, B]."""
        critic, following = self.critic, torch.zeros_like(costs[0])
        loss, outside = torch.zeros_like(costs[0, :2])
        for g, span in reversed(list(enumerate(critic.spans))):
            # With each path's features side by side, a minibatch is cheap to gather.
            own = inputs[:, span].permute(1, 2, 0).contiguous().permute(2, 0, 1)
            # The shift keeps outcomes where the score is still well curved.
            last = costs[span][-1] + following
            critic.shifts[g] = -last.min()
            known = torch.cat([costs[span][:-1], (last + critic.shifts[g])[None]])
            outcome = self._fit_group(g, epoch, own, known, rng)
            with torch.no_grad():
                value_at_risk, excess = critic.groups[g](own)
                value = value_at_risk + excess
                loss = loss + self.score(value_at_risk, value, outcome, self.alpha).sum()
                outside = outside + self.score.outside(value).sum()
                following = value[0] - critic.shifts[g]
        return {"critic_loss": loss / costs.numel(), "outside_domain": outside / costs.numel()}

    def _fit_group(self, g: int, epoch: int, inputs: Tensor, known: Tensor, rng: Rng) -> Tensor:
        settings, optimizer = self.settings, self.optimizers[g]
        group, target = self.critic.groups[g], self.targets[g]
        taken = 0 if epoch == 0 else settings.first_steps + (epoch - 1) * settings.steps
        outcome = self._outcomes(target, inputs, known)
        if settings.centre:
            outcome[:-1] += group.centre(inputs, outcome, self.alpha)[1:]
        for step in range(1, 1 + (settings.steps if epoch else settings.first_steps)):
            index = rng.integers(known.shape[1], settings.batch)
            gradients = group.gradient(inputs, outcome, index, self.score, self.alpha)
            for parameter, gradient in zip(group.parameters(), gradients, strict=True):
                parameter.grad = gradient
                if self.paces != (1.0, 1.0):
                    gradient.unflatten(-1, (2, -1)).mul_(column(self.paces, outcome))
            rate = settings.learning_rate * settings.decay ** (taken + step - 1)
            set_learning_rate(optimizer, rate)
            optimizer.step()
            if step % settings.target_period == 0:
                target.load_state_dict(group.state_dict())
                outcome = self._outcomes(target, inputs, known)
        if settings.final_target_update:
            target.load_state_dict(group.state_dict())
        return outcome

    @staticmethod
    @torch.no_grad()
    def _outcomes(target: DateNetworks, inputs: Tensor, known: Tensor) -> Tensor:
        """Cost + the target's next value [d, B]. `known` is complete on the group's last date."""
        outcome = known.clone()
        if len(known) > 1:
            outcome[:-1] += target(inputs[:, 1:], slice(1, None)).sum(0)
        return outcome
