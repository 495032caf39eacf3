"""The sample from which `fitted` learns one date."""

from dataclasses import dataclass

from torch import Tensor

from hedging.core.tensors import column
from hedging.pricing.analytic import Black, Lognormal
from hedging.trainers.backward.policy import Greeks
from hedging.trainers.backward.sweep import NextDays

# As shares of strike × deviation, which is 2.5 times the largest vega.
LEAST_VEGA, HALF_TRUSTED_VEGA = 0.0001, 0.02
LEAST_TRUST = 1e-9  # once the risk is that of a covered position, no state has any vega left
ROUNDING = 1e-5  # of a day's move in the basket: all the risk that is left deep in the money


@dataclass(frozen=True)
class Transitions:
    """States [B], each with a pair of next days."""

    spot: Tensor  # [N, B]
    today: Greeks
    guess: Black  # the value model at an output of zero, in double precision
    intrinsic: Tensor  # [B]
    days: NextDays
    weight: Tensor  # [B], of the shock under importance sampling
    unit: Tensor  # [B, 1], one day's risk
    trust: Tensor  # [B]
    typical: Tensor  # [B]


def one_days_risk(lognormal: Lognormal, black: Black) -> Tensor:
    """The value's slope in the total variance, times what one stressed day adds to it: [B]."""
    market, variance, mix = lognormal.market, lognormal.state.variance, lognormal.mix
    stress, later = lognormal.stress, lognormal.days - 1
    raised = variance + market.variance_news(variance, stress)
    lasting = market.variance_sum(raised, later, stress) - market.variance_sum(
        variance, later, stress
    )
    share = (mix * (stress * variance + lasting) / lognormal.asset_deviation.square()).sum(0)
    vega = black.vega + LEAST_VEGA * black.strike * black.deviation
    return share * vega / 2 + ROUNDING * black.basket * (mix * variance).sum(0).sqrt()


def trust(black: Black) -> Tensor:
    """How much each state [B] counts: far from the strike there is little to learn."""
    share = black.vega / (black.vega + HALF_TRUSTED_VEGA * black.strike * black.deviation)
    return share.clamp(min=LEAST_TRUST)


def typical(lognormal: Lognormal) -> Tensor:
    """Near one for the variances [B] at which the adversary spends its days, and small above."""
    usual = column(lognormal.market.stressed_variance(lognormal.stress), lognormal.mix)
    level = (lognormal.mix * lognormal.state.variance / usual).sum(0)
    return 1 / (1 + level.square())
