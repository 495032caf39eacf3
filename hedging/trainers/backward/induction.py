"""An elicitable actor-critic that sweeps once from expiry to today, over stressed states.

Each epoch solves one date, starting from the networks of the date after it. It draws states and
many next days for each, then alternates two second-order updates on that fixed sample: the actor
lowers the one-day risk, and the critic lowers the score.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.core.errors import require, require_between, require_positive
from hedging.core.tensors import Rng, column
from hedging.critics.capital import precise, risk_today, stressed_states
from hedging.markets.base import State
from hedging.pricing.features import VARIANCE_ROW, basket_features, basket_size
from hedging.problem import Problem
from hedging.risk import Log, RiskMeasure
from hedging.risk.base import Expansion
from hedging.sampling.shocks import inner_shocks, shock_direction
from hedging.trainers.backward.network import DateRegression
from hedging.trainers.backward.policy import LARGEST_CORRECTION, Greeks
from hedging.trainers.backward.sweep import BackwardSweep, NextDays, SweepRecipe
from hedging.trainers.backward.value_model import widened
from hedging.trainers.base import Metrics, Task, require_memory

CLOSE_TO_EXPIRY = 4  # days: each such date differs much from the next, and takes more rounds
NEWTON_STEPS, MORE_NEAR_EXPIRY = 3, 6  # on each state's hedge along the basket
LEAST_GAMMA = 0.05  # keeps states far from the strike from counting too much
ACTOR_RIDGE = 1e-4
LEAST_ROUNDING = 1e-6  # of the risk's kink, as a share of the strike


@dataclass(frozen=True, kw_only=True)
class Induction(SweepRecipe):
    """Backward induction with many next days from each state, and a small network as critic.

    Examples:
        >>> small = trainers.Induction(states=64)
        >>> run = fit("gbm", contracts.Put(days=2), objective="dynamic", trainer=small)
        >>> run.result["dynamic_risk"] > run.result["premium"]
        True
    """

    kind = "induction"

    name: str = "induction"
    states: int = 2048
    shocks: int = 96
    width: int = 16
    damping: float = 1e-6

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        require_positive(key, self, "damping")
        require_between(f"{key}.states", self.states, 16, 100_000)
        require_between(f"{key}.width", self.width, 2, 64)
        valid = self.shocks % 2 == 0 and self.shocks >= 8
        require(valid, f"{key}.shocks", "must be even and at least 8", self.shocks)
        require_memory(f"{key}.states", 12 * self.states * self.shocks * problem.market.size)

    def build(self, task: Task) -> "InductionTrainer":
        return InductionTrainer(task, self)


def _rounds(days_left: int) -> int:
    return 1 + CLOSE_TO_EXPIRY // days_left


@dataclass(frozen=True)
class Sample:
    """One date's states [B], each with many next days."""

    state: State
    days: NextDays
    weights: Tensor  # [M], the next days' probabilities
    importance: Tensor  # [B], one over the size of a day's risk there
    risk: RiskMeasure  # in today's money


class InductionTrainer(BackwardSweep):
    def __init__(self, task: Task, recipe: Induction) -> None:
        days, features = task.problem.contract.days, basket_size(task.problem.market)
        self.network = DateRegression(days, features, recipe.width, task.rng("critic weights"))
        self.recipe = recipe
        super().__init__(task, self.network)

    def solve(self, days_left: int) -> Metrics:
        sample = self._draw(days_left, self.task.rng("induction", days_left))
        for _ in range(_rounds(days_left)):
            shares = self._best_along_basket(sample, days_left)
            metrics = self._improve_critic(sample, shares, days_left)
            self._improve_actor(sample, shares, days_left)
        return metrics

    def _draw(self, days_left: int, rng: Rng) -> Sample:
        problem, risk, policy = self.task.problem, self.task.risk, self.policy
        state = stressed_states(problem, risk, days_left, self.recipe.states, rng)
        today = policy.greeks(state, days_left)
        direction = shock_direction(state, column(problem.covered_position, state.spot))
        shocks, weights = inner_shocks(problem.market, direction, self.recipe.shocks, risk, rng)
        variance_level = basket_features(policy.outlook(state, days_left))[VARIANCE_ROW].exp()
        gamma = today.black.vega / today.black.deviation / problem.option.strike
        days = self.next_days(state, today, shocks, days_left)
        importance = 1 / (variance_level * (gamma + LEAST_GAMMA))
        return Sample(state, days, weights, importance, risk_today(problem, risk, days_left))

    def _expansion(self, sample: Sample, outcome: Tensor) -> Expansion:
        least = LEAST_ROUNDING * self.task.problem.option.strike
        return sample.risk.expansion(outcome, sample.weights, least)

    def _best_along_basket(self, sample: Sample, days_left: int) -> Tensor:
        """The actor's shares [N, B], each state's moved along the basket to its least risk.

        Were the critic fitted to the actor as it stands, a ripple in the critic would bend the
        hedge, which would raise the risk there and so deepen the ripple.
        """
        greeks = self.policy.greeks(sample.state, days_left)
        shares = self.policy.target(greeks, self.policy.correction[self.policy.date(days_left)])
        outcome = sample.days.outcomes(shares)
        slope = (sample.days.slopes(shares)[0] * greeks.delta_slope[..., None]).sum(0)
        offset = torch.zeros_like(sample.importance)
        low, high = offset - LARGEST_CORRECTION, offset + LARGEST_CORRECTION
        for _ in range(NEWTON_STEPS + min(30 // days_left, MORE_NEAR_EXPIRY)):  # inside a bracket
            tail = self._expansion(sample, torch.addcmul(outcome, offset[:, None], slope))
            gradient, hessian = tail.derivatives(slope[None])
            rising = gradient[0] > 0
            low, high = torch.where(rising, low, offset), torch.where(rising, offset, high)
            reach = 0.5 * (high - low).clamp(max=2)
            offset = offset - (gradient[0] / (hessian[0, 0] + 1e-30)).clamp(-reach, reach)
        moved = shares + offset * greeks.delta_slope
        risks = (
            sample.risk.estimate(y, sample.weights) for y in (sample.days.outcomes(moved), outcome)
        )
        return torch.where(torch.lt(*risks), moved, shares)

    def _improve_actor(self, sample: Sample, shares: Tensor, days_left: int) -> None:
        """One Newton step on the correction, with each state's risk expanded around `shares`."""
        policy, date = self.policy, self.policy.date(days_left)
        greeks = policy.greeks(sample.state, days_left)
        tail = self._expansion(sample, sample.days.outcomes(shares))
        slope, bend = sample.days.slopes(shares)
        gradient, hessian = tail.derivatives(slope)
        hessian = hessian + (bend * tail.weights).sum(-1).T.diag_embed().permute(1, 2, 0)
        self._set_band(sample, greeks, hessian, days_left)
        gap = policy.target(greeks, policy.correction[date]) - shares
        gradient = gradient + (hessian * gap).sum(1)

        design = greeks.delta_slope[:, None] * greeks.basis  # [N, K, B]
        pull = (design * (gradient * sample.importance)[:, None]).sum(-1).flatten().double()
        weighted = hessian * sample.importance
        normal = torch.cat(
            [
                own @ (design * row[:, None]).flatten(0, 1).T
                for own, row in zip(design, weighted, strict=True)
            ]
        ).double()
        # Each asset is damped on its own scale, as its weight may be tiny or zero.
        ridge = ACTOR_RIDGE * normal.diagonal().view(len(design), -1)[:, -1:].expand(
            design.shape[:2]
        )
        step = torch.linalg.solve(normal + (ridge.flatten() + 1e-20).diag(), pull)
        policy.correction[date] -= step.view(design.shape[:2]).float()

    def _set_band(self, sample: Sample, greeks: Greeks, hessian: Tensor, days_left: int) -> None:
        """The band ends where the risk's slope along the basket equals the cost of trading."""
        delta_slope = greeks.delta_slope
        cost = self.task.problem.ledger.fee(sample.state.spot, delta_slope)
        curvature = (delta_slope[:, None] * hessian * delta_slope).sum((0, 1))
        band = (cost / (curvature + 1e-30)).clamp(max=1.0) * greeks.black.deviation
        weight = sample.importance * greeks.black.vega / greeks.black.deviation
        self.policy.band[self.policy.date(days_left)] = (band @ weight) / (weight.sum() + 1e-30)

    def _improve_critic(self, sample: Sample, shares: Tensor, days_left: int) -> Metrics:
        """Gauss-Newton on the score, averaged over each state's next days.

        Whatever G is, the score's minimizer in the VaR is the sample quantile. Put in, it leaves
        G(U) − G(V) + G′(V)(V − U), with U the sample's risk and V the critic's value.
        """
        problem, policy, score = self.task.problem, self.policy, self.task.score or Log()
        outlook = policy.outlook(sample.state, days_left)
        guess = precise(problem, outlook.black, sample.state.spot, days_left)
        # The shift: values are scored above the option's intrinsic value, on a strike of 100.
        floor = guess.intrinsic
        unit = problem.option.strike / 100
        risk = sample.risk.estimate(sample.days.outcomes(shares), sample.weights)
        target, weight = (
            (sample.days.level + risk - floor) / unit,
            sample.importance.double().square(),
        )

        def loss(output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            with torch.enable_grad():
                output = output.detach().requires_grad_()
                value = (widened(guess, output.double()).value - floor) / unit
                (slope,) = torch.autograd.grad(value.sum(), output)
            value = value.detach()
            scores = (
                score.level(target) - score.level(value) + score.slope(value) * (value - target)
            )
            bend = weight * score.curvature(value) * slope
            return (
                scores @ weight / weight.sum(),
                (bend * (value - target)).float(),
                (bend * slope).float(),
            )

        inputs, date = basket_features(outlook), policy.date(days_left)
        self.network.fit(inputs, date, loss, _rounds(days_left), self.recipe.damping)
        output = self.network(inputs, date)[0]
        error = widened(guess, output.double()).value - sample.days.level - risk
        return {
            "critic_loss": loss(output)[0],
            "critic_error": (error.square() @ weight / weight.sum()).sqrt(),
        }
