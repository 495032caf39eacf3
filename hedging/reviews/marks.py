"""A book on the day of a review, as a critic sees it."""

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.tensors import soft_clip
from hedging.episode import Episode
from hedging.markets.base import State
from hedging.pricing.features import NAMED_ASSETS, timed_features
from hedging.pricing.reference import kink_distances, reference
from hedging.problem import Problem

FARTHEST_LOG = 3.0  # in a spot's logarithm, over 100


def _few(x: Tensor, size: int) -> Tensor:
    """Rows [K · N, ...] by asset, or their means [K, ...] where the assets are many."""
    return x if size <= NAMED_ASSETS else x.unflatten(0, (-1, size)).mean(1)


def marks(episode: Episode, date: int) -> State:
    """On one of its dates before expiry, all [·, B]: the `reference` value of what was sold, its
    `delta`, the instruments' `price`, whether it has `ended`, and `features` of the market and of
    the contract's memory.
    """
    problem, state = episode.problem, episode.states[date]
    market, contract, named = problem.market, problem.contract, state.named
    outlook = Outlook.of(market, contract, state, contract.days - episode.first - date)
    none, rough = torch.zeros_like(state.spot), reference(outlook)
    value, delta = (none[0], none) if rough is None else (contract.quantity * x for x in rough)
    rows = [
        timed_features(outlook),
        *(named[x] for x in ("memory", *market.hidden_names) if x in named),
    ]
    rows.append(soft_clip((contract.basket(state.spot) / 100).log(), FARTHEST_LOG)[None])
    if not contract.closed_form:
        rows += [*kink_distances(outlook), value[None], _few(delta, market.size)]
        rows += [_few(state.spot.log(), market.size)] * (market.size > 1)
    if "hedge_delta" in named:
        rows.append(_few(state.hedge_delta, market.size))
    return State(
        state.spot,
        state.variance,
        state.q,
        features=torch.cat(rows),
        reference=value[None],
        delta=delta,
        hedge_delta=named.get("hedge_delta", none[:0]),
        price=episode.prices.price[:, date],
        ended=named.get("ended", none[:1]),
    ).map(Tensor.contiguous)


def inputs(problem: Problem, marks: State, held: Tensor) -> Tensor:
    """The features, and the whole position [I, B] as its gap from the delta hedge: [F, B]."""
    size = problem.market.size
    others = held[size:]
    offset = (others * marks.hedge_delta).unflatten(0, (len(others) // size, size)).sum(0)
    gap = torch.cat([held[:size] + offset - marks.delta, others])
    exposure = gap[:size] * marks.spot * marks.variance.sqrt()
    rows = [marks.features, _few(gap, size), exposure.sum(0, keepdim=True)]
    return torch.cat(
        [*rows, exposure.abs().sum(0, keepdim=True), problem.ledger.fee(marks.price, gap)[None]]
    )


def once_ended(problem: Problem, marks: State, held: Tensor, otherwise: Tensor) -> Tensor:
    """[B]: a contract that has ended needs only the cost of closing its hedge."""
    return torch.where(marks.ended[0] > 0, problem.ledger.fee(marks.price, held), otherwise)
