"""Today's hedge as a table."""

from collections.abc import Iterator
from typing import Any

from hedging.core.console import printable, text_table
from hedging.evaluation.choice import Choice

COLUMNS = {
    "price": "price",
    "written_at": "rebased by",
    "position": "held",
    "hold": "to hold",
    "trade": "to trade",
    "trade_value": "in money",
    "delta": "delta hedge",
}


def _blotter(read: dict[str, Any]) -> Iterator[str]:
    columns = ", ".join(f"{role} from {name}" for role, name in read["columns"].items())
    yield f"Read {read['fills']} fills from {read['source']}: {columns}."
    for key in ("before_the_sale", "after_the_last_close"):
        if read[key]:
            yield f"Fills dated {key.replace('_', ' ')}, which count too: {read[key]}."
    if read["left_out"]:
        yield f"Rows left out: {', '.join(f'{n} {why}' for why, n in read['left_out'].items())}."


def _before(advice: dict[str, Any]) -> Iterator[str]:
    written = f", written on {advice['written_on']}" if advice["written_on"] else ""
    terms = "".join(f", {name.replace('_', ' ')} {x:,.8g}" for name, x in advice["terms"].items())
    yield (
        f"Close of {advice['date']}, {advice['days_left']} days left to {advice['expires_on']} "
        f"({advice['calendar']}){written}."
    )
    yield f"{advice['contract'].capitalize()}: basket {advice['basket']:,.2f}{terms}."
    for action in advice["actions"]:
        what = (
            f"each share became {action['split']:.6g}"
            if "split" in action
            else f"a dividend of {action['dividend']:.4g} a share went ex, and counts as cash"
        )
        yield f"{action['asset']}, {action['date']}: {what}."
    yield from _blotter(advice["blotter"]) if advice["blotter"] else ()


def _after(advice: dict[str, Any]) -> Iterator[str]:
    for name, terms in advice["listed"].items():
        yield (
            f"The {name} is struck at {terms['strike']:,.6g}, with {terms['days_left']} days left."
        )
    if advice["choice"]:
        yield str(Choice(**advice["choice"]))
    if advice["ended_on"]:
        yield f"The contract ended on {advice['ended_on']}, so the hedge is closed."
    elif advice["next_trade_on"] != advice["date"]:
        later = f"next on {advice['next_trade_on']}" if advice["next_trade_on"] else "no more"
        yield f"This hedge does not trade today: it trades {later}."
    if advice["option_value"] is not None:
        value = advice["option_value"] * (1 if advice["side"] == "sold" else -1)
        yield f"Option value {value:,.4f}, for {advice['options']:g} {advice['side']}."
    if risk := advice.get("risk_left"):
        delta = f" (the delta hedge: {risk['delta_cvar']:,.2f})" if "delta_cvar" in risk else ""
        yield (
            "Risk left: if this hedge is followed, the worst "
            f"{100 * (1 - risk['alpha']):g}% of the "
            f"model's paths lose {risk['cvar']:,.2f} on average from today's value{delta}."
        )
        if "dynamic_risk" in risk:
            yield (
                f"Dynamic risk left: {risk['dynamic_risk']:,.2f} over today's value, with the next "
                f"review on {risk['next_review_on']}."
            )


def advice_table(advice: dict[str, Any]) -> str:
    assets = advice["assets"]
    shown = [key for key in COLUMNS if key in next(iter(assets.values()))]
    rows = [[name, *(f"{row[key]:,.4f}" for key in shown)] for name, row in assets.items()]
    table = text_table(["", *(COLUMNS[key] for key in shown)], rows)
    return "\n".join([*map(printable, _before(advice)), table, *map(printable, _after(advice))])
