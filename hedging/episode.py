"""A batch of paths, with all about it that no policy can change."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from hedging.core.tensors import Rng, column, joined
from hedging.instruments.base import Quotes
from hedging.ledger import Prices
from hedging.markets.base import State
from hedging.pricing.analytic import Pricer
from hedging.pricing.reference import reference_along, with_history
from hedging.problem import Problem


@dataclass(frozen=True, eq=False)
class Episode:
    """Paths, usually to expiry. Training, tests, backtests and today's hedge all run on these."""

    problem: Problem
    # [T + 1, B]: the market's tensors, the contract's history, and for instruments beside the
    # stock, `hedge_price`, `hedge_delta` and the first listed option's `hedge_strike`.
    states: State
    prices: Prices
    payoff: Tensor  # [B]: all that the position sold pays after the first date, on the last
    days_left: tuple[int, ...]  # as policies are told them, on each date before expiry
    first: int = 0  # days since the sale, on the first date
    days_after: int = 0  # that the contract has left on the last date
    known: dict[Hashable, Tensor] = field(default_factory=dict)  # [..., B] each: see `once`

    @staticmethod
    def of(problem: Problem, paths: State, dividends: Tensor | None = None) -> "Episode":
        """From the market's states [T + 1, B], simulated or real, since the contract was sold.

        On the first t dates, `dividends` [N, t, B] in cash take the place of the market's yield.
        """
        market, contract = problem.market, problem.contract
        stock, *others = (
            hedge.quotes(market.pricing_model or market, paths) for hedge in problem.hedges
        )
        if dividends is not None:
            known = dividends.shape[1]
            real = paths.spot[:, :known] + dividends
            stock = stock._replace(proceeds=torch.cat([real, stock.proceeds[:, known:]], 1))
        states, days = with_history(contract, paths, market.rate), paths.shape[0] - 1
        states, price, proceeds = _quoted(states, [stock, *others])
        if option := problem.listed_option:
            states = states.replace(hedge_strike=option.strikes(paths))
        payoff = contract.quantity * contract.settle(paths.spot, market.rate)
        prices = Prices(price, proceeds, kept(problem, days, price))
        return Episode(problem, states, prices, payoff, tuple(range(days, 0, -1)))

    @staticmethod
    def after(problem: Problem, first: int, past: State | None, paths: State) -> "Episode":
        """Part of a life: `paths` [h + 1, B] begin `first` days after the sale.

        `past` [first, B] holds those tensors of the earlier dates that `problem.remembered` names.
        """
        market, contract, days = problem.market, problem.contract, paths.shape[0] - 1
        window, later = slice(first, first + days + 1), contract.days - first - days

        def padded(name: str, start: int, end: int) -> Tensor:
            """From the date `start`, and `end` days further. The market stands still where it is
            unknown.
            """
            x = paths.named[name]
            known = past is not None and name in past.named
            before = (
                past.named[name][:, start:]
                if past and known
                else x[:, :1].expand(-1, first - start, -1)
            )
            return joined([y for y in (before, x, x[:, -1:].expand(-1, end, -1)) if y.shape[1]], 1)

        quotes, more = [], {"spot": paths.spot}
        for hedge in problem.hedges:
            since = hedge.quoted_since(first)
            start, end = (0, later) if since is None else (since, 0)
            own = State(**{name: padded(name, start, end) for name in paths.named})
            found = hedge.quotes(market.pricing_model or market, own)
            quotes.append(Quotes(*(x[:, first - start : first - start + days + 1] for x in found)))
            if hedge is problem.listed_option:
                more["hedge_strike"] = hedge.strikes(own)[
                    :, first - start : first - start + days + 1
                ]
        spots = paths.spot if contract.closed_form else padded("spot", 0, later)
        history = with_history(contract, State(spots), market.rate)[window].named
        states, price, proceeds = _quoted(paths.replace(**history | more), quotes)
        paid = states.named.get("paid", torch.zeros_like(paths.spot[:1]))[0]
        payoff = (paid[-1] if later else contract.settle(spots, market.rate)) - paid[
            0
        ] * problem.ledger.growth**days
        rolls = kept(problem, contract.days, price)
        prices = Prices(price, proceeds, None if rolls is None else rolls[:, window])
        left = tuple(range(days + later, later, -1))
        return Episode(problem, states, prices, contract.quantity * payoff, left, first, later)

    @property
    def days(self) -> int:
        return len(self.days_left)

    @property
    def clock(self) -> Tensor:
        """`days_left` as [T, 1]."""
        return column(self.days_left, self.payoff[None])

    @property
    def count(self) -> int:
        return len(self.payoff)

    @property
    def trading_dates(self) -> slice:
        every = self.problem.trade_every
        return slice(-self.first % every, self.days, every)

    def once(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """A tensor [..., B] that depends on the paths alone, and follows them when they are cut."""
        if key not in self.known:
            with torch.no_grad():
                self.known[key] = compute()
        return self.known[key]

    @cached_property
    def owed(self) -> Tensor:
        """The rise [T, B] in what the contract is worth and has paid, in each date's money."""
        problem = self.problem

        def total() -> Tensor:
            rough = reference_along(problem.market, problem.contract, self.states, self.days_after)
            paid = self.states.named.get("paid", torch.zeros_like(self.states.spot[:1]))[0, :-1]
            return problem.contract.quantity * (paid if rough is None else paid + rough.value)

        worth = self.once("owed", total)
        return worth - worth[0] * problem.ledger.carry(self.days, worth).flip(0)

    def closed(self, positions: Tensor) -> Tensor:
        """The positions [I, T, B], with none from the day on which the contract ends."""
        ended = self.states.named.get("ended")
        return positions if ended is None else torch.where(ended[:, :-1] > 0, 0, positions)

    def premium(self, pricer: Pricer) -> Tensor:
        """[B]."""
        return self.once(pricer, lambda: self.problem.premium(self.states[0], pricer, self.days))

    def loss(self, positions: Tensor, pricer: Pricer) -> Tensor:
        """At expiry [B], from selling the contract on the first date and holding the positions."""
        ledger = self.problem.ledger
        return ledger.terminal_loss(self.prices, positions, self.premium(pricer), self.payoff)

    def bare_loss(self, positions: Tensor, held: Tensor) -> Tensor:
        """On the last date [B], before any premium, with `held` [I, B] carried into the first."""
        ledger, sells = self.problem.ledger, not self.days_after
        return ledger.terminal_loss(self.prices, positions, 0.0, self.payoff, held, sells)

    def between(self, start: int, end: int | None = None) -> "Episode":
        """Some of the dates of a whole life. What was paid up to the first of them is left out."""
        problem, end = self.problem, self.days if end is None else end
        paid = self.states.named.get("paid", torch.zeros_like(self.states.spot[:1]))[0]
        paid, dates = problem.contract.quantity * paid, slice(start, end + 1)
        payoff = self.payoff if end == self.days else paid[end]
        price, proceeds, rolls = self.prices
        return Episode(
            problem,
            self.states[dates],
            Prices(price[:, dates], proceeds[:, dates], None if rolls is None else rolls[:, dates]),
            payoff - paid[start] * problem.ledger.growth ** (end - start),
            self.days_left[start:end],
            self.first + start,
            self.days - end,
        )

    def lean(self) -> "Episode":
        """Without the states that a network no longer needs once its inputs are known."""
        named = self.states.named
        return replace(self, states=State(**{x: named[x] for x in ("spot", "ended") if x in named}))

    def pick(self, paths: Tensor | slice) -> "Episode":
        """Some of the paths, in rising order: gathering is several times faster that way."""
        chosen = paths if isinstance(paths, slice) else paths.sort().values
        return _rebuilt([self], lambda tensors: tensors[0][..., chosen])

    @staticmethod
    def cat(episodes: list["Episode"]) -> "Episode":
        return _rebuilt(episodes, lambda tensors: torch.cat(tensors, -1))


def _quoted(states: State, quotes: list[Quotes]) -> tuple[State, Tensor, Tensor]:
    """The states with the quotes beside the stock's, and all prices and proceeds [I, T + 1, B]."""
    price, proceeds = (joined([x[i] for x in quotes]) for i in (0, 1))
    if len(quotes) > 1:
        delta = joined([x.delta for x in quotes[1:]])
        states = states.replace(hedge_price=price[len(states.spot) :], hedge_delta=delta)
    return states, price, proceeds


def _rebuilt(episodes: list[Episode], function: Callable[[list[Tensor]], Tensor]) -> Episode:
    """The function is given each tensor's versions, and once only where several are one."""
    first, done = episodes[0], dict[int, Tensor]()

    def each(get: Callable[[Episode], Tensor]) -> Tensor:
        if (key := id(get(first))) not in done:
            done[key] = function([get(episode) for episode in episodes])
        return done[key]

    names, keys = first.states.named, first.known
    return replace(
        first,
        states=State(**{x: each(lambda e, x=x: e.states.named[x]) for x in names}),  # type: ignore[misc]
        prices=first.prices._replace(
            price=each(lambda e: e.prices.price), proceeds=each(lambda e: e.prices.proceeds)
        ),
        payoff=each(lambda e: e.payoff),
        known={x: each(lambda e, x=x: e.known[x]) for x in keys},  # type: ignore[misc]
    )


def kept(problem: Problem, days: int, like: Tensor) -> Tensor | None:
    """[I, days + 1, 1]: zero on the dates on which an instrument is settled, if any is."""
    if not any(hedge.roll_days or hedge.expires_with_the_contract for hedge in problem.hedges):
        return None
    dates = torch.arange(days + 1, device=like.device)
    periods = [h.roll_days or days + (not h.expires_with_the_contract) for h in problem.hedges]
    rows = [(dates % period > 0) | (dates == 0) for period in periods]
    return torch.stack(rows).repeat_interleave(problem.market.size, 0).to(like)[..., None]


def episodes(
    problem: Problem, count: int, rng: Rng, *, perturbed: bool = True, part: str = "train"
) -> Iterator[Episode]:
    """Those of `Problem.paths`."""
    for paths in problem.paths(count, rng, perturbed=perturbed, part=part):
        yield Episode.of(problem, paths)


def still_episode(problem: Problem, device: torch.device | str = "cpu") -> Episode:
    """One path on which the market stays at its start: every episode's shapes, at no cost."""
    start, dates = problem.market.initial_state(1, device), problem.contract.days + 1
    return Episode.of(problem, start.map(lambda x: x[:, None].repeat(1, dates, 1)))
