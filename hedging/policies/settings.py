"""Which actor a trainer builds, and how it steps."""

from dataclasses import dataclass

from hedging.core.errors import require_between, require_choice, require_positive
from hedging.core.limits import MAX_PATHS, MAX_WIDTH
from hedging.core.settings import Settings
from hedging.core.tensors import Rng
from hedging.policies.actors import Actor, PaperActor
from hedging.policies.guided import GuidedActor
from hedging.policies.networks import Network
from hedging.problem import Problem


@dataclass(frozen=True, kw_only=True)
class ActorSettings(Settings):
    """The defaults are those of `quick`'s dynamic actor.

    Examples:
        >>> trainers.ActorSettings(tail_paths=50).paths(alpha=0.95)
        1000
    """

    network: str = "guided"
    width: int = 32
    bound: float = 0.04
    variance_power: float = 1.0  # the paper's actor sees (h / h̄) to this power
    stress: float = 1.25  # the guided actor's delta takes every shock to have this variance
    learning_rate: float = 0.004
    decay: float = 0.96  # of the learning rate, at each step
    tail_paths: int = 100  # B₂: a step draws B₂ / (1 − α) paths,
    max_paths: int = 4096  # but no more than this

    def check(self, key: str) -> None:
        require_choice(f"{key}.network", self.network, ("paper", "guided"))
        require_between(f"{key}.width", self.width, 1, MAX_WIDTH)
        require_between(f"{key}.decay", self.decay, 0, 1)
        require_between(f"{key}.max_paths", self.max_paths, 1, MAX_PATHS)
        require_positive(
            key, self, "bound", "variance_power", "stress", "learning_rate", "tail_paths"
        )

    def paths(self, alpha: float) -> int:
        return min(round(self.tail_paths / (1 - alpha)), self.max_paths)

    def build(self, problem: Problem, network: Network, rng: Rng) -> Actor:
        if self.network == "paper":
            return PaperActor(problem, self.width, self.bound, self.variance_power, rng)
        return GuidedActor(problem, network, self.width, self.bound, self.stress, rng)
