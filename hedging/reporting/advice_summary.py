"""Today's hedge as a table."""

from typing import Any

from hedging.core.console import text_table


def advice_table(advice: dict[str, Any]) -> str:
    rows = [[name, *(f"{x:,.4f}" for x in row.values())] for name, row in advice["assets"].items()]
    written = f", written on {advice['written_on']}" if advice["written_on"] else ""
    return (
        f"Close of {advice['date']}, {advice['days_left']} days left{written}. "
        f"Basket {advice['basket']:.2f}, strike {advice['strike']:g}.\n"
        + text_table(["", "price", "written at", "shares held", "to hold", "to trade"], rows)
        + f"\nOption value {advice['option_value']:,.4f}, for {advice['options']:g} written."
    )
