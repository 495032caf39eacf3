"""The paper's actor-critic, made to converge: it learns from single transitions and a score.

It sweeps once from expiry to today. Each date draws stressed states, with one shock and its mirror
image from each. The VaR and the hedge then take Newton steps on the score together, and the value
takes a Gauss-Newton step on it. No CVaR is taken over an inner sample.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hedging.critics.bumps import DateBumps
from hedging.critics.capital import precise, stressed_states
from hedging.critics.widening import REACH, widened
from hedging.errors import require_between
from hedging.markets.inner import mirrored_shocks, shock_direction
from hedging.policies.risk_delta import Reading
from hedging.pricing.analytic import Black, Lognormal
from hedging.problem import Problem
from hedging.tensors import SobolRng, column, soft_clip
from hedging.trainers.backward import BackwardSweep, NextDays, SweepRecipe
from hedging.trainers.base import Metrics, Task, require_room

# These three are in units of one day's risk.
SMOOTHING = 0.08  # of the score's kink
LARGEST_EXCESS = 50.0  # of one transition: clipping biases the value down a little
LONGEST_ACTOR_STEP = 0.5
LONGEST_CRITIC_STEP = 0.3  # in the logarithm of the deviation
ACTOR_RIDGE, CRITIC_RIDGE = 0.003, 0.001  # towards the next date's weights
STEP_SIZES = (0.03, 0.12, 0.4, 1.0)
# As shares of strike × deviation, which is 2.5 times the largest vega.
LEAST_VEGA, HALF_TRUSTED_VEGA = 0.0003, 0.05
ROUNDING = 1e-5  # of a day's move in the basket: all the risk that is left deep in the money


@dataclass(frozen=True)
class FittedRecipe(SweepRecipe):
    kind = "fitted"

    states: int

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        require_between(f"{key}.states", self.states, 16, 1_000_000)
        require_room(f"{key}.states", self.states * (problem.market.size + 20) ** 2)

    def build(self, task: Task) -> "Fitted":
        return Fitted(task, self)


@dataclass(frozen=True)
class Transitions:
    """One date's states [B], each with a pair of next days."""

    spot: Tensor  # [N, B]
    today: Reading
    guess: Black  # the value model at an output of zero, in double precision
    intrinsic: Tensor  # [B]
    days: NextDays
    weight: Tensor  # [B], of the shock under importance sampling
    unit: Tensor  # [B], one day's risk
    trust: Tensor  # [B], falls to zero far from the strike, where there is nothing to learn


def one_days_risk(view: Lognormal, black: Black) -> Tensor:
    """The value's slope in the total variance, times what one stressed day adds to it: [B]."""
    total, variance, stress = view.market.variance_sum, view.state.variance, view.stress
    two, later = view.days.new_full((), 2), view.days - 1
    news = total(variance, two, 2) / 2 - total(variance, two, 1)  # a squared shock's lasting part
    lasting = total(variance + stress * news, later, stress) - total(variance, later, stress)
    share = (view.mix * (stress * variance + lasting) / view.asset_deviation.square()).sum(0)
    vega = black.vega + LEAST_VEGA * black.strike * black.deviation
    return share * vega / 2 + ROUNDING * black.basket * (view.mix * variance).sum(0).sqrt()


def _gram(basis: Tensor, weights: Tensor) -> Tensor:
    return (basis * weights) @ basis.T


def _newton_step(hessian: Tensor, gradient: Tensor, ridge: Tensor | float) -> Tensor:
    damped = hessian.double() + ridge * torch.eye(len(hessian), device=hessian.device)
    return -torch.linalg.solve_ex(damped, gradient.double()).result.float()


class Fitted(BackwardSweep):
    def __init__(self, task: Task, recipe: FittedRecipe) -> None:
        self.bumps, self.recipe = DateBumps(task.problem, task.alpha, task.device), recipe
        super().__init__(task, self.bumps)
        # The VaR above tomorrow's value function, in units. Only the date at hand needs it.
        zeros = torch.zeros(self.bumps.basis_size, device=task.device)
        self.threshold = nn.Parameter(zeros, requires_grad=False)

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {**super().parts(), "threshold": nn.ParameterList([self.threshold])}

    def solve(self, days_left: int) -> Metrics:
        # Near expiry each date differs much from the next, so its weights have further to go.
        sample = self._draw(days_left, self.recipe.states * (1 + 1 // days_left))
        for _ in range(2 + 16 // days_left):
            self._improve_actor(sample, days_left)
        for _ in range(1 + 4 // days_left):
            metrics = self._improve_critic(sample, days_left)
        return metrics

    def _draw(self, days_left: int, count: int) -> Transitions:
        problem, alpha, policy = self.task.problem, self.task.alpha, self.policy
        rng = SobolRng(self.task.rng("fitted", days_left), count)
        state = stressed_states(problem, alpha, days_left, count, rng)
        today, view = policy.read(state, days_left), policy.view(state, days_left)
        direction = shock_direction(state, column(problem.cover, state.spot))
        shocks, weight = mirrored_shocks(problem.market, direction, alpha, rng)
        guess, black = precise(problem, view.black, state.spot), today.critic
        return Transitions(
            spot=state.spot,
            today=today,
            guess=guess,
            intrinsic=guess.widen(guess.deviation.new_full((), -10)).value,
            days=self.next_days(state, today, shocks, days_left),
            weight=weight,
            unit=one_days_risk(view, black),
            trust=black.vega / (black.vega + HALF_TRUSTED_VEGA * black.strike * black.deviation),
        )

    def _loss(self, residual: Tensor) -> Tensor:
        """What an outcome adds to the CVaR, from its distance beyond the VaR."""
        return residual.relu() / (1 - self.task.alpha)

    def _scored(self, sample: Transitions, value: Tensor) -> Tensor:
        """The paper's shift: values are scored above the intrinsic value, on a strike of 100."""
        return ((value - sample.intrinsic) * (100 / self.task.problem.contract.strike)).float()

    def _residuals(self, sample: Transitions, date: int) -> tuple[Tensor, Tensor]:
        """The outcomes less the VaR [B, 2] in units, and the shares [N, B] behind them."""
        shares = self.policy.target(sample.today, self.policy.correction[date])
        value_at_risk = self.threshold @ sample.today.basis
        return sample.days.outcomes(shares) / sample.unit[:, None] - value_at_risk[:, None], shares

    def _improve_actor(self, sample: Transitions, days_left: int) -> None:
        """One Newton step on −G′(V) · (VaR + excess / (1 − α)), the score's part in both."""
        assert self.task.score is not None
        date, loss = self.policy.date(days_left), self._loss
        basis, fade, unit = sample.today.basis, sample.today.fade[..., None], sample.unit[:, None]
        emphasis = sample.trust * self.task.score.slope(self._scored(sample, sample.days.level))
        emphasis = emphasis / emphasis.sum()
        mass = (emphasis * sample.weight / 2)[:, None]

        residual, shares = self._residuals(sample, date)
        slopes, bends = sample.days.slopes(shares)
        slope, bend = (slopes * fade).sum(0) / unit, (bends * fade.square()).sum(0) / unit
        scale = (mass * slope.square()).sum().sqrt() + 1e-20  # puts the correction in units too
        slope, bend = slope / scale, bend / scale / scale
        tail = mass * (loss(residual + SMOOTHING) - loss(residual - SMOOTHING)) / (2 * SMOOTHING)
        kink = loss(residual + 2 * SMOOTHING) - 2 * loss(residual) + loss(residual - 2 * SMOOTHING)
        density = mass * kink.relu() / (2 * SMOOTHING) ** 2
        from_costs = (tail * bend).sum(1)
        curvature = (density * slope.square()).sum(1) + from_costs

        cross = _gram(basis, -(density * slope).sum(1))
        top, bottom = [_gram(basis, density.sum(1)), cross], [cross, _gram(basis, curvature)]
        hessian = torch.cat([torch.cat(top, 1), torch.cat(bottom, 1)])
        gradient = torch.cat([basis @ (emphasis - tail.sum(1)), basis @ (tail * slope).sum(1)])
        ridge = ACTOR_RIDGE + gradient.norm() / LONGEST_ACTOR_STEP
        step = _newton_step(hessian, gradient, ridge).view(2, -1)

        (in_var, in_hedge), sizes = step @ basis, column(STEP_SIZES, emphasis)
        moved = residual + sizes[:, None, None] * (in_hedge[:, None] * slope - in_var[:, None])
        losses = (loss(moved - SMOOTHING / 2) + loss(moved + SMOOTHING / 2)) / 2
        objective = (mass * losses).sum((1, 2)) + sizes * (in_var @ emphasis)
        objective += sizes.square() * (in_hedge.square() @ from_costs) / 2
        step *= sizes.gather(0, objective.argmin()[None])
        self.threshold += step[0]
        self.policy.correction[date] += step[1] / scale
        self._set_band(sample, emphasis, curvature * scale * scale, date)

    def _set_band(
        self, sample: Transitions, emphasis: Tensor, curvature: Tensor, date: int
    ) -> None:
        """The band ends where the risk's slope along the basket equals the cost of trading.

        One transition says little of a state's curvature [B], so the ratio is taken of the sums.
        """
        black = sample.today.black
        cost = self.task.problem.ledger.fee(sample.spot, sample.today.fade) / sample.unit
        near = black.vega / black.deviation
        band = (near * emphasis) @ cost / (near @ (curvature / black.deviation) + 1e-30)
        self.policy.band[date] = torch.minimum(band, near @ black.deviation / (near.sum() + 1e-30))

    def _improve_critic(self, sample: Transitions, days_left: int) -> Metrics:
        """One Gauss-Newton step on the score, whose gradient in the value V is G″(V) · (V − U).

        U = VaR + (outcome − VaR)₊ / (1 − α) comes from the state's one pair of transitions.
        """
        score, date, basis = self.task.score, self.policy.date(days_left), sample.today.basis
        assert score is not None
        residual, _ = self._residuals(sample, date)
        excess = sample.weight * self._loss(residual).mean(1)
        target = self.threshold @ basis + excess.clamp(max=LARGEST_EXCESS)
        output = self.bumps.weights[date] @ basis
        black = widened(sample.guess, output.double())
        value = black.value
        error = ((value - sample.days.level) / sample.unit).float() - target
        slope = black.vega.float() * (1 - (soft_clip(output, REACH) / REACH).square()) / sample.unit
        weight = score.curvature(self._scored(sample, value)) * sample.trust.square()
        weight = weight / (weight @ slope.square())
        hessian = _gram(basis, weight * slope.square())
        step = _newton_step(hessian, basis @ (weight * slope * error), CRITIC_RIDGE)
        longest = (step @ basis).abs().max()
        self.bumps.weights[date] += step * (LONGEST_CRITIC_STEP / longest).clamp(max=1)

        share = sample.trust / sample.trust.sum()
        remaining = error + slope * (step @ basis)
        return {
            "critic_loss": weight @ remaining.square() / weight.sum() / 2,
            "critic_step": (share @ (step @ basis).square()).sqrt(),
            "exceedance_rate": share @ (sample.weight * (residual > 0).float().mean(1)),
        }
