"""What a training algorithm offers to the loop that runs, logs and checkpoints it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from hedging.core.errors import InputError, require, require_positive
from hedging.core.limits import MAX_BATCH_BYTES
from hedging.core.settings import Settings
from hedging.core.tensors import Rng
from hedging.critics.base import Critic
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.policies.networks import Network, Perceptron
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.risk import CVaR, RiskMeasure, Score

Metrics = dict[str, Tensor]
SAMPLE_STATES = 2048
SHORTEST_REVIEW = "review_every=2 or longer (21 is a month)"


@dataclass(frozen=True)
class Task:
    """Everything that a trainer is given besides its own settings."""

    problem: Problem
    pricer: Pricer
    alpha: float
    score: Score | None  # a static run has none
    seed: int
    device: torch.device
    measure: RiskMeasure = field(default_factory=CVaR)
    network: Network = field(default_factory=Perceptron)
    review_every: int = 1

    @cached_property
    def risk(self) -> RiskMeasure:
        return self.measure.at_level(self.alpha)

    def rng(self, phase: str, *counters: int) -> Rng:
        """It leaves out the score and α, so that runs which differ in them see the same paths."""
        return Rng(self.seed, phase, *counters, device=self.device)


class Trainer(ABC):
    """An epoch depends on the trainer's state and its own number alone, so a resume is exact."""

    epochs: int
    policy: Policy
    critic: Critic | None = None

    @abstractmethod
    def run_epoch(self, epoch: int) -> Metrics: ...

    @abstractmethod
    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        """All that changes during training."""

    @property
    def converged(self) -> bool:
        """Whether it needs none of the epochs that are left."""
        return False

    def share_done(self, epochs: int) -> float:
        return epochs / self.epochs

    def audit(self) -> None:
        """After the last epoch: raise `Diverged` if the result cannot be believed."""
        return None

    def speculative_gain(self) -> float:
        """What its objective earns with nothing sold, in today's money."""
        return 0.0

    def adopt(self, weights: Mapping[str, Tensor]) -> None:
        """Make ready for a policy's stored weights, which an earlier release may have shaped."""
        return None

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self.parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.adopt(state.get("policy", {}))
        for name, part in self.parts().items():
            part.load_state_dict(state[name])


@dataclass(frozen=True, kw_only=True)
class Recipe(Settings):
    """A trainer's settings.

    Examples:
        >>> isinstance(run.spec.trainer, trainers.Recipe)
        True
    """

    objective: ClassVar[str] = "dynamic"

    name: str  # of the preset

    def lacks(self, problem: Problem, risk: RiskMeasure) -> list[str]:
        """In words, what about the run this trainer cannot handle."""
        return problem.beyond_the_paper

    @property
    def takes_a_network(self) -> bool:
        """Whether its policy is built around the task's `network`."""
        return False

    def require_support(self, problem: Problem, risk: RiskMeasure, network: Network) -> None:
        lacking, cure = self.lacks(problem, risk), "objective=static would work"
        if self.objective == "dynamic" and not risk.monetary:
            lacking = [f"risk={risk.kind}, which cannot be nested"]
        elif network != Perceptron() and not self.takes_a_network:
            lacking, cure = [*lacking, f"network={network.kind}"], f"{SHORTEST_REVIEW} or {cure}"
        elif problem.beyond_the_paper:
            cure = f"{SHORTEST_REVIEW} or {cure}"
        else:
            able = "fitted" if risk.elicitable or risk.scored_with_var else "induction"
            cure = f"trainer={able} or {cure}"
        if lacking:
            if self.objective == "static" or lacking == ["review_every"]:
                cure = "trainer=fitted would work"
            raise InputError(f"trainer={self.name} cannot handle {' or '.join(lacking)}; {cure}")

    @property
    def uses_many_threads(self) -> bool:
        """Whether its tensors are wide enough to gain from more than one core."""
        return False

    @abstractmethod
    def check(self, key: str, problem: Problem, alpha: float) -> None:
        """Refuse bad or oversized settings. `key` is their place in the config."""

    @abstractmethod
    def build(self, task: Task) -> Trainer: ...

    def training_states(
        self, problem: Problem, risk: RiskMeasure, days_left: int, rng: Rng
    ) -> State:
        """A sample [B] of the states that training meets with `days_left` to go."""
        date = problem.contract.days - days_left
        return State.cat([paths[date] for paths in problem.paths(SAMPLE_STATES, rng)])

    def as_first_released(self) -> "Recipe":
        """What the same keys once meant. A run that was stored under those is still reused."""
        return self

    @property
    def monitor_period(self) -> int:
        """Epochs between tests of the policy, or 0 if it is of no use before the last."""
        return 0


@dataclass(frozen=True, kw_only=True)
class EpochRecipe(Recipe):
    epochs: int
    monitor_every: int

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        require_positive(key, self, "epochs", "monitor_every")

    @property
    def monitor_period(self) -> int:
        return self.monitor_every


def require_memory(key: str, floats: int) -> None:
    rule = f"must need at most {MAX_BATCH_BYTES // 2**30} GB for this market and contract"
    require(4 * floats <= MAX_BATCH_BYTES, key, rule, f"{4 * floats / 2**30:.1f} GB")


def set_learning_rate(optimizer: torch.optim.Optimizer, rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = rate * group.get("pace", 1.0)
