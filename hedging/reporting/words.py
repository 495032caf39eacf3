"""How policies and figures are written."""

NAMES = {
    "run": "this run",
    "no_hedge": "no hedge",
    "delta": "delta hedge",
    "whalley_wilmott": "Whalley-Wilmott",
    "buy_and_hold": "buy and hold",
    "covered_call": "covered call",
    "covered_put": "covered put",
}


def display(model: str) -> str:
    return NAMES.get(model, model)


def number(value: float | None, digits: int = 2) -> str:
    if value is None:
        return "–"
    return f"{value:.{digits}f}" if abs(value) < 1e4 else f"{value:.2g}"
