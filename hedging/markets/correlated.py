"""Assets whose normal shocks have one constant correlation matrix."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from hedging.core.errors import require_between
from hedging.core.tensors import column
from hedging.markets import packed
from hedging.markets.base import Market


@dataclass(frozen=True, kw_only=True)
class CorrelatedMarket(Market):
    """Each of a subclass's lists holds one number for each asset, or one for all."""

    correlation: tuple[tuple[float, ...], ...] = ((0.5,),)  # a matrix, or one number for all pairs

    def __post_init__(self) -> None:
        super().__post_init__()
        packed.require_correlation("market.correlation", self._matrix, self.size)

    def require_within(self, name: str, low: float, high: float) -> None:
        for value in self.by_asset(name):
            require_between(f"market.{name}", value, low, high)

    def each(self, name: str, like: Tensor) -> Tensor:
        """A field as [N, 1, ...]."""
        return column(self.by_asset(name), like)

    @property
    def _matrix(self) -> tuple[tuple[float, ...], ...]:
        if [len(row) for row in self.correlation] != [1]:
            return self.correlation
        places, ((common,),) = range(self.size), self.correlation
        return tuple(tuple(1.0 if i == j else common for j in places) for i in places)

    @cached_property
    def long_run_q(self) -> tuple[float, ...]:
        return tuple(x for i, row in enumerate(self._matrix) for x in row[i:])

    def correlated(self, normals: Tensor) -> Tensor:
        """[N, ...] to [N, ...]."""
        return packed.colour(column(self.long_run_q, normals), normals)
