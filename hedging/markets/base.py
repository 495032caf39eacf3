"""The state of a market, and what every market provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from hedging.errors import require, require_between
from hedging.limits import MAX_ASSETS
from hedging.tensors import Rng, column

DAYS_PER_YEAR = 252
START_SPOT = 100.0
SPOT_SPREAD = 0.15
VARIANCE_SPREAD = 0.3


@dataclass(frozen=True)
class State:
    """A batch of market states. Paths are states whose batch axes are [days + 1, B]."""

    spot: Tensor  # [N, ...]
    variance: Tensor  # [N, ...], of the coming day's log return
    q: Tensor  # [N(N+1)/2, ...], the packed matrix whose normalization is the correlation

    @property
    def shape(self) -> torch.Size:
        return self.spot.shape[1:]

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.spot, self.variance, self.q

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(*map(function, self.tensors))

    def __getitem__(self, index: Any) -> "State":
        """Index the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        return self.map(lambda x: x[(slice(None), *index)])

    def pick(self, paths: Tensor) -> "State":
        """Some of the paths, in rising order: gathering is several times faster that way."""
        return self[..., paths.sort().values]

    @staticmethod
    def cat(states: Sequence["State"], axis: int = 0) -> "State":
        """Join along a batch axis."""
        parts = zip(*(state.tensors for state in states), strict=True)
        return State(*(torch.cat(part, axis + 1) for part in parts))


@dataclass(frozen=True)
class Market(ABC):
    """One day's dynamics. A market holds plain numbers: tensors follow the state's device."""

    kind: ClassVar[str]

    name: str
    assets: tuple[str, ...]
    rate: float  # daily, continuously compounded

    def __post_init__(self) -> None:
        rule = f"must name 1 to {MAX_ASSETS} assets"
        require(1 <= self.size <= MAX_ASSETS, "market.assets", rule, f"{self.size} long")
        require_between("market.rate (a daily rate)", self.rate, -0.002, 0.005)

    @property
    def size(self) -> int:
        return len(self.assets)

    @property
    def shock_size(self) -> int:
        """Standard normals that a step takes. The first `size` of them drive the assets."""
        return self.size

    @property
    def default_weights(self) -> tuple[float, ...]:
        return (1 / self.size,) * self.size

    @property
    def lognormal(self) -> bool:
        """Whether this is one asset with constant variance, for which Black's formula is exact."""
        return False

    @property
    @abstractmethod
    def long_run_variance(self) -> tuple[float, ...]: ...

    @property
    @abstractmethod
    def long_run_q(self) -> tuple[float, ...]: ...

    @property
    @abstractmethod
    def leverage(self) -> tuple[float, ...]:
        """The slope of each asset's next variance in its log return."""

    @abstractmethod
    def step(self, state: State, shocks: Tensor) -> State:
        """The next day, from standard normals [shock_size, ...] that the state broadcasts to."""

    @abstractmethod
    def observe(self, state: State, spot: Tensor) -> State:
        """The next day, given that it closed at `spot` [N, ...]."""

    @abstractmethod
    def risk_neutral(self) -> "Market": ...

    @abstractmethod
    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        """Risk-neutral expected sum of squared returns [N, ...] over `days` [...].

        With `stress`, every shock has that variance in place of one.
        """

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        """The fixed start, `count` times: spots of 100, the rest at its long-run level."""
        spot = torch.full((self.size, count), START_SPOT, device=device)
        variance = column(self.long_run_variance, spot).repeat(1, count)
        return State(spot, variance, column(self.long_run_q, spot).repeat(1, count))

    def perturbed_start(self, count: int, rng: Rng) -> State:
        fixed = self.start(count, rng.device)
        spread = 0.0 if self.lognormal else VARIANCE_SPREAD
        return State(
            fixed.spot * torch.exp(SPOT_SPREAD * rng.normal(self.size, count)),
            fixed.variance * torch.exp(spread * rng.normal(self.size, count)),
            fixed.q,
        )
