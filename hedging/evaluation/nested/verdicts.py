"""What a validation's figures show, in words."""

import math

SIGMAS = 3.0
RESOLUTION = 0.01  # differences below this share of the risk are not worth a remark
LOOSE = 0.15
DISAGREEMENT = 0.05
FEW_PATHS = 30
RUNAWAY = 100.0
ASTRONOMICAL = 10.0  # times the strike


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


def on_nested(status: str, nested: float, bound: float, scale: float = math.inf) -> str:
    if bound > ASTRONOMICAL * scale:
        return (
            f"The risk is astronomically large: at least {bound:.3g}. The adversary drives prices "
            "so far that only this bound means anything."
        )
    return {
        "diverged": "The nested estimate diverged, and is not reported.",
        "below_bound": f"The risk is at least {bound:.2f}. The nested estimate lies below that "
        "bound, so it is too low.",
        "unconfirmed": f"The lower bound, {bound:.2f}, is far under the nested estimate, "
        f"{nested:.2f}: only the bound is proved.",
        "confirmed": f"The risk is about {max(nested, bound):.2f}: the nested estimate agrees with "
        f"the lower bound, {bound:.2f}.",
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


def on_monte_carlo(value: float, error: float, carried_by: float) -> str:
    """`carried_by` is the effective number of paths behind the figure."""
    words = f"This measure is time-consistent, so plain Monte Carlo gives the risk: {value:.2f}"
    if carried_by >= FEW_PATHS:
        return f"{words} ± {error:.2f}."
    return (
        f"{words}. But only about {carried_by:.0f} of the paths carry it: it would grow with "
        "more of them, and the true value may be infinite."
    )
