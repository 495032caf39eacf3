"""A hedging problem: who trades what, at what cost, and knowing what."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from hedging.contracts import Call, Contract, Derivative
from hedging.core.errors import require, require_between
from hedging.core.settings import optional
from hedging.core.tensors import Rng, blocks, column
from hedging.instruments import Instrument, Stock
from hedging.ledger import Ledger, Rolls
from hedging.markets.base import START_SPOT, Market, State
from hedging.markets.paths import batch_size, simulate
from hedging.pricing.analytic import Pricer
from hedging.pricing.reference import with_reference


@dataclass(frozen=True)
class Problem:
    market: Market
    contract: Derivative
    transaction_cost: float
    compiled: bool = field(default=False, compare=False)
    hedges: tuple[Instrument, ...] = optional((Stock(),))
    trade_every: int = optional(1)
    observe_pnl: bool = optional(False)
    perturb_starts: bool = optional(True)

    def __post_init__(self) -> None:
        require_between("transaction_cost (0.001 for 0.1%)", self.transaction_cost, 0, 0.09)
        size = self.market.size
        for contract in (self.contract, *getattr(self.contract, "legs", ())):
            weights = list(contract.basket_weights)
            rule = f"must hold one weight for each of the market's {size} assets"
            require(len(weights) == size, "contract.weights", rule, weights)
        require_between("trade_every", self.trade_every, 1, self.contract.days)
        first = self.hedges and isinstance(self.hedges[0], Stock)
        rule = "must start with the stock (give it limits of 0 to leave it alone)"
        require(first, "hedges", rule, [hedge.kind for hedge in self.hedges])
        for hedge in self.hedges:
            rule = f"must divide the {hedge.roll_days} days after which the {hedge.kind} rolls"
            require(
                (hedge.roll_days or 0) % self.trade_every == 0,
                "trade_every",
                rule,
                self.trade_every,
            )
        _ = self.ledger, self.limits  # their lists are checked as they are built

    @cached_property
    def extensions(self) -> list[str]:
        """In words, what sets it apart from the paper's: a European option sold, hedged daily."""
        found = {
            f"contract={self.contract.kind}": not isinstance(self.contract, Contract),
            f"contract.quantity={self.contract.quantity:g}": self.contract.quantity != 1,
            "hedges other than the stock": len(self.hedges) > 1,
            "the stock's own costs or limits": self.hedges[0] != Stock(),
            f"trade_every={self.trade_every}": self.trade_every > 1,
            "observe_pnl=true": self.observe_pnl,
            f"a state that holds {', '.join(self.market.hidden_names)}": self.market.hidden_names,
        }
        return [words for words, present in found.items() if present]

    @property
    def plain(self) -> bool:
        return not self.extensions

    @cached_property
    def european(self) -> Contract:
        """The contract if it is European, and else a call that gives networks their inputs."""
        if isinstance(contract := self.contract, Contract):
            return contract
        weights = contract.basket_weights
        strike = getattr(contract, "strike", 0) or START_SPOT * sum(weights)
        return Call(strike=strike, days=contract.days, weights=weights)

    @cached_property
    def size(self) -> float:
        """The money that figures are measured against: the basket and the strike together."""
        basket = START_SPOT * sum(self.contract.basket_weights)
        return abs(self.contract.quantity) * (basket + self.european.strike)

    @property
    def instruments(self) -> tuple[str, ...]:
        """The names of the positions: the stocks, then each other hedge on each asset."""
        assets = self.market.assets
        return (
            *assets,
            *(f"{asset} {hedge.kind}" for hedge in self.hedges[1:] for asset in assets),
        )

    def _by_instrument(self, name: str, otherwise: float) -> tuple[float, ...]:
        return tuple(x for h in self.hedges for x in h.by_asset(name, self.market.size, otherwise))

    @cached_property
    def ledger(self) -> Ledger:
        if self.plain:
            return Ledger(self.market.rate, self.transaction_cost, dividends=self.market.dividends)
        costs = self._by_instrument("cost", self.transaction_cost)
        return Ledger(self.market.rate, costs, self._by_instrument("quadratic_cost", 0.0))

    @cached_property
    def limits(self) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
        """The least and the largest position in each instrument, if any has a limit."""
        low = self._by_instrument("min_position", -math.inf)
        high = self._by_instrument("max_position", math.inf)
        if not any(map(math.isfinite, low + high)):
            return None
        return tuple(map(_towards_zero, low)), tuple(map(_towards_zero, high))

    def within_limits(self, position: Tensor) -> Tensor:
        """[I, ...] to [I, ...]."""
        if self.limits is None:
            return position
        return position.clamp(*(column(ends, position) for ends in self.limits))

    def kept(self, days: int, like: Tensor) -> Tensor:
        """[I, days, 1]: one where a position taken on a date is still there on the next."""
        ends = torch.arange(1, days + 1, device=like.device)
        rows = [ends % (hedge.roll_days or days + 1) > 0 for hedge in self.hedges]
        return torch.stack(rows).repeat_interleave(self.market.size, 0).to(like)[..., None]

    @property
    def gross_up(self) -> float:
        """Baskets to hold deep in the money, so that one is left after the cost of liquidation."""
        return 1 / (1 - self.european.side * self.transaction_cost)

    @cached_property
    def covered_position(self) -> tuple[float, ...]:
        """The weights, grossed up."""
        return tuple(weight * self.gross_up for weight in self.contract.basket_weights)

    def covered_before(self, days_left: int) -> tuple[float, ...]:
        """The shares that grow into the covered position by expiry, with dividends reinvested."""
        yields = self.market.dividends or (0.0,) * self.market.size
        pairs = zip(self.covered_position, yields, strict=True)
        return tuple(shares * math.exp(-daily * days_left) for shares, daily in pairs)

    def starts(self, count: int, rng: Rng, perturbed: bool = True) -> State:
        """A path contract's terms refer to its first prices, so those are never perturbed."""
        fixed = self.market.begin(count, rng.device)
        if not (perturbed and self.perturb_starts):
            return fixed
        start = self.market.perturbed_start(count, rng)
        return start if isinstance(self.contract, Contract) else start.replace(spot=fixed.spot)

    def paths(
        self, count: int, rng: Rng, *, perturbed: bool = True, days: int | None = None
    ) -> Iterator[State]:
        """`count` physical paths [days + 1, B], in batches that bound the memory they take."""
        market, days = self.market, days or self.contract.days
        room = batch_size(market, days, rng.device) // len(self.hedges)
        for batch in blocks(count, room):
            start = self.starts(batch.stop - batch.start, rng, perturbed)
            yield self.annotated(simulate(market, start, days, rng, self.compiled))

    def annotated(self, paths: State) -> State:
        """The market's paths, with the quotes and the running statistics that go with them."""
        if self.plain:
            return paths
        quotes = zip(*(hedge.quotes(self.market, paths) for hedge in self.hedges), strict=True)
        price, proceeds, delta = map(torch.cat, quotes)
        paths = with_reference(self.market, self.contract, paths)
        return paths.replace(quoted_price=price, quoted_proceeds=proceeds, quoted_delta=delta)

    def accounts(self, paths: State) -> tuple[Tensor, Rolls | None]:
        """For the ledger: the instruments' prices [I, T + 1, B], and their rolls."""
        if self.plain:
            return paths.spot, None
        kept = self.kept(paths.shape[0] - 1, paths.spot)
        return paths.quoted_price, Rolls(paths.quoted_proceeds[:, 1:], kept)

    def payoff(self, spot: Tensor) -> Tensor:
        """Of a European contract, from the last spots [N, ...]."""
        return self.contract.settle(spot[:, None], self.market.rate)

    def premium(self, start: State, pricer: Pricer, days: int | None = None) -> Tensor:
        """What selling the whole position brings in [B]."""
        return self.contract.quantity * pricer(start, days or self.contract.days)

    def terminal_loss(self, paths: State, positions: Tensor, pricer: Pricer) -> Tensor:
        """The loss [B] of selling the option at the start of each path and hedging it."""
        premium = self.premium(paths[0], pricer, positions.shape[1])
        payoff = self.contract.quantity * self.contract.settle(paths.spot, self.market.rate)
        prices, rolls = self.accounts(paths)
        return self.ledger.terminal_loss(prices, positions, premium, payoff, rolls)


def _towards_zero(limit: float) -> float:
    """The nearest single-precision number that does not exceed the limit in size."""
    rounded = torch.tensor(limit, dtype=torch.float32)
    return float(rounded if abs(float(rounded)) <= abs(limit) else rounded.nextafter(0 * rounded))
