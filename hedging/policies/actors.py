"""Trainable policies, and the paper's."""

import uuid
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from hedging.core import onednn
from hedging.core.kernels.fused import kernel_of, repays
from hedging.core.limits import MAX_DAYS
from hedging.core.networks import Mlp
from hedging.core.tensors import Days, Rng, blocks
from hedging.episode import Episode
from hedging.markets.base import State
from hedging.markets.paths import block_size
from hedging.policies.base import Pnl, Policy, unknown_pnl
from hedging.pricing.features import raw_features, raw_size
from hedging.problem import Problem

LEAK = 0.05


class Actor(Policy):
    """A network's policy. It holds squash(mean), or squash(mean + noise) while it explores."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.lineage = uuid.uuid4()  # its twins have the same, and share an episode's inputs

    @abstractmethod
    def inputs(self, state: State, days_left: Days) -> Tensor:
        """All that needs no weights: [F, ...]."""

    def from_inputs(self, inputs: Tensor, days_left: Days) -> Tensor:
        """The plan [K, ...]."""
        return inputs

    @abstractmethod
    def mean(self, plan: Tensor, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor: ...

    def squash(self, raw: Tensor) -> Tensor:
        return raw

    def twin(self) -> Self:
        """A copy with weights of its own, on the same problem."""
        return self.on(self.problem)

    @contextmanager
    def learning(self) -> Iterator[None]:
        """Dropout and the like, in a user's network, act only in here."""
        self.train()
        try:
            yield
        finally:
            self.eval()

    def seen(self, episode: Episode) -> State:
        """The states [trading dates, B] from which its inputs are made."""
        return episode.states[episode.trading_dates]

    def plan(self, state: State, days_left: Days) -> Tensor:
        return self.from_inputs(self.inputs(state, days_left), days_left)

    def plans(self, episode: Episode) -> Sequence[Tensor]:
        return [plan for some in self.plans_by_block(episode) for plan in some.unbind(1)]

    def plans_by_block(self, episode: Episode) -> list[Tensor]:
        """[K, some trading dates, B] each."""
        clock = episode.clock[episode.trading_dates]
        if not len(clock):
            return []
        inputs = self.inputs_along(episode)
        spans = self._periods(episode) if self.remembers else self._blocks(episode)
        return [self.from_inputs(inputs[:, t], clock[t]) for t in spans]

    def inputs_along(self, episode: Episode) -> Tensor:
        """[F, trading dates, B]."""

        def along() -> Tensor:
            states, clock = self.seen(episode), episode.clock[episode.trading_dates]
            names, given = tuple(states.named), [clock[None], *states.tensors]

            def inputs(days: Tensor, *tensors: Tensor) -> list[Tensor]:
                return [self.inputs(State(**dict(zip(names, tensors, strict=True))), days[0])]

            if self._repays(episode):
                variant = names, self.constants
                if kernel := kernel_of(self.problem, inputs, given, variant=variant):
                    return kernel(given, *states.shape)[0]
            return torch.cat([self.inputs(states[t], clock[t]) for t in self._blocks(episode)], 1)

        return episode.once((self.lineage, id(self.problem)), along)

    def rough_rollout(self, episode: Episode) -> Tensor:
        """Positions that are good enough to tell the bad paths from the rest."""
        return self.rollout(episode)

    def _repays(self, episode: Episode) -> bool:
        return episode.payoff.is_cpu and repays(self.problem.contract.days, episode.count)

    @property
    def constants(self) -> Hashable:
        """What tells it from other actors on its problem, its weights aside."""
        plain = (x for x in vars(self).values() if isinstance(x, float | tuple | uuid.UUID))
        return *plain, *(x.numpy().tobytes() for x in self.buffers(recurse=False))

    def _blocks(self, episode: Episode) -> list[slice]:
        """Its trading dates, cut so that each part stays in the cache."""
        size = block_size(self.problem.market, episode.payoff.device) // max(episode.count, 1)
        return list(blocks(len(range(episode.days)[episode.trading_dates]), size))

    def _periods(self, episode: Episode) -> list[slice]:
        """Its trading dates, cut at each review."""
        dates, every = range(episode.days)[episode.trading_dates], self.review_every or MAX_DAYS
        periods = [(episode.first + date) // every for date in dates]
        return [
            slice(periods.index(x), periods.index(x) + periods.count(x))
            for x in sorted(set(periods))
        ]

    def trade(self, plan: Tensor, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        return self.squash(self.mean(plan, position, pnl))


class Exploring(Policy):
    """An actor under noise [N, T, B]."""

    def __init__(self, actor: Actor, noise: Tensor) -> None:
        super().__init__(actor.problem)
        self.actor, self.noise = actor, noise

    def plan(self, state: State, days_left: int) -> Any:
        raise NotImplementedError("its noise belongs to one episode")

    def plans(self, episode: Episode) -> Sequence[tuple[Tensor, Tensor]]:
        return list(zip(self.actor.plans(episode), self.noise.unbind(1), strict=True))

    def trade(
        self, plan: tuple[Tensor, Tensor], position: Tensor, pnl: Pnl = unknown_pnl
    ) -> Tensor:
        return self.actor.squash(self.actor.mean(plan[0], position, pnl) + plan[1])


class PaperActor(Actor):
    """bound · tanh of a network on the raw state and the position held."""

    def __init__(self, problem: Problem, width: int, bound: float, power: float, rng: Rng) -> None:
        super().__init__(problem)
        size = problem.market.size
        sizes = [raw_size(problem.market) + size, width, width, size]
        self.network = Mlp(sizes, partial(leaky_relu, negative_slope=LEAK), rng)
        self.bound, self.power = bound, power

    def inputs(self, state: State, days_left: Days) -> Tensor:
        return raw_features(self.problem.market, self.problem.option, state, days_left, self.power)

    def mean(self, plan: Tensor, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        inputs = torch.cat([plan, position])
        if onednn.serves(inputs):
            return onednn.leaky_network(self.network, inputs, LEAK)
        return self.network(inputs)

    def squash(self, raw: Tensor) -> Tensor:
        return self.bound * torch.tanh(raw)
