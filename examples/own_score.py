"""A score of one's own, swept against the paper's six.

python examples/own_score.py
"""

from dataclasses import dataclass

from torch import Tensor

import hedging
from hedging.contracts import Call
from hedging.risk import Score


@dataclass(frozen=True)
class SquareRoot(Score):
    """A strictly convex, strictly decreasing g, and its two derivatives."""

    def g(self, u: Tensor) -> Tensor:
        return -(u**0.5)

    def dg(self, u: Tensor) -> Tensor:
        return -0.5 * u**-0.5

    def d2g(self, u: Tensor) -> Tensor:
        return 0.25 * u**-1.5


if __name__ == "__main__":
    hedging.check(SquareRoot)
    for score in ("log", "power03", "arcsinh", "arctan", "rational", "arcsin", SquareRoot()):
        run = hedging.fit("gbm", Call(days=10), scoring=score, transaction_cost=0)
        found = run.validate(simulate=False)  # one asset without costs has an exact answer
        print(f"{run.spec.model:<12}{found['exact']:.3f} against {found['exact_optimum']:.3f}")
