"""How a pricer is made: a recipe, and a training that can stop and go on."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from hedging.contracts import European, Outlook
from hedging.core.settings import Settings
from hedging.core.tensors import Days, Rng
from hedging.markets.base import Market, State
from hedging.markets.broad import broad_states
from hedging.pricing.analytic import Pricer
from hedging.pricing.quoted import GivenPricer, QuotedPricer


def pricing_states(market: Market, contract: European, days: int, count: int, rng: Rng) -> State:
    """States [count] that cover what a user may ask the price of, with `days` left."""
    state = broad_states(market, count, rng, highest=10.0, dispersion=0.7, herding=1.0)
    return Outlook.of(market, contract, state, days).at_moneyness(1.4 * rng.normal(count))


class Fitting(ABC):
    """Draws batches of examples, then learns from them. It can be stored after any step."""

    drawing_share: ClassVar[float]  # of the time, roughly

    def __init__(self, pricer: Pricer, rng: Rng, draws: int, updates: int) -> None:
        self.pricer, self.rng, self.draws, self.updates = pricer, rng, draws, updates
        self.examples: list[Tensor] = []
        self.done = 0

    @abstractmethod
    def draw(self, index: int) -> Tensor:
        """One batch of examples [n, ...]."""

    @abstractmethod
    def update(self, index: int, examples: Tensor) -> None: ...

    @abstractmethod
    def parts(self) -> dict[str, Any]:
        """All that the updates change, each with a `state_dict`."""

    @property
    def converged(self) -> bool:
        return False

    def steps(self) -> Iterator[float]:
        """Takes the steps that remain, and yields the share of the work done after each."""
        while self.done < self.draws:
            self.examples.append(self.draw(self.done))
            self.done += 1
            yield self.drawing_share * self.done / self.draws
        self.examples = [torch.cat(self.examples)]
        while (index := self.done - self.draws) < self.updates and not self.converged:
            self.update(index, self.examples[0])
            self.done += 1
            yield self.drawing_share + (1 - self.drawing_share) * (index + 1) / self.updates

    def state_dict(self) -> dict[str, Any]:
        own = {"done": self.done, "examples": self.examples, "rng": self.rng.generator.get_state()}
        return own | {name: part.state_dict() for name, part in self.parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.done = state["done"]
        self.examples = [batch.to(self.rng.device) for batch in state["examples"]]
        self.rng.generator.set_state(state["rng"])
        for name, part in self.parts().items():
            part.load_state_dict(state[name])


@dataclass(frozen=True)
class PricerRecipe(Settings):
    """A pricer's settings."""

    def as_first_released(self) -> "PricerRecipe":
        """What the same keys gave in release 2, whose runs are found under that identity."""
        return self

    @abstractmethod
    def blank(self, market: Market, contract: Any, rng: Rng) -> Pricer:
        """The untrained pricer, ready for stored weights."""

    @abstractmethod
    def fitting(self, market: Market, contract: Any, rng: Rng) -> Fitting | None:
        """Its training, if it needs any."""


@dataclass(frozen=True)
class AnalyticRecipe(PricerRecipe):
    """No surrogate: the lognormal formula as it stands."""

    kind = "analytic"

    def blank(self, market: Market, contract: Any, rng: Rng) -> Pricer:
        return Pricer(market, contract)

    def fitting(self, market: Market, contract: Any, rng: Rng) -> None:
        return None


class NoPremium(Pricer):
    """For a market without a pricing model: losses are counted before any premium."""

    def forward(self, state: State, days_left: Days) -> Tensor:
        return torch.zeros_like(state.spot[0])


@dataclass(frozen=True)
class Unpriced(AnalyticRecipe):
    kind = "none"

    def blank(self, market: Market, contract: Any, rng: Rng) -> Pricer:
        return NoPremium(market, contract)


@dataclass(frozen=True)
class Quoted(AnalyticRecipe):
    """The market's own prices, off its surface."""

    kind = "quoted"

    def blank(self, market: Market, contract: Any, rng: Rng) -> Pricer:
        return QuotedPricer(market, contract)


@dataclass(frozen=True)
class Given(AnalyticRecipe):
    """The premium that one contract was really sold for, on assets that start at 100."""

    kind = "given"

    premium: float

    def blank(self, market: Market, contract: Any, rng: Rng) -> Pricer:
        return GivenPricer(market, contract, self.premium)
