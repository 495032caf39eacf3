"""Today's hedge as a table."""

from typing import Any

from hedging.core.console import text_table


def advice_table(advice: dict[str, Any]) -> str:
    rows = [[name, *(f"{x:,.4f}" for x in row.values())] for name, row in advice["assets"].items()]
    written = f", written on {advice['written_on']}" if advice["written_on"] else ""
    strike = f", strike {advice['strike']:,.8g}" if advice["strike"] else ""
    header = ["", "price", "rebased by", "shares held", "to hold", "to trade", "in money"]
    lines = [
        f"Close of {advice['date']}, {advice['days_left']} days left{written}. "
        f"Basket {advice['basket']:,.2f}{strike}.",
        text_table(header, rows),
        f"Option value {advice['option_value']:,.4f}, for {advice['options']:g} written.",
    ]
    if risk := advice.get("risk_left"):
        lines.append(
            f"Risk left: if this hedge is followed, the worst {100 * (1 - risk['alpha']):g}% "
            "of the "
            f"model's paths lose {risk['cvar']:,.2f} on average from today's value."
        )
    return "\n".join(lines)
