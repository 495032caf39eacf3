"""How policies and figures are written."""

NAMES = {
    "run": "this run",
    "no_hedge": "no hedge",
    "delta": "delta hedge",
    "whalley_wilmott": "Whalley-Wilmott",
    "buy_and_hold": "buy and hold",
    "covered_call": "covered call",
    "covered_put": "covered put",
    "minimum_variance": "minimum-variance delta",
    "delta_gamma": "delta-gamma",
    "delta_vega": "delta-vega",
    "held_option": "option held",
    "network": "the network alone",
}
PERIODS = {
    1: "daily",
    5: "weekly",
    21: "monthly",
    63: "quarterly",
    126: "twice a year",
    252: "yearly",
}


def how_often(days: int) -> str:
    return PERIODS.get(days, f"every {days} days")


def display(model: str) -> str:
    return NAMES.get(model, model)


def number(value: float | None, digits: int = 2) -> str:
    if value is None:
        return "–"
    return f"{value:.{digits}f}" if abs(value) < 1e4 else f"{value:.2g}"
