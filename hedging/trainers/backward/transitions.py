"""The sample from which `fitted` learns one date."""

from dataclasses import dataclass

from torch import Tensor

from hedging.contracts import Outlook
from hedging.contracts.european import Black
from hedging.core.tensors import column
from hedging.trainers.backward.policy import Greeks
from hedging.trainers.backward.sweep import NextDays

# As shares of strike × deviation, which is 2.5 times the largest vega.
LEAST_VEGA, HALF_WEIGHT_VEGA = 0.0001, 0.02
LEAST_WEIGHT = 1e-9  # once the risk is that of a covered position, no state has any vega left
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
    vega_weight: Tensor  # [B]
    variance_weight: Tensor  # [B]


def one_days_risk(outlook: Outlook, black: Black) -> Tensor:
    """The value's slope in the total variance, times what one stressed day adds to it: [B]."""
    market, variance, mix = outlook.market, outlook.state.variance, outlook.mix
    stress, later = outlook.stress, outlook.days - 1
    raised = variance + market.adversary_hints.variance_news(variance, stress)
    lasting = market.variance_sum(raised, later, stress) - market.variance_sum(
        variance, later, stress
    )
    share = (mix * (stress * variance + lasting) / outlook.asset_deviation.square()).sum(0)
    vega = black.vega + LEAST_VEGA * black.strike * black.deviation
    return share * vega / 2 + ROUNDING * black.basket * (mix * variance).sum(0).sqrt()


def vega_weight(black: Black) -> Tensor:
    """How much each state [B] counts: far from the strike there is little to learn."""
    share = black.vega / (black.vega + HALF_WEIGHT_VEGA * black.strike * black.deviation)
    return share.clamp(min=LEAST_WEIGHT)


def variance_weight(outlook: Outlook) -> Tensor:
    """Near one for the variances [B] at which the adversary spends its days, and small above."""
    usual = column(outlook.market.adversary_hints.stressed_variance(outlook.stress), outlook.mix)
    level = (outlook.mix * outlook.state.variance / usual).sum(0)
    return 1 / (1 + level.square())
