"""What an objective earns from the market's drift, with nothing sold."""

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from hedging.core.tensors import Rng, joined
from hedging.episode import Episode, episodes
from hedging.problem import Problem
from hedging.risk import RiskMeasure

PATHS, FLOATS = 8192, 2**24
LARGEST = (
    2.0  # baskets in each strategy: a coherent measure that likes a bet likes any amount of it
)
SCALES = (1.0, 0.5, 0.25)


def _strategies(episode: Episode) -> Tensor:
    """[3, I, T, B]: fixed units, a fixed sum of money, and that sum over the variance."""
    problem, states = episode.problem, episode.states[episode.trading_dates]
    money, calm = states.spot[:, :1] / states.spot, states.variance[:, :1] / states.variance
    shapes = torch.stack([torch.ones_like(money), money, money * calm.clamp(max=4)])
    if problem.trade_every > 1:
        shapes = shapes.repeat_interleave(problem.trade_every, 2)[:, :, : episode.days]
    return joined([shapes] * len(problem.hedges), 1)


def _loss(episode: Episode, positions: Tensor) -> Tensor:
    nothing = torch.zeros_like(episode.payoff)
    return episode.problem.ledger.terminal_loss(episode.prices, positions, 0.0, nothing).double()


@torch.no_grad()
def speculative_gain(problem: Problem, risk: RiskMeasure, rng: Rng) -> float:
    """In today's money. It is the best mix of a few plain strategies, judged on other paths."""
    market, ledger = problem.market, problem.ledger
    if not risk.monetary or (market.risk_neutral() == market and not market.quotes_its_options):
        return 0.0
    count = min(PATHS, max(FLOATS // (len(problem.instruments) * problem.contract.days), 256))
    learn, test = (
        Episode.cat(list(episodes(problem, count, rng, perturbed=False, part=x)))
        for x in ("train", "test")
    )
    shapes, carry = _strategies(learn), ledger.carry(learn.days, learn.payoff)
    gains = (shapes * (ledger.moves(learn.prices) * carry)).sum(2).flatten(0, 1).double()
    traded = torch.stack(
        [(learn.prices.price * ledger.trades(learn.prices, x).abs()).sum(1) for x in shapes]
    )
    costs = (traded * traded.new_tensor(ledger.costs)[:, None]).flatten(0, 1).double()
    unit = gains.std(1, keepdim=True) + 1e-9
    losses = torch.cat([costs - gains, costs + gains]) / unit.repeat(2, 1)  # long, and short
    chances = torch.full_like(losses[0], 1 / losses.shape[1])

    def objective(amounts: np.ndarray) -> tuple[float, np.ndarray]:
        found = losses.new_tensor(amounts) @ losses
        probabilities, penalty = risk.adversary(found, chances)
        return float(found @ probabilities - penalty), (losses @ probabilities).cpu().numpy()

    most = (LARGEST * problem.contract.notional / 200 * unit[:, 0]).repeat(2).cpu().numpy()
    start = np.minimum(0.1 * (losses.mean(1) < 0).cpu().numpy(), most)
    best = optimize.minimize(
        objective, start, jac=True, bounds=optimize.Bounds(0, most), options={"maxiter": 60}
    )
    long, short = losses.new_tensor(best.x).chunk(2)
    amounts = ((long - short) / unit[:, 0]).float().view(*shapes.shape[:2], 1, 1)
    positions = (amounts * _strategies(test)).sum(0)
    least = min(float(risk(_loss(test, problem.within_limits(x * positions)))) for x in SCALES)
    return max(-least, 0.0) / ledger.growth**problem.contract.days
