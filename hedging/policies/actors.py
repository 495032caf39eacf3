"""Trainable policies."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from hedging.core.errors import require_between, require_choice, require_positive
from hedging.core.limits import MAX_PATHS, MAX_WIDTH
from hedging.core.networks import Mlp
from hedging.core.settings import Settings
from hedging.core.tensors import Rng, column, soft_clip
from hedging.markets.base import State
from hedging.markets.paths import countdown
from hedging.policies.base import Policy, day_by_day
from hedging.pricing.analytic import Days, Lognormal
from hedging.pricing.features import raw_features, raw_size, timed_features, timed_size
from hedging.problem import Problem

LEAK = 0.05
TAPER = 0.1  # the guided actor's correction halves each time d₁² grows by the inverse of this
OUTPUT_SCALE = 0.3  # the network's outputs are of order one, and corrections smaller
LAG_BIAS, INERTIA_BIAS = 2, 1  # it starts with a small lag


class Actor(Policy):
    """A policy that holds squash(mean), or squash(mean + noise) while it explores."""

    @abstractmethod
    def mean(self, plan: Tensor, position: Tensor) -> Tensor: ...

    def squash(self, raw: Tensor) -> Tensor:
        return raw

    def trade(self, plan: Tensor, position: Tensor) -> Tensor:
        return self.squash(self.mean(plan, position))

    def explore(self, paths: State, noise: Tensor) -> Tensor:
        """The positions [N, T, B] along paths, under noise of the same shape."""

        def trade(plan: Tensor, position: Tensor, kick: Tensor) -> Tensor:
            return self.squash(self.mean(plan, position) + kick)

        plans = self.plans(paths, countdown(noise.shape[1], noise.device))
        return day_by_day(trade, paths, plans, noise)


class PaperActor(Actor):
    """bound · tanh of a network on the raw state and the position held."""

    def __init__(self, problem: Problem, settings: "ActorSettings", rng: Rng) -> None:
        super().__init__(problem)
        size = problem.market.size
        sizes = [raw_size(problem.market) + size, settings.width, settings.width, size]
        self.network = Mlp(sizes, partial(leaky_relu, negative_slope=LEAK), rng)
        self.bound, self.power = settings.bound, settings.variance_power

    def plan(self, state: State, days_left: Days) -> Tensor:
        return raw_features(
            self.problem.market, self.problem.european, state, days_left, self.power
        )

    def mean(self, plan: Tensor, position: Tensor) -> Tensor:
        return self.network(torch.cat([plan, position]))

    def squash(self, raw: Tensor) -> Tensor:
        return self.bound * torch.tanh(raw)


class GuidedActor(Actor):
    """Aims at the delta hedge plus a bounded correction, and lags behind it to save on costs.

    The correction and the lag taper off far from the strike. An adversary can drive the spot up for
    months, and there the smallest error in shares is a large one in money.
    """

    def __init__(self, problem: Problem, settings: "ActorSettings", rng: Rng) -> None:
        super().__init__(problem)
        sizes = [
            timed_size(problem.market),
            settings.width,
            settings.width,
            problem.market.size + 2,
        ]
        self.network = Mlp(sizes, torch.relu_, rng)
        self.bound, self.stress = settings.bound, settings.stress
        # An asset may hedge for the others, so a light one gets the room of an average one.
        self.room = sum(problem.covered_position) / problem.market.size

    def inputs(self, state: State, days_left: Days) -> Tensor:
        """All that needs no weights [2 + F, ...]: the taper, the delta and the network's inputs."""
        problem = self.problem
        lognormal = Lognormal(problem.market, problem.european, state, days_left, self.stress)
        taper = torch.exp2(lognormal.black.d1.square().clamp(max=400) * -TAPER)
        return torch.cat([taper[None], lognormal.black.delta[None], timed_features(lognormal)])

    def plan(self, state: State, days_left: Days) -> Tensor:
        """The target and the largest lag, [N, ...] each, then the share of the gap left open."""
        inputs = self.inputs(state, days_left)
        taper, delta, dividends = inputs[0], inputs[1], self.problem.market.dividends
        correction, lag, inertia = self.network(inputs[2:]).split([len(state.spot), 1, 1])
        covered = column(self.problem.covered_position, state.spot)
        if dividends:
            covered = covered * torch.exp(-column(dividends, state.spot) * days_left)
        correction = taper * self.room * soft_clip(OUTPUT_SCALE * correction, self.bound)
        target = torch.addcmul(correction, covered, delta)
        lag = taper * torch.sigmoid(lag - LAG_BIAS) * covered * (self.problem.transaction_cost > 0)
        return torch.cat([target, lag, torch.sigmoid(inertia - INERTIA_BIAS)])

    def mean(self, plan: Tensor, position: Tensor) -> Tensor:
        target, lag, inertia = plan.split(len(position))
        return target + (inertia * (position - target)).clamp(-lag, lag)


ACTORS: dict[str, type[PaperActor | GuidedActor]] = {"paper": PaperActor, "guided": GuidedActor}


@dataclass(frozen=True, kw_only=True)
class ActorSettings(Settings):
    """The defaults are those of `quick`'s dynamic actor."""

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
        require_choice(f"{key}.network", self.network, ACTORS)
        require_between(f"{key}.width", self.width, 1, MAX_WIDTH)
        require_between(f"{key}.decay", self.decay, 0, 1)
        require_between(f"{key}.max_paths", self.max_paths, 1, MAX_PATHS)
        require_positive(
            key, self, "bound", "variance_power", "stress", "learning_rate", "tail_paths"
        )

    def paths(self, alpha: float) -> int:
        return min(round(self.tail_paths / (1 - alpha)), self.max_paths)

    def build(self, problem: Problem, rng: Rng) -> Actor:
        return ACTORS[self.network](problem, self, rng)
