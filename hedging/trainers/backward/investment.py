"""What a hedger who is not too averse to risk would hold even with no option to hedge."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from hedging.core.errors import InputError
from hedging.core.tensors import Rng, column
from hedging.markets.base import State
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.sampling.shocks import next_days

PAIRS = 16384
LEAST_SHARPE_RATIO = 1e-3  # daily: below it the sample cannot tell a premium from none


@dataclass(frozen=True)
class Investment:
    """Merton's portfolio: a fixed amount of money in each asset.

    Black's formula has no room for it, so the value model and the hedge add it on.
    """

    problem: Problem
    money: tuple[float, ...]
    daily_gain: float  # the fall in risk, at the long-run variances

    def shares(self, spot: Tensor) -> Tensor:
        """[N, ...]."""
        return column(self.money, spot) / spot

    def gain(self, state: State, days_left: int) -> Tensor:
        """Until expiry [...]. A risk premium grows with the variance."""
        market, variance = self.problem.market, state.variance
        total = market.variance_sum(variance, variance.new_full((), days_left))
        return self.daily_gain * (total / column(market.long_run_variance, total)).mean(0)


@cache
def investment(problem: Problem, risk: RiskMeasure) -> Investment | None:
    if risk.tail_only:
        return None
    market = problem.market
    start, shocks = (
        market.initial_state(1).map(Tensor.double),
        Rng("investment").normal(market.shock_size, 1, PAIRS),
    )
    shocks = shocks.double() / shocks.square().mean(-1, keepdim=True).sqrt()
    after = next_days(market, start, torch.cat([shocks, -shocks], -1)).spot[:, 0]
    returns = problem.share_move(start.spot, after) / start.spot
    best = torch.linalg.lstsq(returns.cov().view(market.size, -1), returns.mean(1)[:, None])[0][
        :, 0
    ]
    gains = best @ returns
    if not gains.mean() > LEAST_SHARPE_RATIO * gains.std():
        return None
    if risk.coherent:
        if risk(-gains) < 0:
            raise InputError(
                f"the least dynamic risk under {risk.label} is minus infinity: the market's risk "
                "premium outweighs its risk, so more leverage is always better. Choose a more "
                "averse measure"
            )
        return None
    scales = 2 ** torch.arange(-16, 20, 0.125, dtype=torch.float64)
    risks = torch.cat([risk(-some[:, None] * gains) for some in scales.split(32)]).nan_to_num(1e30)
    place = int(risks.argmin())
    if risks[place] >= 0:
        return None
    return Investment(problem, tuple((scales[place] * best).tolist()), -float(risks[place]))
