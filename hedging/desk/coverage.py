"""Whether today's state is one that the policy was trained on."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hedging.core.tensors import Rng
from hedging.markets import packed
from hedging.markets.base import State
from hedging.runs.agent import Agent

ORDINARY_CORRELATION = 0.35  # either side of its long-run level


def outside_training(
    agent: Agent, state: State, held: Tensor, days_left: int, names: Sequence[str]
) -> Iterator[str]:
    """What about the state [1] lies beyond a large sample of the training states."""
    spec, market = agent.spec, agent.spec.market
    seen = spec.trainer.training_states(agent.problem, spec.measure, days_left, Rng("seen"))
    pairs = [f"the correlation of {a} and {b}" for i, a in enumerate(names) for b in names[i + 1 :]]
    labels = ["the basket", *(f"the rebased price of {name}" for name in names)]
    labels += [f"the annual volatility of {name}" for name in names] + pairs

    def measures(states: State) -> Tensor:
        basket = spec.contract.basket(states.spot)[None]
        volatility = (market.days_per_year * states.variance).sqrt()
        return torch.cat([basket, states.spot, volatility, packed.correlations(states.q)]).cpu()

    # With many assets some measure would always be the most extreme by chance; hence the margin.
    low, high = measures(seen).aminmax(dim=1)
    if pairs:  # training starts all paths at Q̄, but a policy hardly depends on the correlations
        usual = packed.correlations(market.initial_state(1).q)[:, 0]
        low[-len(pairs) :] = low[-len(pairs) :].minimum(usual - ORDINARY_CORRELATION)
        high[-len(pairs) :] = high[-len(pairs) :].maximum(usual + ORDINARY_CORRELATION)
    margin = 0.02 * (high - low) + 1e-4 * high.abs()
    for label, today, least, most, slack in zip(
        labels, measures(state)[:, 0], low, high, margin, strict=True
    ):
        if most > least and not least - slack <= today <= most + slack:
            span = f"{least:.3g} to {most:.3g}"
            yield f"{label} is {today:.3g}, outside the {span} that the policy was trained on"
    if agent.problem.contract.closed_form and held.abs().max() > 2 * sum(
        agent.problem.contract.basket_weights
    ):
        yield "the position is far outside those seen in training; check position= and options="
