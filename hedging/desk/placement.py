"""Maps a contract as it was really sold onto a run's, whose assets all start at 100."""

import dataclasses
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hedging.contracts import Derivative
from hedging.core.errors import InputError, require, require_between
from hedging.desk.schedule import Schedule
from hedging.desk.term_sheet import SIDES, TermSheet
from hedging.markets.base import SPOT_SPREAD, START_SPOT
from hedging.policies.base import Policy

TRAINED_STARTS = 2.0  # deviations of the perturbed starts
CLOSE_ENOUGH = 0.01  # terms this near a run's are hedged as they are, by its network


class Misfit(InputError):
    """The run was trained for another contract. The message says how they differ."""


@dataclass(frozen=True)
class Placement:
    schedule: Schedule
    contract: Derivative  # on the run's scale
    base: np.ndarray  # [N], the prices that stand for 100, of a share as it was at the sale
    money: float  # what a unit of the run's prices is worth, in one option
    units: float  # and in the whole position
    poor_fit: bool = False  # whether the run met few such baskets


def first_prices(sheet: TermSheet, schedule: Schedule) -> np.ndarray:
    names = schedule.closes.names
    for key in ("written_at", "shares"):
        values, rule = (
            getattr(sheet, key),
            f"must hold {len(names)} numbers, for {', '.join(names)}",
        )
        require(values is None or len(values) == len(names), key, rule, list(values or ()))
    return np.array(sheet.written_at or schedule.closes.traded.iloc[-1 - schedule.elapsed])


def as_sold(sheet: TermSheet, schedule: Schedule, template: Derivative) -> tuple[Derivative, float]:
    """The term sheet as a contract on assets that start at 100, and what a unit of it is worth.

    Terms that it leaves out are the template's, as shares of the basket on the day of the sale.
    """
    first, more, money = first_prices(sheet, schedule), dict[str, Any](), 1.0
    if sheet.shares is not None:
        worth, scale = np.array(sheet.shares) * first, sum(template.weights or [1.0])
        money = float(worth.sum() / (START_SPOT * scale))
        more["weights"] = tuple(float(f"{x:.10g}") for x in scale * worth / worth.sum())
    if schedule.written is not None:
        more["days"] = len(schedule.life) - 1
    if sheet.observations is not None:
        more["observations"] = tuple(schedule.days_to("observations", x) for x in sheet.observed_on)
    if sheet.side is not None:
        more["quantity"] = SIDES[sheet.side] * abs(template.quantity)
    if legs := getattr(template, "legs", ()):
        shared = {x: more[x] for x in ("weights", "days") if x in more}
        more["legs"] = tuple(
            replace(
                leg,
                **{x: new for x, new in shared.items() if getattr(leg, x) == getattr(template, x)},
            )
            for leg in legs
        )
    return sheet.applied_to(template, money, **more), money


def _differences(wanted: Derivative, own: Derivative, free: tuple[str, ...]) -> list[str]:
    found = []
    for name in (field.name for field in dataclasses.fields(own) if field.name not in free):
        mine, theirs = (
            getattr(x, "dates" if name == "observations" else name) for x in (wanted, own)
        )
        if name in ("weights", *own.money_terms):
            if not np.allclose(mine, theirs, rtol=CLOSE_ENOUGH, atol=0):
                found.append(f"its {name}" + (" differ" if name == "weights" else " differs"))
        elif mine != theirs:
            found.append(f"it has contract.{name}={mine}, and the run {theirs}")
    return found


def place(sheet: TermSheet, schedule: Schedule, own: Derivative, policy: Policy) -> Placement:
    """`own` is the run's contract."""
    if sheet.kind not in (None, own.kind):
        raise Misfit(f"it is a {sheet.kind}, and the run's a {own.kind}")
    if own.kind in ("call", "put") and sheet.option not in (None, own.kind):
        raise Misfit(f"it is a {sheet.option}, and the run's a {own.kind}")
    left, needs_the_past = schedule.days_left, policy.needs_the_past
    if sheet.expires_on is None:
        require_between("days_left", left, 1, own.days)
    lasts = left + schedule.elapsed
    if left > own.days or (needs_the_past and schedule.written is not None and lasts != own.days):
        raise Misfit(f"it has contract.days={lasts}, and the run {own.days}")
    if schedule.written is None and (needs_the_past or not (sheet.written_at or sheet.strike)):
        schedule = schedule.lasting(own.days)
        if sheet.real:
            cause = (
                f"written_on is taken to be {schedule.life[0]:%Y-%m-%d}, the run's {own.days} "
                "days before expiry"
            )
            warnings.warn(cause, stacklevel=2)
    wanted, money = as_sold(sheet, schedule, own)
    first = first_prices(sheet, schedule)
    free = ("days", "strike", "weights") if own.closed_form else ("legs",)
    if differences := _differences(wanted, own, free):
        raise Misfit(", and ".join(differences))
    if sheet.shares is None:
        return Placement(schedule, own, first, 1.0, sheet.options)
    if not own.closed_form:
        return Placement(schedule, wanted, first, money, sheet.options * money / abs(own.quantity))

    # A European payoff scales with its basket and strike, so rescaling each asset makes any term
    # sheet the run's contract exactly. Whether the run has seen such prices is another matter.
    shares, weights = np.array(sheet.shares), np.array(own.basket_weights)
    if ((shares > 0) != (weights > 0)).any():
        raise Misfit("its basket has other assets")
    money *= wanted.strike / own.strike  # type: ignore[attr-defined]
    base = np.divide(START_SPOT * weights * money, shares, out=first.copy(), where=shares > 0)
    known_start = schedule.written is not None or sheet.written_at is not None
    trained = TRAINED_STARTS * SPOT_SPREAD if policy.problem.perturb_starts else CLOSE_ENOUGH
    poor_fit = known_start and bool(np.abs(np.log(first / base)).max() > trained)
    return Placement(
        schedule, own, base, money, sheet.options * money / abs(own.quantity), poor_fit
    )
