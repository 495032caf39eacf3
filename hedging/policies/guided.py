"""The actor for any contract and any instruments."""

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.kernels.scan import scanned
from hedging.core.tensors import Days, Rng, as_days, column, joined, soft_clip
from hedging.episode import Episode, episodes, still_episode
from hedging.markets.base import State
from hedging.policies.actors import Actor
from hedging.policies.base import Pnl, unknown_pnl
from hedging.policies.networks import Network
from hedging.policies.scan import LaggingScan
from hedging.pricing.features import NAMED_ASSETS, timed_features
from hedging.pricing.quoted import contract_greeks, on_the_surface
from hedging.pricing.reference import kink_distances, reference, reference_along
from hedging.problem import Problem

TAPER = 0.1  # the correction halves each time d₁² grows by the inverse of this
FARTHEST_D1 = 20
OUTPUT_SCALE = 0.3  # the network's outputs are of order one, and corrections smaller
LAG_BIAS, INERTIA_BIAS = 2, 1  # it starts with a small lag
REACTIONS = 2  # to the running P&L: each is a direction times tanh(offset + gain · loss)
REACTION_OFFSETS = (-0.5, 0.5)
PILOT_STATES, FEWEST_PILOT_PATHS = 2**17, 64
SPREAD_TO_SCALE = 1.5  # a position's scale, over the shares that are as volatile as the payoff
ROUGH_SCALE_REACH = 8.0  # a scale from the pilot says little of the largest position needed
LEAST_SHARES, LEAST_MONEY = 5e-7, 1e-4  # for each unit of notional
DAYS_LEFT_FOR_A_SKIP, LONGEST_SKIP = 20, 6  # in a rough rollout
OUTLIER = 5  # deviations, at which a standardized input levels off


class GuidedActor(Actor):
    """Aims at the delta hedge plus a bounded correction, and lags behind it to save on costs.

    The stock offsets the delta of what it holds in other instruments. It sees the basket, and
    whatever else the problem has. A pilot sample sets the scale of those other inputs and outputs,
    so that any contract starts equally well.

    For a European option the correction and the lag taper off far from the strike. An adversary can
    drive the spot up for months, and there the smallest error in shares is a large one in money.
    """

    centre: Tensor  # [F], of the inputs beside the basket's
    spread: Tensor
    scales: Tensor  # [I], of the positions
    money: Tensor  # the scale of the terminal loss

    def __init__(
        self, problem: Problem, network: Network, width: int, bound: float, stress: float, rng: Rng
    ) -> None:
        super().__init__(problem)
        self.bound, self.stress, self.remembers = bound, stress, network.remembers
        ledger, days = problem.ledger, problem.contract.days
        self.costly = any(ledger.costs + ledger.quadratic_costs)
        self.anchor = _anchor(problem)
        count = max(PILOT_STATES // (days * problem.market.size), FEWEST_PILOT_PATHS)
        first = still_episode(problem, rng.device)
        if problem.observe_pnl or self._more_inputs(self._outlook(self.seen(first)[0], days))[1]:
            pilot = Episode.cat(list(episodes(problem, count, Rng(rng.seed, device=rng.device))))
            for name, value in self._from_pilot(pilot).items():
                self.register_buffer(name, value)
        size, kinds = len(problem.instruments), len(problem.hedges)
        reactions = REACTIONS * problem.observe_pnl
        self.outputs = [size * (1 + reactions), kinds, kinds, reactions, reactions]
        features = len(self.inputs(self.seen(first)[0], days)) - 1 - size
        self.network = network.for_actor(features, sum(self.outputs), width, rng)

    def _from_pilot(self, pilot: Episode) -> dict[str, Tensor]:
        problem, size = self.problem, self.problem.market.size
        notional, gains = problem.contract.notional, problem.ledger.moves(pilot.prices)
        noise = gains.std((1, 2)) + 1e-12
        shares = (pilot.payoff.std() / gains[:size].sum((0, 1)).std()).clamp(
            min=LEAST_SHARES * notional
        )
        loss = pilot.payoff
        if rough := reference_along(problem.market, problem.contract, pilot.states):
            hedged = rough.value[0] + (rough.delta * gains[:size]).sum((0, 1))
            loss = loss - problem.contract.quantity * hedged
        found = {
            "scales": SPREAD_TO_SCALE * shares * noise[:size].repeat(len(problem.hedges)) / noise,
            "money": loss.std() + LEAST_MONEY * notional,
        }
        outlook = self._outlook(self.seen(pilot), pilot.clock[pilot.trading_dates])
        if rows := self._more_inputs(outlook)[1]:
            inputs = torch.cat(rows).flatten(1)
            found["centre"] = centre = inputs.mean(1)
            found["spread"] = inputs.std(1).maximum(1e-3 * centre.abs() + 1e-9)
        return found

    def seen(self, episode: Episode) -> State:
        """A network that remembers sees the return since it last traded, and its days' sizes."""
        states, dates = super().seen(episode), episode.trading_dates
        if not self.remembers:
            return states
        logs = episode.states.spot.log()
        sizes = logs.diff(dim=1, prepend=logs[:, :1]).abs().cumsum(1)
        logs, sizes = (x[:, dates].diff(dim=1, prepend=x[:, :1]) for x in (logs, sizes))
        for period in self._periods(episode) if self.review_every else ():
            logs[:, period.start] = sizes[:, period.start] = 0
        return states.replace(last_return=logs, last_range=sizes)

    def _outlook(self, state: State, days_left: Days) -> Outlook:
        return Outlook.of(self.problem.market, self.problem.contract, state, days_left, self.stress)

    def _more_inputs(self, outlook: Outlook) -> tuple[Tensor, list[Tensor]]:
        """The delta hedge [N, ...], and inputs [·, ...] beside the basket's."""
        problem, state, size = self.problem, outlook.state, self.problem.market.size
        contract, named = problem.contract, state.named

        def few(x: Tensor) -> Tensor:
            return x if size <= NAMED_ASSETS else x.mean(0, keepdim=True)

        rows = [named[x] for x in ("memory", *problem.market.hidden_names) if x in named]
        rows += [few(named[x]) for x in ("last_return", "last_range") if x in named]
        if on_the_surface(problem.market, contract):
            greeks = contract_greeks(problem.market, contract, state, outlook.days)
            guide = contract.quantity * (greeks.delta + (not self.anchor) * greeks.smile)
            rows += [greeks.gamma * state.spot * outlook.days.sqrt(), greeks.smile]
        elif contract.closed_form:
            guide = problem.gross_up * contract.quantity * outlook.shares * outlook.black.delta
        elif rough := reference(outlook):
            guide = contract.quantity * rough.delta
            rows += [rough.value[None], *kink_distances(outlook)]
        else:
            guide = torch.zeros_like(state.spot)
            rows += [contract.basket(state.spot)[None], *kink_distances(outlook)]
        days = outlook.days.expand(1, *state.shape)
        for i, hedge in enumerate(problem.hedges[1:]):
            own = slice(i * size, (i + 1) * size)
            rows += [few(state.hedge_price[own] / state.spot), few(state.hedge_delta[own])]
            if hedge.roll_days:
                rows.append((hedge.roll_days - (contract.days - days) % hedge.roll_days).sqrt())
        if rows:
            rows += [days.sqrt(), *map(few, (state.spot.log(), state.variance.sqrt(), guide))]
        return guide, rows

    def inputs(self, state: State, days_left: Days) -> Tensor:
        """The taper, the delta hedge [N], other instruments' deltas, and the network's inputs."""
        outlook = self._outlook(state, days_left)
        guide, more = self._more_inputs(outlook)
        taper = torch.ones_like(guide[:1])
        if self.problem.contract.closed_form:
            taper = torch.exp2(outlook.black.d1.square().clamp(max=FARTHEST_D1**2) * -TAPER)[None]
        rows = [taper, guide, state.named.get("hedge_delta", guide[:0]), timed_features(outlook)]
        if more:
            standard = (torch.cat(more) - _rows(self.centre, guide)) / _rows(self.spread, guide)
            rows.append(soft_clip(standard, OUTLIER) / 2)
        return torch.cat(rows)

    def _units(self, like: Tensor, days_left: Days) -> tuple[Tensor, Tensor, Tensor]:
        """By instrument [I, ...]: the unit of a correction, its bound, and the largest lag."""
        problem, size = self.problem, self.problem.market.size
        rough = (ROUGH_SCALE_REACH * self.bound,) * len(problem.instruments)
        if not problem.contract.closed_form:
            return _rows(self.scales, like), column(rough, like), _rows(self.scales, like)
        covered = tuple(abs(problem.contract.quantity) * x for x in problem.covered_position)
        # An asset may hedge for the others, so a light one gets the unit of an average one.
        unit, lag = column((sum(covered) / size,) * size, like), column(covered, like)
        if dividends := problem.market.dividends:
            lag = lag * torch.exp(-column(dividends, like) * as_days(days_left, like))
        if len(problem.hedges) > 1:
            others = _rows(self.scales[size:], like)
            unit, lag = (
                torch.cat([unit, others]),
                torch.cat([lag, others.expand(-1, *lag.shape[1:])]),
            )
        return unit, column((self.bound,) * size + rough[size:], like), lag

    def from_inputs(self, inputs: Tensor, days_left: Days) -> Tensor:
        """The target, the largest lag and the share of the gap left open, then the reactions."""
        guides, features = inputs.tensor_split([1 + len(self.problem.instruments)])
        return self._plan_from(self.network(features), guides, days_left)

    def _plan_from(self, outputs: Tensor, guides: Tensor, days_left: Days) -> Tensor:
        size, count = self.problem.market.size, len(self.problem.instruments)
        taper, guide, deltas = guides.tensor_split([1, 1 + size])
        unit, bound, widest = self._units(guide, days_left)
        moves, lag, inertia, offset, gain = outputs.split(self.outputs)
        # As soft_clip, with a bound for each instrument.
        moves = torch.sigmoid(moves.unflatten(0, (-1, count)) * (2 * OUTPUT_SCALE / bound)) - 0.5
        moves = moves * (taper * (2 * bound * unit))
        if self.anchor:
            moves = torch.cat([moves[:1] + column(self.anchor, guide), moves[1:]])
        stock = moves[:, :size]
        if count > size:
            stock = stock - (moves[:, size:] * deltas).unflatten(1, (-1, size)).sum(1)
            lag, inertia = (x.repeat_interleave(size, 0) for x in (lag, inertia))
        rows = [stock[0] + guide, moves[0, size:], taper * torch.sigmoid(lag - LAG_BIAS) * widest]
        rows.append(torch.sigmoid(inertia - INERTIA_BIAS))
        if self.problem.observe_pnl:
            directions = torch.cat([stock[1:], moves[1:, size:]], 1).flatten(0, 1)
            offset = offset + column(REACTION_OFFSETS, offset)
            rows += [directions, offset, (1 + gain) / (2 * self.money)]
        return joined(rows)

    def mean(self, plan: Tensor, position: Tensor, pnl: Pnl = unknown_pnl) -> Tensor:
        count = len(position)
        if not self.problem.observe_pnl:
            target, lag, inertia = plan.split(count)
        else:
            rest = [REACTIONS * count, REACTIONS, REACTIONS]
            sizes = [count, count, len(plan) - 2 * count - sum(rest), *rest]
            target, lag, inertia, directions, offset, gain = plan.split(sizes)
            reactions = torch.addcmul(offset, gain, pnl(), value=-1).tanh()[:, None]
            target = target + (directions.unflatten(0, (REACTIONS, count)) * reactions).sum(0)
        return target + (inertia * (position - target)).clamp(-lag, lag) if self.costly else target

    def rollout(
        self,
        episode: Episode,
        taken: Tensor | None = None,
        held: Tensor | None = None,
        gained: Tensor | float = 0.0,
    ) -> Tensor:
        problem, positions = self.problem, None
        if taken is None and not problem.observe_pnl and not episode.trading_dates.start:
            start = torch.zeros_like(episode.prices.price[:, 0]) if held is None else held
            if self._repays(episode):
                features = self.inputs_along(episode)[1 + len(start) :]
                spans = self._periods(episode) if self.remembers else self._blocks(episode)
                outputs = joined([self.network(features[:, t]) for t in spans], 1)
                positions = self._in_one_loop(episode, start, outputs)
            if positions is None and self.costly and torch.is_grad_enabled():
                positions = self._in_one_step_of_autograd(episode, start)
        if positions is None:
            return super().rollout(episode, taken, held, gained)
        if problem.trade_every > 1:
            positions = positions.repeat_interleave(problem.trade_every, 1)[:, : episode.days]
        return episode.closed(positions)

    def rough_rollout(self, episode: Episode) -> Tensor:
        """Far from expiry, the network's answer for a European option serves for several days."""
        problem, start, positions = self.problem, episode.prices.price[:, 0], None
        smooth = problem.contract.closed_form and len(problem.hedges) == problem.trade_every == 1
        if smooth and not (self.remembers or problem.observe_pnl) and self._repays(episode):
            asked, repeats = _sparse_dates(episode.days)
            features = self.inputs_along(episode)[1 + len(start) :]
            outputs = self.network(features.index_select(1, asked)).index_select(1, repeats)
            positions = self._in_one_loop(episode, torch.zeros_like(start), outputs)
        return self.rollout(episode) if positions is None else positions

    # Two faster ways to the positions [I, trading dates, B] of `Policy.rollout`.

    def _in_one_loop(self, episode: Episode, held: Tensor, outputs: Tensor) -> Tensor | None:
        """From the network's outputs [·, trading dates, B]."""
        problem, dates, kept = self.problem, episode.trading_dates, episode.prices.kept

        def day(
            before: Tensor, outputs: Tensor, guides: Tensor, days: Tensor, kept: Tensor
        ) -> Tensor:
            plan = self._plan_from(outputs, guides, days[0])
            return problem.within_limits(self.trade(plan, before * kept))

        guides, clock = self.inputs_along(episode)[: 1 + len(held)], episode.clock[None, dates]
        kept = torch.ones_like(clock) if kept is None else kept[:, dates].clone()
        kept[:, 0] = 1  # `held` is what is left on the first date
        return scanned(problem, day, held, [outputs, guides, clock, kept], ("day", self.constants))

    def _in_one_step_of_autograd(self, episode: Episode, held: Tensor) -> Tensor:
        problem, dates, kept = self.problem, episode.trading_dates, episode.prices.kept
        plans = torch.cat([some.transpose(0, 1) for some in self.plans_by_block(episode)])
        limits = problem.limits and tuple(column(ends, held) for ends in problem.limits)
        kept = None if kept is None else kept[:, dates].transpose(0, 1)
        parts = (part.contiguous() for part in plans.split(len(held), 1))
        positions: Tensor = LaggingScan.apply(*parts, held, kept, limits)
        return positions.transpose(0, 1)


def _sparse_dates(days: int) -> tuple[Tensor, Tensor]:
    """The dates on which to ask the network, and for each date the latest of those."""
    asked, latest = list[int](), list[int]()
    while (date := len(latest)) < days:
        latest += [len(asked)] * min(max((days - date) // DAYS_LEFT_FOR_A_SKIP, 1), LONGEST_SKIP)
        asked.append(date)
    return torch.tensor(asked), torch.tensor(latest)


def _anchor(problem: Problem) -> tuple[float, ...]:
    """On a surface, a listed option that outlives a call or a put starts as its cover."""
    option, contract = problem.listed_option, problem.contract
    if not (
        problem.market.prices_contracts
        and contract.closed_form
        and option
        and option.days >= contract.days
    ):
        return ()
    return tuple(
        contract.quantity * sum(contract.basket_weights) * (x is option) for x in problem.hedges
    )


def _rows(values: Tensor, like: Tensor) -> Tensor:
    """[K] as [K, 1, ...]."""
    return values.view(-1, *[1] * (like.dim() - 1))
