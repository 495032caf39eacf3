"""A hedging problem: who trades what, at what cost."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from hedging.contracts import Contract
from hedging.errors import require, require_between
from hedging.ledger import Ledger
from hedging.markets.base import Market, State
from hedging.markets.paths import batch_size, simulate
from hedging.pricing.analytic import Pricer
from hedging.tensors import Rng, blocks


@dataclass(frozen=True)
class Problem:
    market: Market
    contract: Contract
    transaction_cost: float
    compiled: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        require_between("transaction_cost (0.001 for 0.1%)", self.transaction_cost, 0, 0.09)
        weights, size = list(self.contract.weights), self.market.size
        rule = f"must hold one weight for each of the market's {size} assets"
        require(len(weights) == size, "contract.weights", rule, weights)

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.market.rate, self.transaction_cost)

    @property
    def gross_up(self) -> float:
        """Baskets to hold deep in the money, so that one is left after the cost of liquidation."""
        return 1 / (1 - self.contract.side * self.transaction_cost)

    @cached_property
    def cover(self) -> tuple[float, ...]:
        """The weights, grossed up."""
        return tuple(weight * self.gross_up for weight in self.contract.weights)

    def paths(
        self, count: int, rng: Rng, *, perturbed: bool = True, days: int | None = None
    ) -> Iterator[State]:
        """`count` physical paths [days + 1, B], in batches that bound the memory they take."""
        market, days = self.market, days or self.contract.days
        for batch in blocks(count, batch_size(market, days, rng.device)):
            size = batch.stop - batch.start
            start = (
                market.perturbed_start(size, rng) if perturbed else market.start(size, rng.device)
            )
            yield simulate(market, start, days, rng, self.compiled)

    def payoff(self, spot: Tensor) -> Tensor:
        return self.contract.payoff(self.contract.basket(spot))

    def terminal_loss(self, paths: State, positions: Tensor, pricer: Pricer) -> Tensor:
        """The loss [B] of selling the option at the start of each path and hedging it."""
        premium = pricer(paths[0], positions.shape[1])
        payoff = self.payoff(paths.spot[:, -1])
        return self.ledger.terminal_loss(paths.spot, positions, premium, payoff)
