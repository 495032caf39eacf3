"""A note that pays coupons, is redeemed early in a good market, and loses in a bad one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.contracts.base import PathContract
from hedging.contracts.formulas import between, black, knocked_out, lowest_normal, smaller_normal
from hedging.contracts.outlook import Outlook
from hedging.core.errors import require, require_between, require_choice
from hedging.core.tensors import column, normal_cdf
from hedging.core.units import START_SPOT

USUAL_OBSERVATIONS = 4
SMOOTHING_DAYS = 0.5  # added to each horizon, which caps the deltas on the eve of an observation
NEVER = 10.0  # a distance in log price that stands for an observation that has passed


@dataclass(frozen=True, kw_only=True)
class Autocall(PathContract):
    """On each observation it pays `coupon`, if the level is at least `coupon_level`. If the level
    is at least `call_level` too, it repays `principal` and ends.

    At expiry it repays the principal less a put at `strike`, if the level has been at or below
    `barrier`. The level is the basket's, or the worst asset's.

    Examples:
        >>> contracts.Autocall(days=3, observations=[1, 3], coupon=2).settle(spots, 0.0)
        tensor([102.])
    """

    kind = "autocall"
    money_terms = ("strike", "barrier", "coupon", "coupon_level", "call_level", "principal")

    observations: tuple[int, ...] | None = None  # days after the sale; None: each quarter of it
    coupon: float = 2.0
    coupon_level: float = 0.0
    call_level: float = 100.0
    strike: float = 100.0
    barrier: float = 70.0
    watched: str = "daily"  # the barrier; or "at_expiry"
    underlying: str = "basket"  # or "worst"
    principal: float = 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("call_level", "strike", "barrier"):
            require_between(f"contract.{name}", getattr(self, name), 0.001, 1_000_000)
        for name in ("coupon", "coupon_level", "principal"):
            require_between(f"contract.{name}", getattr(self, name), 0, 1_000_000)
        require_choice("contract.watched", self.watched, ("daily", "at_expiry"))
        require_choice("contract.underlying", self.underlying, ("basket", "worst"))
        dates = list(self.dates)
        valid = dates and dates == sorted(set(dates)) and 1 <= dates[0] <= dates[-1] <= self.days
        rule = f"must be rising days from 1 to contract.days, {self.days}"
        require(valid, "contract.observations", rule, dates)
        rule = f"must not exceed contract.call_level, {self.call_level:g}"
        require(
            self.coupon_level <= self.call_level, "contract.coupon_level", rule, self.coupon_level
        )
        if self.weights is not None and self.watched == "daily":
            start = START_SPOT * (sum(self.weights) if self.underlying == "basket" else 1)
            rule = f"must lie below the level's start, {start:g}"
            require(self.barrier < start, "contract.barrier", rule, self.barrier)

    @property
    def dates(self) -> tuple[int, ...]:
        if self.observations is not None:
            return self.observations
        quarters = range(1, USUAL_OBSERVATIONS + 1)
        return tuple(sorted({-(-self.days * k // USUAL_OBSERVATIONS) for k in quarters}))

    def level(self, spot: Tensor) -> Tensor:
        """[N, ...] to [...]."""
        return self.basket(spot) if self.underlying == "basket" else spot.amin(0)

    def _observed(self, level: Tensor) -> Tensor:
        return column(tuple(float(t in self.dates) for t in range(len(level))), level) > 0

    def ended(self, spots: Tensor) -> Tensor:
        level = self.level(spots)
        return (self._observed(level) & (level >= self.call_level)).cumsum(0) > 0

    def cash_flows(self, spots: Tensor) -> Tensor:
        level, ended = self.level(spots), self.ended(spots)
        due = self._observed(level) & ~torch.cat([torch.zeros_like(ended[:1]), ended[:-1]])
        coupons = self.coupon * (level >= self.coupon_level).to(level)
        return due * (coupons + self.principal * ended.to(level))

    def memory(self, spots: Tensor) -> Tensor:
        """One once the barrier has been touched."""
        touched = (self.level(spots) <= self.barrier) & (self.watched == "daily")
        return (touched.cumsum(0) > 0).to(spots.dtype)[None]

    def payoff(self, spots: Tensor) -> Tensor:
        last = self.level(spots[:, -1])
        knocked_in = (self.memory(spots)[0, -1] > 0) | (last <= self.barrier)
        return ~self.ended(spots)[-1] * (self.principal - knocked_in * (self.strike - last).relu())

    def _log_level(self, outlook: Outlook) -> tuple[Tensor, Tensor]:
        """The mean and the variance [...] of the level's logarithm at the outlook's horizon."""
        if self.underlying == "worst":
            return lowest_normal(outlook)
        spot, drift, variance = outlook.basket(column(self.basket_weights, outlook.spot))
        return spot.log() + (drift - variance / 2) * outlook.days, variance * outlook.days

    def reference(self, outlook: Outlook, memory: Tensor | None) -> Tensor:
        """The log levels on the observations to come are taken as jointly normal."""
        assert memory is not None
        horizons = [outlook.days - (self.days - date) for date in self.dates]
        laws = [self._log_level(outlook.until(x.clamp(min=0) + SMOOTHING_DAYS)) for x in horizons]
        ahead = [(x > 0).to(outlook.spot) for x in horizons]
        final, spread = self._log_level(outlook)
        call = final.new_full((), self.call_level).log()
        below = [call - mean + NEVER * (1 - x) for (mean, _), x in zip(laws, ahead, strict=True)]
        variances = [variance for _, variance in laws]
        value, before = torch.zeros_like(final), torch.ones_like(final)
        for days, due, (mean, variance), after in zip(
            horizons, ahead, laws, _survival(below, variances), strict=True
        ):
            after, missed = after.minimum(before), torch.zeros_like(final)
            if self.coupon_level:
                missed = normal_cdf(
                    (call.new_full((), self.coupon_level).log() - mean) / variance.sqrt()
                )
            paid = self.coupon * (before - missed).relu() + self.principal * (before - after)
            value, before = value + due * paid * torch.exp(-outlook.rate * days), after
        # The paths on which the put pays head for the barrier, and few of those are called.
        fall = (call.new_full((), min(self.barrier, self.strike)).log() - final).clamp(max=0)
        shares = [(variance / spread).clamp(max=1) for variance in variances]
        bridged = _survival(
            [gap - fall * share for gap, share in zip(below, shares, strict=True)],
            [x * (1 - share / 2) for x, share in zip(variances, shares, strict=True)],
        )[-1]
        put = self._put(outlook, memory[0], torch.exp(final + spread / 2), spread)
        return value + outlook.discount * (self.principal * before - bridged * put)

    def _put(self, outlook: Outlook, touched: Tensor, forward: Tensor, spread: Tensor) -> Tensor:
        """The knock-in put's undiscounted value, as if the note were never called."""
        if self.watched == "at_expiry":
            ends = (torch.full_like(forward, x) for x in (1e-12, min(self.barrier, self.strike)))
            return between(-1, forward, self.strike, spread.sqrt(), *ends)
        spot, days = self.level(outlook.spot), outlook.days
        law = spot, (forward / spot).log() / days, spread / days
        out = knocked_out(-1, self.strike, -1, self.barrier, *law, days)
        return black(-1, forward, self.strike, spread.sqrt()) - (1 - touched) * out

    def kinks(self, outlook: Outlook, memory: Tensor | None) -> list[Tensor]:
        """The call level's distance counts in the days to the next observation."""
        level, wait = self.level(outlook.spot).log(), outlook.days
        for date in reversed(self.dates):
            days = outlook.days - (self.days - date)
            wait = torch.where(days > 0, days, wait)
        call, barrier, strike = (
            level - level.new_full((), x).log()
            for x in (self.call_level, self.barrier, self.strike)
        )
        return [call * (outlook.days / wait).sqrt(), barrier, strike]


def _survival(gaps: list[Tensor], variances: list[Tensor]) -> list[Tensor]:
    """The chance that a Gaussian walk has stayed above zero, after each of its steps."""
    mean, variance, with_later = gaps[0], variances[0], variances[0]
    chances = [normal_cdf(mean / variance.sqrt())]
    for gap, own in zip(gaps[1:], variances[1:], strict=True):
        mean, variance, first = smaller_normal(mean, variance, gap, own, with_later)
        with_later = first * with_later + (1 - first) * own
        chances.append(normal_cdf(mean / variance.sqrt()))
    return chances
