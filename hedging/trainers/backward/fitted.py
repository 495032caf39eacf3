"""The paper's actor-critic, made to converge: it learns from single transitions and a score.

It sweeps once from expiry to today. Each date draws stressed states, with one shock and its mirror
image from each. The VaR and the hedge then take Newton steps on the score together, and the value
takes a Gauss-Newton step on it. It learns from no inner sample.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from hedging.core.errors import Diverged, require_between
from hedging.core.tensors import Rng, SobolRng, column, soft_clip
from hedging.critics.adversary import Adversary
from hedging.critics.capital import precise, risk_today, stressed_states
from hedging.markets.base import Market
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.sampling.shocks import mirrored_shocks, shock_direction
from hedging.trainers.backward.bumps import CENTRE, DateBumps
from hedging.trainers.backward.elicitation import Elicitation, elicitation
from hedging.trainers.backward.sweep import BackwardSweep, SweepRecipe
from hedging.trainers.backward.transitions import (
    Transitions,
    one_days_risk,
    variance_weight,
    vega_weight,
)
from hedging.trainers.backward.value_model import REACH, widened
from hedging.trainers.base import Metrics, Task, require_memory

# These three are in units of one day's risk.
SMOOTHING = 0.08  # of the score's kink
LARGEST_EXCESS = 50.0  # of one transition: clipping biases the value down a little
LONGEST_ACTOR_STEP = 0.5
LONGEST_CRITIC_STEP = 0.3  # in the logarithm of the deviation
ACTOR_RIDGE, CRITIC_RIDGE = 0.003, 0.001  # towards the next date's weights
STEP_SIZES = (0.03, 0.12, 0.4, 1.0)
# Near expiry each date differs much from the next, so it gets this many more steps over days left.
ACTOR_STEPS, MORE_ACTOR_STEPS, MORE_CRITIC_STEPS = 2, 16, 4
# Left open, the states fall with the days left from the first of these to the second. Dates far
# from expiry differ little, so each takes one short step, and the hedge learns from several
# together.
MOST_STATES, FEWEST_STATES, FULL_DAYS = 16384, 4096, 8
LEAST_PACE = 0.4
HIGHEST_KURTOSIS = 3.5  # above it a transition says less, and every date needs the most states
AUDIT_PATHS, AUDIT_SHOCKS, AUDIT_TOLERANCE = 64, 64, 0.1


@dataclass(frozen=True, kw_only=True)
class Fitted(SweepRecipe):
    """An actor-critic that learns from single transitions, with `states` of them on each date.

    Examples:
        >>> small = trainers.Fitted(states=512)
        >>> run = fit("gbm", contracts.Put(days=2), objective="dynamic", trainer=small)
        >>> run.result["dynamic_risk"] > run.result["premium"]
        True
    """

    kind = "fitted"

    name: str = "fitted"
    states: int | None = None  # None: many near expiry, and fewer where the weights hardly drift

    def as_first_released(self) -> "Fitted":
        return replace(self, states=self.states or MOST_STATES)

    def lacks(self, problem: Problem, risk: RiskMeasure) -> list[str]:
        if risk.elicitable or risk.scored_with_var:
            return problem.beyond_the_paper
        return [*problem.beyond_the_paper, f"{risk.kind}, which has no score method"]

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        most = MOST_STATES if self.states is None else self.states
        require_between(f"{key}.states", most, 16, 1_000_000)
        require_memory(f"{key}.states", most * (problem.market.size + 40) ** 2)

    def build(self, task: Task) -> "FittedTrainer":
        return FittedTrainer(task, self)


def _kurtosis(market: Market) -> float:
    """Of the first day's log return, for the asset with the fattest tails."""
    start, shocks = market.initial_state(1), Rng("kurtosis").normal(market.shock_size, MOST_STATES)
    returns = market.transition(start, shocks).spot.double().log()
    squares = (returns - returns.mean(1, keepdim=True)).square()
    return float((squares.square().mean(1) / (squares.mean(1).square() + 1e-60)).max())


def _gram(basis: Tensor, weights: Tensor) -> Tensor:
    return (basis * weights) @ basis.T


def _both(x: Tensor) -> Tensor:
    """The sum over a shock and its mirror image. `sum` is slow along so short a last axis."""
    return x[..., 0] + x[..., 1]


def _newton_step(hessian: Tensor, gradient: Tensor, ridge: Tensor | float) -> Tensor:
    damped = hessian.double() + ridge * torch.eye(len(hessian), device=hessian.device)
    return -torch.linalg.solve_ex(damped, gradient.double()).result.float()


class FittedTrainer(BackwardSweep):
    scoring: Elicitation  # for the date at hand

    def __init__(self, task: Task, recipe: Fitted) -> None:
        self.bumps, self.recipe = DateBumps(task.problem, task.risk, task.device), recipe
        super().__init__(task, self.bumps)
        self.sparing = not recipe.states and _kurtosis(task.problem.market) <= HIGHEST_KURTOSIS
        # The VaR above tomorrow's value function, in units. Only the date at hand needs it.
        zeros = torch.zeros(self.bumps.basis_size, device=task.device)
        self.threshold = nn.Parameter(zeros, requires_grad=False)

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {**super().parts(), "threshold": nn.ParameterList([self.threshold])}

    def solve(self, days_left: int) -> Metrics:
        task, date = self.task, self.policy.date(days_left)
        self.scoring = elicitation(risk_today(task.problem, task.risk, days_left), task.score)
        share = min(FULL_DAYS / days_left, 1.0) if self.sparing else 1.0
        states = self.recipe.states or max(
            2 ** math.ceil(math.log2(share * MOST_STATES)), FEWEST_STATES
        )
        sample, slow = self._draw(days_left, states), states < MOST_STATES and share < 1
        for _ in range(1 if slow else ACTOR_STEPS + MORE_ACTOR_STEPS // days_left):
            self._improve_actor(sample, date, max(2 * share, LEAST_PACE) if slow else 1.0)
        for _ in range(1 + MORE_CRITIC_STEPS // days_left):
            metrics = self._improve_critic(sample, date)
        return metrics

    def _draw(self, days_left: int, count: int) -> Transitions:
        problem, risk, policy = self.task.problem, self.task.risk, self.policy
        rng = SobolRng(self.task.rng("fitted", days_left), count)
        state = stressed_states(problem, risk, days_left, count, rng, CENTRE)
        today, outlook = policy.greeks(state, days_left), policy.outlook(state, days_left)
        direction = shock_direction(state, column(problem.covered_position, state.spot))
        shocks, weight = mirrored_shocks(problem.market, direction, risk, rng)
        guess = precise(problem, outlook.black, state.spot, days_left)
        return Transitions(
            spot=state.spot,
            today=today,
            guess=guess,
            intrinsic=guess.intrinsic,
            days=self.next_days(state, today, shocks, days_left),
            weight=weight,
            unit=one_days_risk(outlook, today.critic)[:, None],
            vega_weight=vega_weight(today.critic) * variance_weight(outlook) ** 0.5,
            variance_weight=variance_weight(outlook),
        )

    def _scored(self, sample: Transitions, value: Tensor) -> Tensor:
        """The paper's shift: values are scored above the intrinsic value, on a strike of 100."""
        return ((value - sample.intrinsic) * (100 / self.task.problem.option.strike)).float()

    def _residuals(self, sample: Transitions, date: int) -> tuple[Tensor, Tensor]:
        """The outcomes less the VaR [B, 2] in units, and the shares [N, B] behind them."""
        shares = self.policy.target(sample.today, self.policy.correction[date])
        value_at_risk = self.threshold @ sample.today.basis
        return sample.days.outcomes(shares) / sample.unit - value_at_risk[:, None], shares

    def _improve_actor(self, sample: Transitions, date: int, pace: float) -> None:
        """One Newton step on the score, in the VaR and the hedge's correction."""
        scoring, basis = self.scoring, sample.today.basis
        emphasis = sample.vega_weight * scoring.threshold_weight(
            self._scored(sample, sample.days.level)
        )
        emphasis = emphasis / emphasis.sum()
        mass = (emphasis * sample.weight / 2)[:, None]
        residual, shares = self._residuals(sample, date)
        loss = partial(scoring.loss, unit=sample.unit)
        far_down, down, here, up, far_up = loss(
            residual + SMOOTHING * column((-2, -1, 0, 1, 2), residual[None])
        )
        tail = mass * (up - down) / (2 * SMOOTHING)  # ℓ′ and ℓ″, with any kink rounded off
        density = mass * (far_up - 2 * here + far_down).relu() / (2 * SMOOTHING) ** 2

        # How the outcomes move with each asset's correction: [N, B, 2], in units too.
        shape = sample.today.delta_slope[..., None]
        slopes, bends = sample.days.slopes(shares)
        slopes, bends = slopes * shape / sample.unit, bends * shape.square() / sample.unit
        from_costs = _both(tail * bends)
        curvature = _both(density * slopes.sum(0).square()) + from_costs.sum(0)
        scale = (mass * slopes.sum(0).square()).sum().sqrt() + 1e-20
        slopes, bend = slopes / scale, from_costs / scale / scale

        bumps, dense = self.bumps, density * slopes
        among_named = _both(dense[bumps.named, None] * slopes[bumps.named])
        among_named.diagonal().add_(bend[bumps.named].T)
        own = bumps.corrections_hessian(basis, _both(dense * slopes.sum(0)) + bend, among_named)
        if scoring.joint:
            pull, stiffness = emphasis - _both(tail), _both(density)
            cross = bumps.corrections(basis, -_both(dense)) @ basis.T
        else:
            pull, stiffness = -_both(mass * here), _both(tail)
            cross = basis.new_zeros(len(own), len(basis))
        hessian = torch.cat(
            [torch.cat([_gram(basis, stiffness), cross.T], 1), torch.cat([cross, own], 1)]
        )
        gradient = torch.cat([basis @ pull, bumps.corrections(basis, _both(tail * slopes)).sum(1)])
        ridge = ACTOR_RIDGE + gradient.norm() / LONGEST_ACTOR_STEP
        in_var, in_hedge = _newton_step(hessian, gradient, ridge).split([len(basis), len(own)])

        rise, sizes = scoring.joint * in_var @ basis, column(STEP_SIZES, emphasis)
        change = bumps.by_asset(in_hedge) @ basis
        shift = (change[..., None] * slopes).sum(0) - rise[:, None]
        moved = residual + sizes[:, None, None] * shift
        losses = (loss(moved - SMOOTHING / 2) + loss(moved + SMOOTHING / 2)) / 2
        objective = (mass * losses).sum((1, 2)) + sizes * (rise @ emphasis)
        objective += sizes.square() * (bend * change.square()).sum() / 2
        size = sizes.gather(0, objective.argmin()[None]).clamp(max=pace)
        self.threshold.add_(size * in_var if scoring.joint else in_var)
        self.policy.correction[date] += bumps.by_asset(size * in_hedge / scale)
        self._set_band(sample, tail.sum() * emphasis, curvature, date)

    def _set_band(self, sample: Transitions, weight: Tensor, curvature: Tensor, date: int) -> None:
        """The band ends where the risk's slope along the basket equals the cost of trading.

        One transition says little of a state's curvature [B], so the ratio is taken of the sums.
        """
        black, ledger = sample.today.black, self.task.problem.ledger
        cost = ledger.fee(sample.spot, sample.today.delta_slope) / sample.unit[:, 0]
        near = sample.variance_weight * black.vega / black.deviation
        band = (near * weight) @ cost / (near @ (curvature / black.deviation) + 1e-30)
        self.policy.band[date] = torch.minimum(band, near @ black.deviation / (near.sum() + 1e-30))

    def _improve_critic(self, sample: Transitions, date: int) -> Metrics:
        """One Gauss-Newton step on the score, whose gradient in the value V is a multiple of V − U.

        U comes from the state's one pair of transitions. Under CVaR it is VaR + excess / (1 − α).
        """
        basis, unit, share = (
            sample.today.basis,
            sample.unit[:, 0],
            sample.vega_weight / sample.vega_weight.sum(),
        )
        residual, _ = self._residuals(sample, date)
        excess, stiffness = self.scoring.target(residual, sample.unit, sample.weight)
        target = self.threshold @ basis + excess.clamp(-LARGEST_EXCESS, LARGEST_EXCESS)
        output = self.bumps.weights[date] @ basis
        black = widened(sample.guess, output.double())
        value = black.value
        error = ((value - sample.days.level) / unit).float() - target
        slope = black.vega.float() * (1 - (soft_clip(output, REACH) / REACH).square()) / unit
        weight = (
            self.scoring.value_weight(self._scored(sample, value))
            * sample.vega_weight.square()
            * stiffness
        )
        weight = weight / weight.sum()
        weight = weight / (weight @ slope.square() + 1e-12)
        hessian = _gram(basis, weight * slope.square())
        step = _newton_step(hessian, basis @ (weight * slope * error), CRITIC_RIDGE)
        step *= (LONGEST_CRITIC_STEP / (step @ basis).abs().max()).clamp(max=1)
        self.bumps.weights[date] += step

        remaining = error + slope * (step @ basis)
        return {
            "critic_loss": weight @ remaining.square() / weight.sum() / 2,
            "critic_step": (share @ (step @ basis).square()).sqrt(),
            "exceedance_rate": share @ (sample.weight * _both((residual > 0).float()) / 2),
        }

    @torch.no_grad()
    def audit(self) -> None:
        """The critic's own adversary plays the hedge, and must take what the critic says."""
        task, policy = self.task, self.policy
        adversary = Adversary(task.problem, task.risk, policy.capital, probing=False)
        taken, error = adversary.play(policy, AUDIT_PATHS, AUDIT_SHOCKS, task.rng("audit")).bound
        start = task.problem.market.initial_state(1, task.device)
        said = float(policy.capital(start, torch.zeros_like(start.spot), self.epochs))
        # What is in the money already is no test of the critic.
        at_stake = abs(said - float(policy.greeks(start, self.epochs).critic.intrinsic))
        allowed = AUDIT_TOLERANCE * at_stake + 0.001 * task.problem.contract.notional
        if not abs(taken - said) <= allowed + min(3 * error, allowed):
            raise Diverged(
                f"the sweep went astray: its critic says that the hedge needs {said:.4g}, and its "
                f"own adversary takes {taken:.4g} ± {error:.2g}. Raise trainer.dynamic.states, or "
                "try trainer=induction or a milder measure"
            )
