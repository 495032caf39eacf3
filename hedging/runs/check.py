"""Tries a user's own class on small inputs, and names its first mistake."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor

from hedging.contracts import Call, Derivative, European
from hedging.core.errors import InputError
from hedging.core.hardware import as_a_guest
from hedging.core.settings import is_built_in
from hedging.core.tensors import Rng, seeded_globally
from hedging.episode import episodes
from hedging.instruments import Instrument, Stock, VarianceSwap
from hedging.markets import Gbm, Market, Merton, State
from hedging.markets.paths import neutral_paths, simulate
from hedging.policies import Network, Rule
from hedging.policies.rules import RulePolicy
from hedging.problem import Problem
from hedging.risk import RiskMeasure, Score
from hedging.runs.schema import dump

PATHS = 37  # no other axis is likely to be as long
FAIRNESS_PATHS, FAIRNESS_DAYS = 40_000, 21
STANDARD_ERRORS, PRICE_ERROR = 4.5, 0.01  # what a mean gain may be: the second in its deviations


class _Trial:
    def __init__(self, thing: Any) -> None:
        self.name = type(thing).__name__

    def expect(self, holds: Any, member: str, rule: str) -> None:
        if not holds:
            raise InputError(f"{self.name}.{member} {rule}")

    def call(self, member: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except InputError:
            raise
        except Exception as error:
            shapes = [
                list(getattr(x, "spot", x).shape)
                for x in arguments
                if isinstance(x, Tensor | State)
            ]
            raise InputError(
                f"{self.name}.{member} fails on inputs of shapes {shapes}: {error}"
            ) from error

    def tensor(self, member: str, value: Any, shape: tuple[int, ...], axes: str) -> Tensor:
        self.expect(
            isinstance(value, Tensor), member, f"must give a tensor, not {type(value).__name__}"
        )
        rule = f"must have the shape {axes}, here {list(shape)}, but has {list(value.shape)}"
        self.expect(value.shape == shape, member, rule)
        self.expect(value.is_floating_point(), member, f"must hold real numbers, not {value.dtype}")
        self.expect(value.isfinite().all(), member, "must be finite")
        return value

    def adapted(self, member: str, function: Callable[[State], Tensor], paths: State) -> None:
        """Each date's value must stay as it is when later prices change."""
        whole, days = function(paths), paths.shape[0] - 1
        for date in sorted({0, 1, days // 3, days // 2, days - 2, days - 1} & set(range(days))):
            for factor in (0.5, 2.0):
                spot = paths.spot.clone()
                spot[:, date + 1 :] *= factor
                same = torch.isclose(
                    function(paths.replace(spot=spot)), whole, rtol=1e-4, atol=1e-5
                )
                rule = f"looks ahead: its value on day {date} changes with later prices"
                self.expect(same[:, : date + 1].all(), member, rule)


def _check_market(market: Market) -> None:
    trial, size, rng = _Trial(market), market.size, Rng("check")
    start = trial.call("start", market.start, PATHS)
    trial.expect(isinstance(start, State), "start", "must return a State")
    trial.tensor("start's spot", start.spot, (size, PATHS), "[assets, paths]")
    shocks = rng.normal(market.shock_size, PATHS)
    before = start.map(Tensor.clone)
    after = trial.call("step", market.step, start, shocks.clone())
    trial.expect(isinstance(after, State), "step", "must return a State")
    trial.expect(
        all(map(torch.equal, before.tensors, start.tensors)),
        "step",
        "must not change its state in place",
    )
    trial.tensor("step's spot", after.spot, (size, PATHS), "[assets, paths]")
    for name in (start.named.keys() ^ after.named.keys()) - {"variance", "q"}:
        trial.expect(
            False, "step", f"must return the tensors that start does, but only one has {name}"
        )
    for name in start.named.keys() & after.named.keys():
        shape = (len(start.named[name]), PATHS)
        for member, state in (("start", start), ("step", after)):
            trial.tensor(f"{member}'s {name}", state.named[name], shape, "[components, paths]")
    again = market.step(start, shocks.clone()).spot
    trial.expect(
        torch.equal(again, after.spot), "step", "must take all its randomness from the shocks"
    )
    spots = simulate(market, market.initial_state(PATHS), 20, rng).spot
    trial.expect(
        (spots > 0).all() and spots.isfinite().all(),
        "step",
        "must keep the spots positive and finite",
    )
    if not market.hidden_names:  # the backward sweeps draw many next days for each state
        wide = trial.call(
            "step",
            market.transition,
            market.initial_state(PATHS)[:, None],
            rng.normal(market.shock_size, PATHS, 3),
        )
        trial.tensor("step's spot", wide.spot, (size, PATHS, 3), "of the shocks' batch axes")


def _check_fair(instrument: Instrument, market: Market) -> None:
    """No free money: under the risk-neutral twin its discounted gain has a mean of zero."""
    own_prices = market.quotes_its_options and not isinstance(instrument, Stock | VarianceSwap)
    if not instrument.fair or own_prices:
        return
    rng, count = Rng("check"), max(FAIRNESS_PATHS // market.size, 2000)
    for multiple in (1.0,) if market.constant_variance else (0.5, 3.0):
        start = market.initial_state(count)
        start = start.replace(
            variance=(multiple * start.variance).clamp(max=market.variance_ceiling)
        )
        paths = neutral_paths(
            market, start, min(instrument.roll_days or FAIRNESS_DAYS, FAIRNESS_DAYS), rng
        )
        price, proceeds, delta = (x.double() for x in instrument.quotes(market, paths))
        growth = math.exp(market.rate)
        gains = proceeds[:, 1:] - growth * price[:, :-1]
        if not isinstance(instrument, Stock):  # the stock is fair, so hedging only removes noise
            gains -= delta[:, :-1] * (
                market.with_dividends(paths.spot)[:, 1:] - growth * paths.spot[:, :-1]
            )
        gains = gains.sum(1)
        allowed = (
            STANDARD_ERRORS * gains.std(1) / count**0.5
            + PRICE_ERROR * gains.std(1)
            + 1e-5 * price.abs().mean((1, 2))
        )
        if (gains.mean(1).abs() > allowed).any():
            worst = float(gains.mean(1)[(gains.mean(1).abs() / allowed).argmax()])
            cure = (
                f"correct {type(instrument).__name__}.quotes, or set its fair = False if that "
                "is meant"
            )
            if is_built_in(type(instrument)):
                member = "risk_neutral" if isinstance(instrument, Stock) else "variance_sum"
                cure = f"correct {type(market).__name__}.{member}"
            raise InputError(
                f"the {instrument.kind} leaves free money: under the risk-neutral twin of "
                f"{type(market).__name__} it gains {worst:.3g} in {paths.shape[0] - 1} days; {cure}"
            )


def _check_contract(contract: Derivative, market: Market) -> None:
    trial, contract = _Trial(contract), contract.on(market.default_weights)
    paths = simulate(market, market.initial_state(PATHS), contract.days, Rng("check"))
    if contract.closed_form:
        return _check_european(cast(European, contract), trial)
    for leg in getattr(contract, "legs", ()):
        _check_contract(leg, market)
    payoff = trial.call("payoff", contract.settle, paths.spot.clone(), market.rate)
    trial.tensor("payoff", payoff, (PATHS,), "[paths]")
    alone = contract.settle(paths.spot[..., :5].clone(), market.rate)
    trial.expect(
        torch.allclose(alone, payoff[:5], rtol=1e-4, atol=1e-4),
        "payoff",
        "must treat each path by itself",
    )
    if (memory := trial.call("memory", contract.memory, paths.spot.clone())) is not None:
        trial.expect(isinstance(memory, Tensor), "memory", "must give a tensor")
        shape = (len(memory) if memory.dim() == 3 else 1, contract.days + 1, PATHS)
        trial.tensor("memory", memory.float(), shape, "[statistics, days + 1, paths]")
        trial.adapted("memory", lambda state: contract.memory(state.spot).float(), paths)  # type: ignore[union-attr]
    for name in ("cash_flows", "ended"):
        method = getattr(contract, name)
        if (found := trial.call(name, method, paths.spot.clone())) is not None:
            trial.expect(isinstance(found, Tensor), name, "must give a tensor")
            trial.tensor(name, found.float(), (contract.days + 1, PATHS), "[days + 1, paths]")
            trial.adapted(name, lambda state, f=method: f(state.spot).float()[None], paths)  # type: ignore[misc]
    if (ended := contract.ended(paths.spot)) is not None:
        trial.expect((ended.float().diff(dim=0) >= 0).all(), "ended", "must stay true once it is")
        flows = contract.cash_flows(paths.spot)
        late = flows is not None and (flows[1:] * ended[:-1]).any()
        trial.expect(not late, "cash_flows", "must be zero after the contract has ended")


def _check_european(contract: European, trial: _Trial) -> None:
    basket = contract.strike * torch.linspace(0.05, 4, 80, dtype=torch.float64)
    payoff = trial.tensor(
        "payoff", trial.call("payoff", contract.payoff, basket), (80,), "of the basket"
    )
    cure = "which the dynamic trainers and the pricer rely on; subclass PathContract instead"
    trial.expect(
        payoff.diff(n=2).min() > -1e-9 * contract.strike, "payoff", f"is not convex, {cure}"
    )
    strike, deviation = basket.new_full((), contract.strike), 1e-5
    d1 = (basket / strike).log() / deviation
    value = trial.call("value", contract.value, basket, strike, d1, d1 - deviation)
    agree = torch.allclose(value, payoff, atol=1e-3 * contract.strike)
    trial.expect(
        agree, "value", f"does not end at the payoff, {cure}, or override value and delta too"
    )


def _check_score(score: Score) -> None:
    trial, u = _Trial(score), torch.logspace(0, 3, 61, dtype=torch.float64)
    members = {"g": score.g, "dg": score.dg, "d2g": score.d2g}
    found = {
        n: trial.tensor(n, trial.call(n, f, u), (61,), "of its input") for n, f in members.items()
    }
    slopes = found["g"].diff() / u.diff()
    trial.expect(
        (slopes[:30] < 0).all() and (slopes <= 0).all(), "g", "must be strictly decreasing"
    )
    trial.expect(
        (slopes.diff()[:30] > 0).all() and (found["d2g"] >= 0).all(), "g", "must be strictly convex"
    )
    for name, derivative in pairwise(members):
        measured = (members[name](u * 1.0001) - members[name](u * 0.9999)) / (0.0002 * u)
        close = torch.allclose(measured, found[derivative], rtol=1e-3, atol=1e-12)
        trial.expect(close, derivative, f"is not the derivative of {name}")


def _check_risk(risk: RiskMeasure) -> None:
    trial, rng = _Trial(risk), Rng("check")
    one, other = rng.normal(2, PATHS, 50).double()
    weights = torch.softmax(rng.normal(50).double(), 0)
    value = trial.tensor(
        "value",
        trial.call("value", risk.value, one, weights),
        (PATHS,),
        "[...] for losses [..., M]",
    )
    if not risk.monetary:
        trial.call("value, differentiated,", risk.adversary, one, weights)
        return
    shifted = risk.value(one + 3, weights)
    trial.expect(
        torch.allclose(shifted, value + 3, atol=1e-4), "value", "must rise by any sure loss added"
    )
    mixed = risk.value((one + other) / 2, weights)
    trial.expect(
        (mixed <= (value + risk.value(other, weights)) / 2 + 1e-6).all(), "value", "is not convex"
    )
    chances = trial.call("value, differentiated,", risk.adversary, one, weights).probabilities
    trial.expect(chances.min() > -1e-9, "value", "must not fall when a loss rises")
    if risk.elicitable:
        means = [
            trial.call("score", risk.score, value[:, None] + x, one) @ weights
            for x in (-0.02, 0, 0.02)
        ]
        least = (means[1] < means[0]).all() and (means[1] < means[2]).all()
        trial.expect(least, "score", "is not consistent: its mean is not least at the value")


def _check_instrument(instrument: Instrument, market: Market) -> None:
    trial, paths = (
        _Trial(instrument),
        simulate(market, market.initial_state(PATHS), 12, Rng("check")),
    )
    quotes = trial.call("quotes", instrument.quotes, market, paths)
    for name, rows in quotes._asdict().items():
        trial.tensor(f"quotes' {name}", rows, paths.spot.shape, "[assets, days + 1, paths]")
    trial.adapted("quotes", lambda state: torch.cat(instrument.quotes(market, state)), paths)
    _check_fair(instrument, market)


def _check_network(network: Network) -> None:
    """Its weights are drawn anew, since a last layer of zeros would hide any look ahead."""
    trial, rng, dates, inputs, outputs = _Trial(network), Rng("check"), 12, 7, 3
    with seeded_globally(rng), torch.no_grad():
        module = trial.call("build", network.build, inputs, outputs)
        trial.expect(isinstance(module, torch.nn.Module), "build", "must return an nn.Module")
        sample = rng.normal(dates, PATHS, inputs)
        found = trial.call("build's module", module, sample.clone())
        trial.tensor("build's output", found, (dates, PATHS, outputs), "[dates, paths, outputs]")
        trial.expect(list(module.parameters()), "build", "must return a module that has weights")
        for weight in module.parameters():
            weight.add_(0.3 * rng.normal(*weight.shape))

    @torch.no_grad()
    def run(x: Tensor) -> Tensor:
        with seeded_globally(rng):
            result: Tensor = trial.call("build's module", module, x.clone())
        return result

    for training in (True, False):
        whole = module.train(training) and run(sample)
        for date in range(dates - 1):
            changed = torch.cat(
                [sample[: date + 1], 3 * rng.normal(dates - date - 1, PATHS, inputs)]
            )
            same = torch.allclose(run(changed)[: date + 1], whole[: date + 1], rtol=1e-5, atol=1e-6)
            trial.expect(
                same,
                "build's module",
                f"looks ahead: its output on date {date} changes with later inputs",
            )
    alone = torch.allclose(run(sample[:, :5]), whole[:, :5], rtol=1e-3, atol=1e-3)
    trial.expect(
        alone,
        "build's module",
        "must treat each path by itself: its axes are [dates, paths, inputs]",
    )
    if not network.remembers:
        same = torch.allclose(run(sample[-1:]), whole[-1:], rtol=1e-3, atol=1e-3)
        trial.expect(same, "remembers", "is false, but its output depends on earlier dates")


def _check_rule(rule: Rule, market: Market) -> None:
    problem = Problem(market, Call(days=5).on(market.default_weights), 0.001)
    episode = next(episodes(problem, PATHS, Rng("check")))
    _Trial(rule).call("hold", RulePolicy(problem, rule).rollout, episode)


@as_a_guest()
def check(thing: Any, market: Market | None = None) -> None:
    """Raise an `InputError` that names the mistake in a class of your own, or an object of it.

    It takes a market, a contract, an instrument, a rule, a network, a risk measure or a score. A
    contract, an instrument or a rule is tried on `market`. Training does this too.

    Examples:
        >>> hedging.check(contracts.Asian(days=5))
    """
    if isinstance(thing, type):
        if missing := sorted(getattr(thing, "__abstractmethods__", ())):
            raise InputError(f"{thing.__name__} must define {', '.join(missing)}")
        thing = thing()
    size = len(getattr(thing, "weights", None) or "1")
    market = market or (Gbm() if size == 1 else Merton(assets=tuple(map(str, range(size)))))
    if market.finite:
        market = market.pricing_model or Merton(assets=market.assets)
    if isinstance(thing, Market):
        if not thing.finite:
            _check_market(thing)
            if thing.risk_neutral():
                _check_fair(Stock(), thing)
    elif isinstance(thing, Derivative):
        _check_contract(thing, market)
    elif isinstance(thing, Score):
        _check_score(thing)
    elif isinstance(thing, RiskMeasure):
        _check_risk(thing)
    elif isinstance(thing, Instrument):
        _check_instrument(thing, market)
    elif isinstance(thing, Network):
        _check_network(thing)
    elif isinstance(thing, Rule):
        _check_rule(thing, market)
    else:
        raise InputError(
            f"{thing!r} is no market, contract, instrument, rule, network, risk measure or score"
        )
    dump(thing)


def check_outside(market: Market, *others: Any) -> None:
    """Check those that are not built in, or hold any that are not."""
    for thing in (market.pricing_model, *others):
        if thing is not None and not all(
            is_built_in(type(x)) for x in (thing, *getattr(thing, "legs", ()))
        ):
            check(thing, market)
        elif (
            isinstance(thing, VarianceSwap)
            and (model := market.pricing_model)
            and not is_built_in(type(model))
        ):
            _check_fair(thing, model)
