"""Maximum-likelihood estimates and their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedging.core.errors import InputError


class FailedFit(InputError):
    """No search ended at a maximum of the likelihood."""


@dataclass(frozen=True)
class Estimates:
    values: dict[str, float]
    errors: dict[str, float | None]  # None on a bound, or where the likelihood is flat
    on_bound: list[str]
    log_likelihood: float


def estimates(
    terms: Callable[[np.ndarray], np.ndarray],
    values: dict[str, float],
    steps: np.ndarray,
    on_bound: list[str],
) -> Estimates:
    """With sandwich standard errors, which hold even if the shocks' law is misstated.

    `terms` maps K parameter vectors [P, K] to each day's log-likelihood [T, K].
    """
    centre = np.array(list(values.values()))[:, None]
    free = [place for place, name in enumerate(values) if name not in on_bound]
    errors: dict[str, float | None] = dict.fromkeys(values)
    if free:
        moves, count = np.diag(steps)[:, free], len(free)
        scores = (terms(centre + moves) - terms(centre - moves)) / 2
        hessian = np.zeros((count, count))
        for one, other in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            corners = (one * moves[:, :, None] + other * moves[:, None]).reshape(len(values), -1)
            hessian += one * other * terms(centre + corners).sum(0).reshape(count, count) / 4
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(-hessian)[0] > 0:
            spread = np.linalg.norm(np.linalg.solve(hessian, scores.T), axis=1) * steps[free]
            errors.update({list(values)[p]: float(e) for p, e in zip(free, spread, strict=True)})
    return Estimates(values, errors, on_bound, float(terms(centre).sum()))
