"""Networks that only stored runs still need. No new run is trained with them."""

from collections.abc import Mapping

import torch
from torch import Tensor

from hedging.contracts import Call, Outlook
from hedging.core.networks import Mlp
from hedging.core.tensors import Days, Rng, as_days, column, soft_clip
from hedging.core.units import START_SPOT
from hedging.episode import Episode
from hedging.instruments import Instrument, ListedCall, ListedPut
from hedging.markets.base import Market, State
from hedging.policies import guided
from hedging.policies.actors import Actor
from hedging.pricing.features import NAMED_ASSETS, timed_features
from hedging.pricing.reference import differentiated_reference, kink_distances
from hedging.problem import Problem

LEAST_TAPER = 0.1


class _BlackCall(ListedCall):
    def deviation(self, market: Market, paths: State, moneyness: Tensor, left: Tensor) -> Tensor:
        return market.variance_sum(paths.variance, left).sqrt()


class _BlackPut(_BlackCall):
    side = -1


def _as_release_2_quoted(hedge: Instrument) -> Instrument:
    if not isinstance(hedge, ListedCall | ListedPut):
        return hedge
    return (_BlackCall if hedge.side > 0 else _BlackPut)(days=hedge.days, moneyness=hedge.moneyness)


def stored_actor(problem: Problem, weights: Mapping[str, Tensor], rng: Rng) -> Actor | None:
    """The actor that these weights belong to, unless it is today's."""
    return Release2Actor(problem, weights, rng) if "room" in weights else None


class Release2Actor(Actor):
    """Release 2's static actor for any problem but the paper's."""

    centre: Tensor
    spread: Tensor
    room: Tensor  # [I], the positions' scales
    money: Tensor

    def __init__(self, problem: Problem, weights: Mapping[str, Tensor], rng: Rng) -> None:
        super().__init__(problem)
        for name in ("centre", "spread", "room", "money"):
            self.register_buffer(name, weights[name].clone().to(rng.device))
        size, kinds = len(problem.instruments), len(problem.hedges)
        reactions = guided.REACTIONS * problem.observe_pnl
        self.outputs = [size * (1 + reactions), kinds, kinds, reactions, reactions]
        width, features = weights["network.weights.0"].shape
        self.network = Mlp([features, width, width, sum(self.outputs)], torch.relu_, rng)
        self.costly = any(problem.ledger.costs + problem.ledger.quadratic_costs)
        contract = problem.contract
        strike = getattr(contract, "strike", 0) or START_SPOT * sum(contract.basket_weights)
        call = Call(strike=strike, days=contract.days, weights=contract.basket_weights)
        self.option = contract if contract.closed_form else call

    def seen(self, episode: Episode) -> State:
        """It learned from options quoted at the expected variance, and still sees those."""
        states, market = episode.states, self.problem.market.pricing_model
        if market and len(self.problem.hedges) > 1 and not market.quotes_its_options:
            quotes = [
                _as_release_2_quoted(x).quotes(market, states) for x in self.problem.hedges[1:]
            ]
            prices, _, deltas = map(torch.cat, zip(*quotes, strict=True))
            states = states.replace(hedge_price=prices, hedge_delta=deltas)
        return states[episode.trading_dates]

    def inputs(self, state: State, days_left: Days) -> Tensor:
        problem, size, named = self.problem, self.problem.market.size, state.named
        own = Outlook.of(problem.market, problem.contract, state, days_left)
        rough, days = differentiated_reference(own), own.days.expand(1, *state.shape)
        guide = problem.contract.quantity * rough.delta if rough else torch.zeros_like(state.spot)

        def few(x: Tensor) -> Tensor:
            return x if size <= NAMED_ASSETS else x.mean(0, keepdim=True)

        rows = [days.sqrt(), *map(few, (state.spot.log(), state.variance.sqrt(), guide))]
        rows += [named.get("memory", guide[:0]), *kink_distances(own)]
        rows += [rough.value[None] + named.get("paid", 0)] if rough else []
        rows += [named[name] for name in problem.market.hidden_names]
        for i, hedge in enumerate(problem.hedges[1:]):
            place = slice(i * size, (i + 1) * size)
            rows += [few(state.hedge_price[place] / state.spot), few(state.hedge_delta[place])]
            if period := hedge.roll_days:
                rows.append((period - (problem.contract.days - days) % period).sqrt())
        shape, outlook = (
            (-1, *[1] * len(state.shape)),
            Outlook.of(problem.market, self.option, state, days_left),
        )
        standard = (torch.cat(rows) - self.centre.view(shape)) / self.spread.view(shape)
        near = torch.exp2(outlook.black.d1.square().clamp(max=400) * -guided.TAPER)[None]
        taper = (
            LEAST_TAPER + (1 - LEAST_TAPER) * near if problem.contract.closed_form else 0 * near + 1
        )
        deltas = named.get("hedge_delta", guide[:0])
        return torch.cat(
            [taper, guide, deltas, timed_features(outlook), soft_clip(standard, 5) / 2]
        )

    def from_inputs(self, inputs: Tensor, days_left: Days) -> Tensor:
        size, count = self.problem.market.size, len(self.room)
        taper, guide, deltas, features = inputs.tensor_split([1, 1 + size, 1 + count])
        unit = taper * self.room.view(-1, *[1] * (taper.dim() - 1))
        moves, lag, inertia, offset, gain = self.network(features).split(self.outputs)
        moves = guided.OUTPUT_SCALE * unit * moves.unflatten(0, (-1, count))
        if count > size:
            offsets = (moves[:, size:] * deltas).unflatten(1, (-1, size)).sum(1)
            moves = torch.cat([moves[:, :size] - offsets, moves[:, size:]], 1)
        lag = unit * torch.sigmoid(lag - guided.LAG_BIAS).repeat_interleave(size, 0)
        inertia = torch.sigmoid(inertia - guided.INERTIA_BIAS).repeat_interleave(size, 0)
        rows = [moves[0, :size] + guide, moves[0, size:], lag, inertia]
        if self.problem.observe_pnl:  # it read the P&L in money at expiry
            growth = torch.exp(self.problem.market.rate * as_days(days_left, gain))
            offset = offset + column(guided.REACTION_OFFSETS, offset)
            rows += [moves[1:].flatten(0, 1), offset, growth * (1 + gain) / (2 * self.money)]
        return torch.cat(rows)

    mean = guided.GuidedActor.mean
