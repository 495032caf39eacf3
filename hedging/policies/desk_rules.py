"""The rules that a desk really uses: they allow for the smile, and may trade a listed option."""

from abc import abstractmethod
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.tensors import Rng, as_days, column, normal_pdf
from hedging.markets.base import Market
from hedging.policies.rules import Day, Rule
from hedging.pricing.quoted import Greeks, contract_greeks, on_the_surface, option_greeks
from hedging.problem import Problem

AVERSION = (
    20.0  # in the stock's band of Whalley and Wilmott, for each unit of money on a spot of 100
)
OPTION_BAND = 0.5  # times the cube root of its cost: the share of a target that may be missed
FADED = 0.1  # of a greek at the money: an option with less of it is hardly worth trading
LARGEST_RATIO = 4.0  # options for each one sold
MOVES, MOVE_SAMPLES = 8, 2**16
BUMP = 0.01


@lru_cache(maxsize=16)
def _moves(market: Market) -> Tensor:
    """[MOVES, N]: a day's returns, in groups that each hold an equal share of their variance."""
    start = market.initial_state(1)
    shocks = Rng("moves").normal(market.shock_size, max(MOVE_SAMPLES // market.size, 2**13))
    returns = (market.transition(start, shocks).spot / start.spot - 1).sort().values.double()
    weights = returns.square() / returns.square().sum(1, keepdim=True)
    edges = weights.cumsum(1)[None] * MOVES - torch.arange(MOVES)[:, None, None]
    shares = edges.clamp(0, 1).diff(prepend=torch.zeros_like(edges[..., :1]))
    return (shares * returns).sum(-1).float()


def has_a_smile(problem: Problem) -> bool:
    """Whether the minimum-variance delta is known, and is not the plain one."""
    market = problem.market
    if market.prices_contracts:
        return on_the_surface(market, problem.contract)
    skewed = any(market.leverage) or getattr(market, "jump_intensity", None)
    return problem.contract.closed_form and bool(skewed)


def _smile(outlook: Outlook) -> Tensor:
    """What the minimum-variance delta adds to a model's plain one: [N, ...]."""
    market, state, black = outlook.market, outlook.state, outlook.black
    if market.constant_variance:  # it has jumps, across which the hedge is a chord
        total = torch.zeros_like(state.spot)
        for moves in _moves(market).to(state.spot):
            move = (outlook.mix * moves.view(-1, *[1] * len(state.shape))).sum(0)
            moved = outlook.contract.black(
                black.basket * (1 + move), outlook.discount, black.deviation
            )
            total = total + (moved.value - black.value) / (black.basket * move) / MOVES
        return outlook.shares * (total - black.delta)

    def memory(days: Tensor) -> Tensor:
        """The slope of the variance to come in today's."""
        up, down = (market.variance_sum(state.variance * (1 + x), days) for x in (BUMP, -BUMP))
        return (up - down) / (2 * BUMP * state.variance)

    # The skew holds the leverage's mean effect already, so only today's excess over it is added.
    whole, half = memory(outlook.days), memory((outlook.days / 2).ceil())
    in_total = outlook.variance_sensitivity(1.0)
    leverage = market.adversary_hints.leverage_at(state.variance, 1.0)
    return in_total * (whole - (4 * half + whole) / 6) * leverage / state.spot


class View:
    """One day's greeks of what was sold and of the listed option, by asset: [N, B] each."""

    def __init__(self, day: Day) -> None:
        self.day, self.problem = day, day.problem

    def _by_model(self, outlook: Outlook, smile: bool) -> Greeks:
        """Each asset's part in a basket's, as if all moved together."""
        black, shares = outlook.black, outlook.shares
        bend = outlook.contract.delta_slope(black.d1)
        vega = shares * outlook.spot * bend * outlook.days.sqrt()
        gamma = shares * bend / (outlook.spot * black.deviation)
        added = _smile(outlook) if smile else torch.zeros_like(vega)
        return Greeks(black.value, shares * black.delta, gamma, vega, added)

    def sold(self, smile: bool = False) -> Greeks:
        day, contract = self.day, self.problem.contract
        if on_the_surface(day.market, contract):
            one = contract_greeks(day.market, contract, day.state, day.days_left)
        else:
            one = self._by_model(day.outlook, smile)
        return Greeks(*(contract.quantity * x for x in one))

    @cached_property
    def rows(self) -> slice:
        """The listed option's, among the instruments."""
        place, size = (
            self.problem.hedges.index(self.problem.listed_option),
            self.problem.market.size,
        )
        return slice(place * size, (place + 1) * size)

    def listed(self) -> tuple[Greeks, Greeks]:
        """The option's, and those that it would have at the money."""
        day, option = self.day, self.problem.listed_option
        assert option is not None
        state, days = day.state, as_days(option.days - day.date % option.days, day.spot)
        if day.market.quotes_its_options and day.market.size == 1:
            own, usual = (
                option_greeks(day.market, state, option.side, x, days)
                for x in (state.hedge_strike, state.spot)
            )
            return own, usual
        deviation = day.market.variance_sum(state.variance, days).sqrt()
        delta = state.hedge_delta[self.rows.start - len(day.spot) : self.rows.stop - len(day.spot)]

        def at(moneyness: Tensor) -> Greeks:
            bend = normal_pdf(moneyness / deviation + deviation / 2)
            return Greeks(
                0 * delta,
                delta,
                bend / (day.spot * deviation),
                day.spot * bend * days.sqrt(),
                0 * delta,
            )

        return at((day.spot / state.hedge_strike).log()), at(0 * delta)

    def lagging(self, target: Tensor, gamma: Tensor) -> Tensor:
        """The stock, traded no further than to the edge of a band around its target."""
        day, cost = self.day, column(self.problem.ledger.costs[: len(target)], target)
        size = self.problem.contract.notional / 200
        width = (3 * cost * day.spot * gamma.square() * size / (2 * AVERSION)) ** (1 / 3)
        return day.position[: len(target)].clamp(target - width, target + width)


class ImpliedDelta(Rule):
    """Black's delta at the option's own implied volatility."""

    kind = "implied_delta"

    def hold(self, day: Day) -> Tensor:
        sold = (view := View(day)).sold()
        return view.lagging(sold.delta, sold.gamma)


class MinimumVariance(Rule):
    """The delta, and the shares that offset what the volatility does when the spot moves.

    Examples:
        >>> hedged, bare = run.judge(policies.MinimumVariance()), run.judge(policies.NoHedge())
        >>> hedged["std"] < 0.7 * bare["std"]
        True
    """

    kind = "minimum_variance"

    def hold(self, day: Day) -> Tensor:
        sold = (view := View(day)).sold(smile=True)
        return view.lagging(sold.delta + sold.smile, sold.gamma)


class _WithAnOption(Rule):
    smile = False

    @abstractmethod
    def options(self, view: View, sold: Greeks, listed: Greeks, usual: Greeks) -> Tensor: ...

    def hold(self, day: Day) -> Tensor:
        view, position = View(day), torch.zeros_like(day.position)
        smile = self.smile and day.market.prices_contracts
        sold, (listed, usual) = view.sold(), view.listed()
        position[view.rows] = self.options(view, sold, listed, usual)
        options = day.problem.within_limits(position)[view.rows]
        position[view.rows], rest = (
            options,
            Greeks(*(a - options * b for a, b in zip(sold, listed, strict=True))),
        )
        position[: len(options)] = view.lagging(rest.delta + smile * rest.smile, rest.gamma)
        return position


def _ratio(view: View, sold: Tensor, listed: Tensor, usual: Tensor) -> Tensor:
    """The options that match a greek, fewer of them where they have next to none of it."""
    most = LARGEST_RATIO * view.problem.contract.notional / 200
    return (sold * listed / (listed.square() + (FADED * usual).square())).clamp(-most, most)


def _lagging(view: View, target: Tensor) -> Tensor:
    cost = column(view.problem.ledger.costs[view.rows], target)
    width, held = OPTION_BAND * cost ** (1 / 3) * target.abs(), view.day.position[view.rows]
    return torch.where(held == 0, target, held.clamp(target - width, target + width))


class DeltaGamma(_WithAnOption):
    """The listed option offsets the gamma, and the stock the delta that is left.

    Examples:
        >>> both = fit("gbm", contracts.Call(days=5), hedges="option")
        >>> both.judge(policies.DeltaGamma())["std"] < 0.7 * both.judge(policies.NoHedge())["std"]
        True
    """

    kind = "delta_gamma"

    def options(self, view: View, sold: Greeks, listed: Greeks, usual: Greeks) -> Tensor:
        return _lagging(view, _ratio(view, sold.gamma, listed.gamma, usual.gamma))


class DeltaVega(_WithAnOption):
    """The listed option offsets the vega, and the stock the delta that is left.

    Examples:
        >>> both = fit("gbm", contracts.Call(days=5), hedges="option")
        >>> both.judge(policies.DeltaVega())["std"] < 0.7 * both.judge(policies.NoHedge())["std"]
        True
    """

    kind = "delta_vega"

    def options(self, view: View, sold: Greeks, listed: Greeks, usual: Greeks) -> Tensor:
        return _lagging(view, _ratio(view, sold.vega, listed.vega, usual.vega))


class HeldOption(_WithAnOption):
    """The listed option is bought once, between the gamma's ratio and the vega's, and kept. The
    stock holds the minimum-variance delta of the rest.

    Examples:
        >>> both = fit("gbm", contracts.Call(days=5), hedges="option")
        >>> both.judge(policies.HeldOption())["std"] < 0.7 * both.judge(policies.NoHedge())["std"]
        True
    """

    kind = "held_option"
    smile = True

    def options(self, view: View, sold: Greeks, listed: Greeks, usual: Greeks) -> Tensor:
        ratios = (
            _ratio(view, sold.gamma, listed.gamma, usual.gamma),
            _ratio(view, sold.vega, listed.vega, usual.vega),
        )
        held = view.day.position[view.rows]
        return torch.where(held == 0, (ratios[0] + ratios[1]) / 2, held)


def desk_rules(problem: Problem) -> dict[str, Rule]:
    """Those that apply. On a surface, `delta` is among them."""
    quoted = on_the_surface(problem.market, problem.contract)
    rules: dict[str, Rule] = {"delta": ImpliedDelta()} if quoted else {}
    rules |= {"minimum_variance": MinimumVariance()} if has_a_smile(problem) else {}
    if problem.listed_option and (quoted or problem.contract.closed_form):
        rules |= {rule.kind: rule for rule in (DeltaGamma(), DeltaVega(), HeldOption())}
    return rules
