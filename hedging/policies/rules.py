"""Hedges written by hand."""

import dataclasses
from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hedging.contracts import Derivative, Outlook
from hedging.core.errors import InputError
from hedging.core.kernels.fused import repays
from hedging.core.kernels.scan import scanned
from hedging.core.settings import Settings, is_built_in
from hedging.episode import Episode
from hedging.markets.base import Market, State
from hedging.policies.base import Pnl, Policy, unknown_pnl
from hedging.pricing.reference import reference
from hedging.problem import Problem


class Day:
    """What a rule knows on one trading date of B paths. Nothing in it comes from a later date.

    Examples:
        >>> class HalfDelta(policies.Rule):
        ...     def hold(self, day):
        ...         return day.delta / 2 if day.days_left > 1 else day.position
        >>> hedging.check(HalfDelta)
    """

    def __init__(
        self, problem: Problem, state: State, days_left: int, position: Tensor, pnl: Pnl
    ) -> None:
        self.problem, self.state, self.days_left, self._pnl = problem, state, days_left, pnl
        self.market: Market = problem.market
        self.contract: Derivative = problem.contract
        # Copies, so that a rule which changes them in place harms no account.
        self.spot, self.variance = state.spot.clone(), state.variance.clone()  # [N, B]
        self.position = position.clone()  # [I, B], carried into today

    @property
    def date(self) -> int:
        """Days since the sale."""
        return self.contract.days - self.days_left

    @property
    def memory(self) -> Tensor | None:
        """The contract's [K, B], if it has any."""
        return self.state.memory.clone() if "memory" in self.state.named else None

    @property
    def prices(self) -> Tensor:
        """Of every instrument: [I, B]."""
        return torch.cat([self.state.spot, self.state.named.get("hedge_price", self.spot[:0])])

    @property
    def pnl(self) -> Tensor:
        """The hedge's gains [B], less its costs and the rise in the contract's reference value."""
        return self._pnl()

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook.of(self.market, self.contract, self.state, self.days_left)

    @property
    def delta(self) -> Tensor:
        """The shares [N, B] that offset the reference value of all that was sold."""
        if (rough := reference(self.outlook)) is None:
            raise InputError(f"{self.contract.kind} has no delta, as it has no reference method")
        return self.contract.quantity * rough.delta


@dataclasses.dataclass(frozen=True)
class Rule(Settings):
    """A hedge that needs no training. Limits, trading dates and an early end are applied to it.

    Examples:
        >>> class StopLoss(policies.Rule):
        ...     def hold(self, day):
        ...         return (day.spot > 100).to(day.spot)
        >>> run.judge(StopLoss())["std"] > 0
        True
    """

    @abstractmethod
    def hold(self, day: Day) -> Tensor:
        """The units to hold until the next trading date: [I, B], or [N, B] for the stock alone."""


def rule_name(rule: Rule) -> str:
    """Its kind, and the fields that are not at their defaults."""
    fields = ((x, getattr(rule, x.name)) for x in dataclasses.fields(rule))
    changed = ", ".join(f"{x.name}={value}" for x, value in fields if value != x.default)
    return f"{rule.kind}({changed})" if changed else rule.kind


class RulePolicy(Policy):
    """A rule, on one problem."""

    def __init__(self, problem: Problem, rule: Rule) -> None:
        super().__init__(problem)
        self.rule = rule

    @property
    def reads_its_whole_pnl(self) -> bool:
        return not is_built_in(type(self.rule))

    def plan(self, state: State, days_left: int) -> tuple[State, int]:
        return state, days_left

    def trade(self, plan: tuple[State, int], position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        state, days_left = plan
        shape, size = state.shape, self.problem.market.size
        if len(shape) > 1:  # a rule sees one batch axis
            state = state.map(lambda x: x.expand(-1, *shape).flatten(1))
            position = position.expand(-1, *shape).flatten(1)
        wanted = self.rule.hold(Day(self.problem, state, days_left, position, pnl))
        found = list(wanted.shape) if isinstance(wanted, Tensor) else type(wanted).__name__
        if found not in (list(position.shape), [size, position.shape[1]]):
            raise InputError(
                f"{type(self.rule).__name__}.hold must give a tensor [instruments, paths], here "
                f"{list(position.shape)}, but gave {found}"
            )
        others = torch.zeros_like(position[len(wanted) :])
        return torch.cat([wanted.to(position), others]).unflatten(1, shape)

    def rollout(
        self,
        episode: Episode,
        taken: Tensor | None = None,
        held: Tensor | None = None,
        gained: Tensor | float = 0.0,
    ) -> Tensor:
        if taken is None and held is None and (positions := self._in_one_loop(episode)) is not None:
            return episode.closed(positions)
        positions = super().rollout(episode, taken, held, gained)
        if not is_built_in(type(self.rule)) and not positions.isfinite().all():
            date = int((~positions.isfinite()).any(2).any(0).float().argmax())
            name = type(self.rule).__name__
            raise InputError(f"{name}.hold gave a position that is not finite on day {date}")
        return positions

    def _in_one_loop(self, episode: Episode) -> Tensor | None:
        """The positions of a built-in rule that trades daily, if a kernel can find them."""
        problem, states, kept = self.problem, episode.states[:-1], episode.prices.kept
        daily = problem.trade_every == 1 and is_built_in(type(self.rule))
        if not (daily and repays(episode.days, episode.count)):
            return None
        names, clock = tuple(states.named), episode.clock[None]

        def day(before: Tensor, kept: Tensor, days: Tensor, *tensors: Tensor) -> Tensor:
            plan: Any = State(**dict(zip(names, tensors, strict=True))), days[0]
            return problem.within_limits(self.trade(plan, before * kept))

        inputs = [torch.ones_like(clock) if kept is None else kept[:, :-1], clock, *states.tensors]
        none = torch.zeros_like(episode.prices.price[:, 0])
        return scanned(problem, day, none, inputs, (self.rule, names))
