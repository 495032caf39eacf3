"""A contract as it was really sold: in shares, money and dates."""

import dataclasses
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from hedging.contracts import Derivative
from hedging.core.errors import InputError, require, require_choice
from hedging.core.text import listed

MONEY = ("strike", "barrier", "cash", "coupon", "coupon_level", "call_level", "principal")
WORDS = ("option", "knock", "watched", "underlying")
SIDES = {"sold": 1, "short": 1, "bought": -1, "long": -1}


@dataclass(frozen=True)
class TermSheet:
    """None of it is needed but `expires_on` or `days_left`. A run's own terms fill in the rest."""

    kind: str | None = None  # typed as contract=, which Hydra would take for a group of presets
    shares: tuple[float, ...] | None = None  # of each asset in one option, when it was written
    options: float = 1.0
    side: str | None = None
    written_on: str | None = None
    expires_on: str | None = None
    days_left: int | None = None
    exchange: str | None = None
    written_at: tuple[float, ...] | None = None
    strike: float | None = None
    barrier: float | None = None
    cash: float | None = None
    coupon: float | None = None
    coupon_level: float | None = None
    call_level: float | None = None
    principal: float | None = None
    option: str | None = None
    knock: str | None = None
    watched: str | None = None
    underlying: str | None = None
    observations: str | None = None

    def __post_init__(self) -> None:
        require(
            self.options > 0, "options", "must be positive (side=bought for a long)", self.options
        )
        prices, shares = list(self.written_at or [1]), list(self.shares or [1])
        require(min(prices) > 0, "written_at", "must hold positive prices", prices)
        require(min(shares) >= 0 < sum(shares), "shares", "must be at least 0, not all 0", shares)
        require_choice("side", self.side or "sold", SIDES)
        if self.days_left is None and self.expires_on is None:
            raise InputError("days_left is missing: give it, or the date in expires_on")
        for name, amount in self.amounts.items():
            may_be_none = name in ("coupon", "coupon_level", "principal")
            require(amount > 0 or (may_be_none and amount == 0), name, "must be positive", amount)
            if self.shares is None:
                raise InputError(
                    f"a {name} in money needs the shares of each asset too, in shares="
                )

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: x for name in names if (x := getattr(self, name)) is not None}

    @property
    def amounts(self) -> dict[str, float]:
        return self._given(MONEY)

    @property
    def real(self) -> bool:
        return bool(self._given(("shares", "written_on", "expires_on")))

    @property
    def observed_on(self) -> list[pd.Timestamp]:
        return [date("observations", text) for text in listed(self.observations or "")]

    def applied_to(self, contract: Derivative, money: float, **more: Any) -> Derivative:
        """`contract` with the terms given here, when its unit of price is worth `money`."""
        fields = {field.name for field in dataclasses.fields(contract)}
        changes: dict[str, Any] = {
            name: float(f"{x / money:.10g}") for name, x in self.amounts.items()
        }
        for name in changes.keys() - set(contract.money_terms):
            raise InputError(
                f"{name} must be left out for a {contract.kind}, or be one of its money_terms"
            )
        changes |= self._given(WORDS) | more
        if contract.kind == changes.get("option"):
            del changes["option"]
        for name in changes.keys() - fields:
            raise InputError(f"{name} must be left out for a {contract.kind}")
        try:
            return replace(contract, **changes)
        except InputError as error:
            raise InputError(f"{error} (on a scale where {100 * money:,.8g} is 100)") from None


def date(key: str, text: str) -> pd.Timestamp:
    try:
        if len(text) < 8 or not text[:4].isdigit():
            raise ValueError
        return pd.Timestamp(text).tz_localize(None).normalize()
    except ValueError:
        raise InputError(f"{key} must be a date such as 2020-01-31, but is {text!r}") from None


def in_money(contract: Derivative, money: float) -> dict[str, float]:
    names = (name for name in contract.money_terms if hasattr(contract, name))
    return {name: money * getattr(contract, name) for name in names}


def as_keys(values: Mapping[str, Any]) -> str:
    """As they are typed after a command."""

    def typed(value: Any) -> str:
        if isinstance(value, tuple | list):
            return f"[{','.join(map(typed, value))}]"
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    return " ".join(shlex.quote(f"{k}={typed(x)}") for k, x in values.items() if x is not None)
