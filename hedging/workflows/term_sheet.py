"""Maps a contract as it was really sold onto a run's, whose assets all start at 100."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedging.contracts import European
from hedging.core.errors import InputError, require, require_between
from hedging.markets.base import SPOT_SPREAD, START_SPOT
from hedging.runs.config import Spec

TRAINED_STARTS = 2.0  # deviations of the perturbed starts
EXACT_ENOUGH = 0.01
HOLIDAY_SLACK = 0.04  # of the days left
CALENDAR_ROWS = 756


@dataclass(frozen=True)
class Terms:
    """The keys that describe the contract. None is needed but `days_left` or `expires_on`."""

    days_left: int | None
    options: float
    written_at: tuple[float, ...] | None
    shares: tuple[float, ...] | None
    strike: float | None
    written_on: str | None
    expires_on: str | None

    def __post_init__(self) -> None:
        require(self.options > 0, "options", "must be positive", self.options)
        prices, shares = list(self.written_at or [1]), list(self.shares or [1])
        require(min(prices) > 0, "written_at", "must hold positive prices", prices)
        require(min(shares) >= 0 < sum(shares), "shares", "must be at least 0, not all 0", shares)
        require(self.strike is None or self.strike > 0, "strike", "must be positive", self.strike)
        if self.days_left is None and self.expires_on is None:
            raise InputError("days_left is missing: give it, or the date in expires_on")
        if self.strike is not None and self.shares is None:
            raise InputError("a strike in money needs the shares of each asset too, in shares=")

    @property
    def real(self) -> bool:
        return any(x is not None for x in (self.shares, self.written_on, self.expires_on))


class Placement(NamedTuple):
    days_left: int
    written: int | None  # the row of the prices on which it was written, where that matters
    base: np.ndarray  # [N], the real prices that stand for 100
    units: float  # how many of the run's contract it is


def _date(key: str, text: str) -> pd.Timestamp:
    try:
        if len(text) < 8 or not text[:4].isdigit():
            raise ValueError
        return pd.Timestamp(text).normalize()
    except ValueError:
        raise InputError(f"{key} must be a date such as 2020-01-31, but is {text!r}") from None


def _trading_days(dates: pd.DatetimeIndex, expiry: pd.Timestamp) -> int:
    """From the last close to expiry, with as many holidays as the prices have had."""
    recent = dates[-CALENDAR_ROWS:]
    week = "".join(
        "01"[int((recent.day_of_week == day).sum() > len(recent) / 14)] for day in range(7)
    )
    week = week if len(recent) > 14 else "1111100"

    def weekdays(after: pd.Timestamp, until: pd.Timestamp) -> int:
        day = pd.Timedelta(days=1)
        return int(np.busday_count((after + day).date(), (until + day).date(), week))

    open_share = min((len(recent) - 1) / max(weekdays(recent[0], recent[-1]), 1), 1)
    return max(round(open_share * weekdays(recent[-1], expiry)), 1)


def _timing(
    terms: Terms, spec: Spec, dates: pd.DatetimeIndex, follows_path: bool
) -> tuple[int, int | None]:
    days, left, written = spec.contract.days, terms.days_left, None
    if terms.written_on is not None:
        day = _date("written_on", terms.written_on)
        rule = f"must lie within the prices, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
        require(dates[0] <= day <= dates[-1], "written_on", rule, terms.written_on)
        written = int(dates.searchsorted(day, side="right")) - 1
    elapsed = None if written is None else len(dates) - 1 - written
    if left is None:
        expiry = _date("expires_on", terms.expires_on or "")
        rule = f"must come after the last close, {dates[-1]:%Y-%m-%d} (end= picks an earlier one)"
        require(expiry > dates[-1], "expires_on", rule, terms.expires_on)
        left, implied = _trading_days(dates, expiry), days - (elapsed or 0)
        # The holidays to come are only estimated, so the run's own count wins when it is close.
        if (
            (follows_path or left > days)
            and abs(left - implied) <= 1 + HOLIDAY_SLACK * left
            and implied > 0
        ):
            left = implied
        if left > days:
            raise InputError(
                f"the run does not fit this contract: it has about {left} trading days left, and "
                f"the run knows {days}; train with contract.days={left + (elapsed or 0)}"
            )
    require_between("days_left", left, 1, days)
    if follows_path and elapsed is not None and elapsed + left != days:
        raise InputError(
            f"the run does not fit this contract: it lasts {elapsed + left} trading days, and the "
            f"run's {days}; train with contract.days={elapsed + left}"
        )
    if written is None and (follows_path or not (terms.written_at or terms.strike)):
        written = len(dates) - 1 - (days - left)
        if written < 0:
            raise InputError(
                f"too little history: {len(dates)} rows have prices, "
                f"and {days - left + 1} are needed"
            )
    return left, written


def place(terms: Terms, spec: Spec, prices: pd.DataFrame, follows_path: bool) -> Placement:
    """A European payoff scales with its basket and strike, so rescaling each asset makes any term
    sheet the run's contract exactly. Whether the run has seen such prices is another matter.
    """
    contract, size = spec.contract, spec.market.size
    for key in ("written_at", "shares"):
        values, rule = (
            getattr(terms, key),
            f"must hold {size} numbers, for {', '.join(spec.market.assets)}",
        )
        require(values is None or len(values) == size, key, rule, list(values or ()))
    left, written = _timing(terms, spec, prices.index, follows_path)
    first = np.array(terms.written_at or prices.iloc[-1 if written is None else written])
    if terms.shares is None:
        return Placement(left, written, first, terms.options)
    shares, weights = np.array(terms.shares), np.array(contract.basket_weights)
    worth, own_strike = float(shares @ first), getattr(contract, "strike", None)
    require(
        terms.strike is None or own_strike,
        "strike",
        f"must be left out for a {contract.kind}",
        terms.strike,
    )
    units = (
        terms.strike / own_strike
        if terms.strike and own_strike
        else worth / (START_SPOT * weights.sum())
    )
    cure = f"contract.weights={(shares * first / worth).round(4).tolist()}".replace(" ", "")
    cure += f" contract.strike={START_SPOT * terms.strike / worth:.5g}" if terms.strike else ""
    if ((shares > 0) != (weights > 0)).any():
        raise InputError(
            f"the run does not fit this contract: its basket has other assets; train with {cure}"
        )
    base = np.divide(START_SPOT * weights * units, shares, out=first.copy(), where=shares > 0)
    apart = float(np.abs(np.log(first / base)).max())
    if not isinstance(contract, European) and apart > EXACT_ENOUGH:
        raise InputError(
            f"the run does not fit this contract: its weights or its strike differ; "
            f"train with {cure}"
        )
    known_start = written is not None or terms.written_at is not None
    if known_start and apart > (
        TRAINED_STARTS * SPOT_SPREAD if spec.perturb_starts else EXACT_ENOUGH
    ):
        warnings.warn(
            "the run does not fit this contract well: it was trained on few baskets with this "
            f"make-up and strike; train with {cure}",
            stacklevel=2,
        )
    return Placement(left, written, base, terms.options * units)
