"""A hedging problem: who trades what, at what cost, and knowing what."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from hedging.contracts import Derivative, European
from hedging.core.errors import InputError, require, require_between
from hedging.core.settings import optional
from hedging.core.tensors import Rng, blocks, column
from hedging.instruments import Instrument, Stock
from hedging.instruments.derivatives import ListedOption
from hedging.ledger import Ledger
from hedging.markets.base import Market, State
from hedging.markets.paths import batch_size, filtered, simulate
from hedging.pricing.analytic import Pricer

FAR_LIMIT = 2.0  # baskets, long or short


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
        self.market.require_days(self.contract.days)
        if len(self.hedges) > 1 and self.market.pricing_model is None:
            raise InputError(
                f"the {self.hedges[1].kind} needs prices, and these scenarios have no pricing "
                "model: give them one in market.model, or hedge with the stock alone"
            )

    @cached_property
    def beyond_the_paper(self) -> list[str]:
        """In words, what sets it apart from a European option sold, and hedged daily in stock.

        Nesting the risk every day, on today's market alone, cannot handle these.
        """
        contract, market = self.contract, self.market
        found = {
            f"contract={contract.kind}": not contract.closed_form,
            f"contract.quantity={contract.quantity:g}": contract.quantity != 1,
            "hedges other than the stock": len(self.hedges) > 1,
            "costs that differ by asset or by size": len(self.hedges) == 1
            and self.ledger.flat_cost is None,
            "limits that can bind": self._limits_can_bind,
            f"trade_every={self.trade_every}": self.trade_every > 1,
            "observe_pnl=true": self.observe_pnl,
            f"a state that holds {', '.join(market.hidden_names)}": market.hidden_names,
            "stored paths": market.finite,
        }
        return [words for words, present in found.items() if present]

    @property
    def needs_the_past(self) -> bool:
        """Whether today's hedge depends on more than today's market and position."""
        scheduled = self.trade_every > 1 or len(self.hedges) > 1
        return scheduled or self.observe_pnl or not self.contract.closed_form

    @cached_property
    def listed_option(self) -> ListedOption | None:
        """The first among the hedges, which is the one that a desk's rules trade."""
        return next((hedge for hedge in self.hedges if isinstance(hedge, ListedOption)), None)

    @property
    def remembered(self) -> tuple[str, ...]:
        """The market's tensors whose past the contract or an instrument may need."""
        if any(hedge.quoted_since(0) is None for hedge in self.hedges):
            return ("spot", "variance", *self.market.hidden_names)
        return ("spot",) * (len(self.hedges) > 1 or not self.contract.closed_form)

    @property
    def _limits_can_bind(self) -> bool:
        """Whether the stock's lie within the positions that a hedge of the basket might take."""
        low, high = (ends[: self.market.size] for ends in self.limits or ((), ()))
        reach = FAR_LIMIT * sum(self.contract.basket_weights)
        return any(abs(limit) < reach for limit in low + high)

    @property
    def option(self) -> European:
        """The contract, for a method that needs its closed form."""
        rule = "must be a call, a put or another European option"
        require(self.contract.closed_form, "contract", rule, self.contract.kind)
        return cast(European, self.contract)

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

    @property
    def stock_cost(self) -> float:
        """The largest share of its value that a trade in stock costs."""
        return max(self.ledger.costs[: self.market.size])

    @property
    def gross_up(self) -> float:
        """Baskets to hold deep in the money, so that one is left after the cost of liquidation."""
        return 1 / (1 - self.option.side * self.stock_cost)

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
        fixed = self.market.initial_state(count, rng.device)
        if not (perturbed and self.perturb_starts):
            return fixed
        start = self.market.perturbed_start(count, rng)
        return start if self.contract.closed_form else start.replace(spot=fixed.spot)

    def paths(
        self, count: int, rng: Rng, *, perturbed: bool = True, part: str = "train"
    ) -> Iterator[State]:
        """`count` physical paths [days + 1, B], in batches that bound the memory they take.

        Stored paths are set apart for each `part`, and a test takes no more than its own.
        """
        market, days = self.market, self.contract.days
        # A stream depends on the sizes of its draws, so a portable one gets the CPU's everywhere.
        at_once = batch_size(market, days, rng.source) // len(self.hedges)
        stored = market.stored_paths(count, days, rng, part)
        for batch in blocks(count if stored is None else stored.shape[2], at_once):
            if stored is not None:
                yield filtered(market, stored[..., batch].to(rng.device))
                continue
            start = self.starts(batch.stop - batch.start, rng, perturbed)
            yield simulate(market, start, days, rng, self.compiled)

    def share_move(self, spot: Tensor, next_spot: Tensor) -> Tensor:
        """What a share bought with borrowed cash earns overnight: [N, ...]."""
        return self.ledger.excess_move(spot, self.market.with_dividends(next_spot))

    def payoff(self, spot: Tensor) -> Tensor:
        """Of a European contract, from the last spots [N, ...]."""
        return self.option.settle(spot[:, None], self.market.rate)

    def premium(self, start: State, pricer: Pricer, days: int | None = None) -> Tensor:
        """What selling the whole position brings in [B]."""
        return self.contract.quantity * pricer(start, days or self.contract.days)


def _towards_zero(limit: float) -> float:
    """The nearest single-precision number that does not exceed the limit in size."""
    rounded = torch.tensor(limit, dtype=torch.float32)
    return float(rounded if abs(float(rounded)) <= abs(limit) else rounded.nextafter(0 * rounded))
