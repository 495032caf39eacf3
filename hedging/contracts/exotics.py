"""Options on a basket's path, and on its worst asset. Paths are watched at each daily close."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.contracts.base import PathContract
from hedging.contracts.formulas import DAILY_MONITORING, SIDES, black, knocked_out, lowest_normal
from hedging.contracts.outlook import Outlook
from hedging.core.errors import require, require_between, require_choice
from hedging.core.tensors import column, normal_cdf, normal_pdf
from hedging.core.units import START_SPOT

KNOCKS = ("up_and_out", "up_and_in", "down_and_out", "down_and_in")


@dataclass(frozen=True, kw_only=True)
class StruckContract(PathContract):
    strike: float = 100.0
    option: str = "call"  # or "put"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("contract.strike", self.strike, 0.001, 1_000_000)
        require_choice("contract.option", self.option, SIDES)

    @property
    def side(self) -> int:
        return SIDES[self.option]

    def exercised(self, level: Tensor) -> Tensor:
        return (self.side * (level - self.strike)).clamp(min=0)

    def _basket(self, outlook: Outlook) -> tuple[Tensor, Tensor, Tensor]:
        return outlook.basket(column(self.basket_weights, outlook.spot))

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        return [(self.basket(outlook.forward) / self.strike).log()]


class Asian(StruckContract):
    """An option on the basket's mean over the closes after the first.

    Examples:
        >>> contracts.Asian(strike=100, days=3).settle(spots, 0.0)
        tensor([3.])
    """

    kind = "asian"

    def payoff(self, spots: Tensor) -> Tensor:
        return self.exercised(self.basket(spots[:, 1:]).mean(0))

    def memory(self, spots: Tensor) -> Tensor:
        """The part of the mean that is fixed already."""
        basket = self.basket(spots)
        return ((basket.cumsum(0) - basket[:1]) / self.days)[None]

    def _rest(self, outlook: Outlook, fixed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forward, strike and deviation of the part to come, taken as lognormal."""
        (spot, drift, variance), n = self._basket(outlook), outlook.days
        forward = spot * torch.exp(drift * (n + 1) / 2) * n / self.days
        deviation = (variance * (n + 1) * (2 * n + 1) / (6 * n)).sqrt()
        return forward, self.strike - fixed, deviation

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        assert memory is not None
        forward, strike, deviation = self._rest(outlook, memory[0])
        least = 1e-6 * self.strike  # below it a call is sure to be exercised
        sure = (least - strike).clamp(min=0) * (self.side > 0)
        return outlook.discount * (
            black(self.side, forward, strike.clamp(min=least), deviation) + sure
        )

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        assert memory is not None
        forward, strike, _ = self._rest(outlook, memory[0])
        return [math.sqrt(3) * (forward / strike.clamp(min=1e-6 * self.strike)).log()]


class Lookback(StruckContract):
    """A call on the basket's highest close, or a put on its lowest. The first close counts.

    Examples:
        >>> contracts.Lookback(strike=100, days=3).settle(spots, 0.0)
        tensor([10.])
    """

    kind = "lookback"

    def payoff(self, spots: Tensor) -> Tensor:
        return self.exercised(self.side * (self.side * self.basket(spots)).amax(0))

    def memory(self, spots: Tensor) -> Tensor:
        """The extreme so far."""
        return self.side * (self.side * self.basket(spots)).cummax(0).values[None]

    def _to_beat(self, memory: Tensor | None) -> Tensor:
        assert memory is not None
        return self.strike + self.side * self.exercised(memory[0])

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        """Goldman, Sosin and Gatto's formula in the limit of no drift, on the mid-life forward."""
        (spot, drift, variance), side = self._basket(outlook), self.side
        level, deviation = self._to_beat(memory), (variance * outlook.days).sqrt()
        shift = drift * outlook.days / 2 - side * DAILY_MONITORING * variance.sqrt()
        forward = spot * shift.exp()
        d1 = (forward / level).log() / deviation + deviation / 2
        reflected = forward * deviation * (normal_pdf(d1) + side * d1 * normal_cdf(side * d1))
        to_come = black(side, forward, level, deviation) + reflected
        return outlook.discount * (self.exercised(level) + to_come)

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        return [(self.basket(outlook.spot) / self._to_beat(memory)).log()]


@dataclass(frozen=True, kw_only=True)
class Barrier(StruckContract):
    """An option that a close at or beyond the barrier ends, or starts.

    Examples:
        >>> contracts.Barrier(strike=100, barrier=108, days=3).settle(spots, 0.0)
        tensor([0.])
    """

    kind = "barrier"
    money_terms = ("strike", "barrier")

    barrier: float = 130.0
    knock: str = "up_and_out"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("contract.barrier", self.barrier, 0.001, 1_000_000)
        require_choice("contract.knock", self.knock, KNOCKS)
        if self.weights is not None:
            start = START_SPOT * sum(self.weights)
            rule = f"must lie {'above' if self._up > 0 else 'below'} the basket's start, {start:g}"
            reachable = self._up * (self.barrier - start) > 0
            require(reachable, "contract.barrier", f"{rule}, for {self.knock}", self.barrier)

    @property
    def _up(self) -> int:
        return 1 if self.knock.startswith("up") else -1

    def memory(self, spots: Tensor) -> Tensor:
        """One once the barrier has been touched."""
        touched = self._up * (self.basket(spots) - self.barrier) >= 0
        return (touched.cumsum(0) > 0).to(spots.dtype)[None]

    def ended(self, spots: Tensor) -> Tensor | None:
        return self.memory(spots)[0] > 0 if self.knock.endswith("out") else None

    def payoff(self, spots: Tensor) -> Tensor:
        touched = self.memory(spots)[0, -1]
        alive = 1 - touched if self.knock.endswith("out") else touched
        return alive * self.exercised(self.basket(spots[:, -1]))

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        """By reflection in the barrier."""
        assert memory is not None
        spot, drift, variance = self._basket(outlook)
        growth, deviation = torch.exp(drift * outlook.days), (variance * outlook.days).sqrt()
        terms = self.side, self.strike, self._up, self.barrier
        out = (1 - memory[0]) * knocked_out(*terms, spot, drift, variance, outlook.days)
        if self.knock.endswith("out"):
            return outlook.discount * out
        return outlook.discount * (black(self.side, spot * growth, self.strike, deviation) - out)

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        to_barrier = (self.basket(outlook.spot) / self.barrier).log()
        return [*super().kinks(outlook, memory), to_barrier]


@dataclass(frozen=True, kw_only=True)
class Digital(StruckContract):
    """Pays `cash` if the basket ends above the strike, or for a put below it.

    Examples:
        >>> contracts.Digital(strike=100, cash=5, days=3).settle(spots, 0.0)
        tensor([5.])
    """

    kind = "digital"
    money_terms = ("strike", "cash")

    cash: float = 10.0

    def payoff(self, spots: Tensor) -> Tensor:
        return self.cash * self.exercised(self.basket(spots[:, -1])).sign()

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        """With half a day more to run. Like a desk's call spread, that caps the last deltas."""
        deviation = (self._basket(outlook)[2] * (outlook.days + 0.5)).sqrt()
        d2 = (self.basket(outlook.forward) / self.strike).log() / deviation - deviation / 2
        return outlook.discount * self.cash * normal_cdf(self.side * d2)


@dataclass(frozen=True, kw_only=True)
class WorstOf(StruckContract):
    """An option on the lowest of the assets at expiry. Each starts at 100; weights play no part.

    Examples:
        >>> contracts.WorstOf(strike=105, days=3).settle(spots, 0.0)
        tensor([1.])
    """

    kind = "worst_of"

    option: str = "put"

    def payoff(self, spots: Tensor) -> Tensor:
        return self.exercised(spots[:, -1].amin(0))

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        """The lowest log price is taken as normal, one asset at a time."""
        mean, variance = lowest_normal(outlook)
        forward = torch.exp(mean + variance / 2)
        return outlook.discount * black(self.side, forward, self.strike, variance.sqrt())

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        lowest = outlook.forward.topk(min(len(outlook.spot), 2), 0, largest=False).values
        return list((lowest / self.strike).log())
