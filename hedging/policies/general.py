"""The static actor for any contract and any instruments."""

import numpy as np
import torch
from torch import Tensor

from hedging.contracts import Contract
from hedging.core.networks import Mlp
from hedging.core.tensors import Rng, column, soft_clip
from hedging.markets.base import State
from hedging.markets.paths import countdown
from hedging.policies.actors import INERTIA_BIAS, LAG_BIAS, OUTPUT_SCALE, TAPER
from hedging.policies.base import Policy
from hedging.pricing.analytic import Days, Lognormal, as_days
from hedging.pricing.features import NAMED_ASSETS, timed_features, timed_size
from hedging.problem import Problem

PILOT_STATES = 2**17
LEAST_TAPER = 0.1
REACTIONS = 2  # to the running P&L: each is a direction times tanh(offset + gain · loss)


class GeneralActor(Policy):
    """Aims at the reference delta plus a correction, and lags behind it to save on costs.

    The stock offsets the delta of what it holds in other instruments. A pilot sample sets the
    scale of every input and output, so that any contract starts equally well.
    """

    centre: Tensor  # [F], of the inputs that the pilot standardizes
    spread: Tensor
    room: Tensor  # [I], a typical position
    money: Tensor  # a typical terminal loss

    def __init__(self, problem: Problem, width: int, rng: Rng) -> None:
        super().__init__(problem)
        self.watches_pnl, days = problem.observe_pnl, problem.contract.days
        count = max(PILOT_STATES // (days * problem.market.size), 64)
        pilot = State.cat(list(problem.paths(count, rng)), 1)
        inputs = self._unscaled(pilot[:-1], countdown(days, rng.device)).flatten(1)
        self.register_buffer("centre", inputs.mean(1))
        self.register_buffer("spread", inputs.std(1).maximum(1e-3 * self.centre.abs() + 1e-9))
        room, money = self._scales(pilot)
        self.register_buffer("room", room)
        self.register_buffer("money", money)
        size, kinds, reactions = len(room), len(problem.hedges), REACTIONS * self.watches_pnl
        self.outputs = [size * (1 + reactions), kinds, kinds, reactions, reactions]
        sizes = [timed_size(problem.market) + len(inputs), width, width, sum(self.outputs)]
        self.network = Mlp(sizes, torch.relu_, rng)
        ledger = problem.ledger
        self.costly = any(np.hstack([ledger.transaction_cost, ledger.quadratic_cost]))

    def _guide(self, state: State) -> Tensor:
        """The reference delta [N, ...] of all that was sold, if there is one."""
        delta = state.named.get("reference_delta", torch.zeros_like(state.spot))
        return self.problem.contract.quantity * delta

    def _scales(self, pilot: State) -> tuple[Tensor, Tensor]:
        problem, size = self.problem, self.problem.market.size
        prices, rolls = problem.accounts(pilot)
        assert rolls is not None
        gains = problem.ledger.excess_move(prices[:, :-1], rolls.proceeds)
        payoff = problem.contract.quantity * problem.contract.settle(
            pilot.spot, problem.market.rate
        )
        guide, noise = self._guide(pilot)[:, :-1], gains.std((1, 2)) + 1e-12
        shares = (payoff.std() / gains[:size].sum((0, 1)).std()).clamp(
            min=1e-4 * problem.size / 200
        )
        room = 1.5 * shares * noise[:size].repeat(len(problem.hedges)) / noise
        loss = payoff - (guide * gains[:size]).sum((0, 1))
        if "reference" in pilot.named:  # the premium differs from start to start
            loss = loss - problem.contract.quantity * pilot.reference[0, 0]
        return room, loss.std() + 1e-4 * problem.size

    def _unscaled(self, state: State, days_left: Days) -> Tensor:
        """Inputs [F, ...] beside the basket's own."""
        problem, size, named = self.problem, self.problem.market.size, state.named
        days = as_days(days_left, state.spot).expand(1, *state.shape)

        def few(x: Tensor) -> Tensor:
            return x if size <= NAMED_ASSETS else x.mean(0, keepdim=True)

        rows = [
            days.sqrt(),
            few(state.spot.log()),
            few(state.variance.sqrt()),
            few(self._guide(state)),
        ]
        wanted = ("memory", "landmarks", "reference", *problem.market.hidden_names)
        rows += [named[name] for name in wanted if name in named]
        others = (state.quoted_price.split(size)[1:], state.quoted_delta.split(size)[1:])
        for hedge, price, delta in zip(problem.hedges[1:], *others, strict=True):
            rows += [few(price / state.spot), few(delta)]
            if hedge.roll_days:
                rows.append(
                    (hedge.roll_days - (problem.contract.days - days) % hedge.roll_days).sqrt()
                )
        return torch.cat(rows)

    def inputs(self, state: State, days_left: Days) -> Tensor:
        """All that needs no weights [1 + F, ...]: the taper, then the network's inputs."""
        lognormal = Lognormal(self.problem.market, self.problem.european, state, days_left)
        shape = (-1, *[1] * len(state.shape))
        own = (self._unscaled(state, days_left) - self.centre.view(shape)) / self.spread.view(shape)
        taper = torch.ones_like(own[0])
        if isinstance(
            self.problem.contract, Contract
        ):  # far from the strike it needs no correction
            near = torch.exp2(lognormal.black.d1.square().clamp(max=400) * -TAPER)
            taper = LEAST_TAPER + (1 - LEAST_TAPER) * near
        return torch.cat([taper[None], timed_features(lognormal), soft_clip(own, 5) / 2])

    def plan(self, state: State, days_left: Days) -> Tensor:
        """The target, the largest lag and the share of the gap left open, then the reactions."""
        inputs = self.inputs(state, days_left)
        size, room = len(state.spot), inputs[0] * self.room.view(-1, *[1] * len(state.shape))
        moves, lag, inertia, offset, gain = self.network(inputs[1:]).split(self.outputs)
        moves = OUTPUT_SCALE * room * moves.unflatten(0, (-1, len(room)))
        if len(self.problem.hedges) > 1:
            deltas = (moves[:, size:] * state.quoted_delta[size:]).unflatten(1, (-1, size)).sum(1)
            moves = torch.cat([moves[:, :size] - deltas, moves[:, size:]], 1)
        target = torch.cat([moves[0, :size] + self._guide(state), moves[0, size:]])
        lag = room * torch.sigmoid(lag - LAG_BIAS).repeat_interleave(size, 0)
        inertia = torch.sigmoid(inertia - INERTIA_BIAS).repeat_interleave(size, 0)
        rows = [target, lag, inertia]
        if self.watches_pnl:
            offset = offset + column((-0.5, 0.5), offset)
            rows += [moves[1:].flatten(0, 1), offset, (1 + gain) / (2 * self.money)]
        return torch.cat(rows)

    def _lagging(self, target: Tensor, lag: Tensor, inertia: Tensor, position: Tensor) -> Tensor:
        return target + (inertia * (position - target)).clamp(-lag, lag) if self.costly else target

    def trade(self, plan: Tensor, position: Tensor) -> Tensor:
        target, lag, inertia = plan.chunk(3)
        return self._lagging(target, lag, inertia, position)

    def trade_on_pnl(self, plan: Tensor, position: Tensor, loss: Tensor) -> Tensor:
        size = len(position)
        target, lag, inertia, moves, offset, gain = plan.split(
            [size, size, size, REACTIONS * size, REACTIONS, REACTIONS]
        )
        reactions = torch.addcmul(offset, gain, loss).tanh()[:, None]
        target = target + (moves.unflatten(0, (REACTIONS, size)) * reactions).sum(0)
        return self._lagging(target, lag, inertia, position)
