"""What a validation's figures show, in words."""

import math

SIGMAS = 3.0
RESOLUTION = 0.01  # differences below this share of the risk are not worth a remark
LOOSE = 0.15
DISAGREEMENT = 0.05
RUNAWAY = 100.0


def nested_status(nested: float, bound: float, error: float, scale: float) -> str:
    """`scale` is the strike: what an ordinary figure is measured against."""
    if not all(map(math.isfinite, (nested, bound, error))):
        return "diverged"
    if nested > RUNAWAY * max(bound - SIGMAS * error, scale):
        return "diverged"
    size = max(abs(nested), 1e-3 * scale)
    if nested < bound - SIGMAS * error - RESOLUTION * size:
        return "below_bound"
    return "unconfirmed" if nested > bound + LOOSE * size else "confirmed"


def on_nested(status: str, nested: float, bound: float) -> str:
    return {
        "diverged": "The nested estimate diverged, and is not reported.",
        "below_bound": f"The nested estimate, {nested:.2f}, lies below the lower bound, so "
        f"it is too low: the risk is at least {bound:.2f}.",
        "unconfirmed": f"The lower bound, {bound:.2f}, is far under the nested estimate, "
        f"{nested:.2f}: only the bound is proved.",
        "confirmed": f"The nested estimate, {nested:.2f}, agrees with the lower bound, "
        f"{bound:.2f}.",
    }[status]


def on_critic(
    critic: float, status: str, nested: float, bound: float, error: float, exact: float | None
) -> tuple[bool, str]:
    """Whether the run's own critic is contradicted, and why."""
    own = f"The run's own critic, {critic:.2f},"
    if critic < bound - SIGMAS * error - DISAGREEMENT * abs(bound):
        return True, f"{own} is contradicted: the risk is provably at least {bound:.2f}."
    if exact is None and status != "confirmed":
        return False, f"{own} is neither contradicted by the bound nor confirmed."
    name, best = ("nested estimate", nested) if exact is None else ("exact figure", exact)
    if abs(critic - best) > DISAGREEMENT * abs(best) + 1e-3:
        side = "above" if critic > best else "below"
        return True, f"{own} is contradicted: it lies well {side} the {name}, {best:.2f}."
    return False, f"{own} is within {DISAGREEMENT:.0%} of the {name}."
