"""An elicitable actor-critic that sweeps once from expiry to today, over stressed states.

Each epoch solves one date, starting from the networks of the date after it. It draws states and
many next days for each, then alternates two second-order updates on that fixed sample: the actor
lowers the one-day CVaR, and the critic lowers the score.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hedging.critics.capital import backed_up, precise, stressed_states
from hedging.errors import require, require_between, require_positive
from hedging.markets.base import State
from hedging.markets.inner import inner_shocks, next_days, shock_direction
from hedging.markets.paths import block_size
from hedging.policies.risk_delta import LARGEST_CORRECTION, CapitalCritic, Reading, RiskDelta
from hedging.pricing.features import HEAT, basket_features
from hedging.problem import Problem
from hedging.risk.cvar import SoftTail, weighted_cvar
from hedging.tensors import Rng, blocks, column
from hedging.trainers.base import Metrics, Recipe, Task, Trainer, require_room


@dataclass(frozen=True)
class InductionRecipe(Recipe):
    kind = "induction"

    states: int
    shocks: int
    width: int
    damping: float

    def check(self, key: str, problem: Problem, alpha: float) -> None:
        require_positive(key, self, "damping")
        require_between(f"{key}.states", self.states, 16, 100_000)
        require_between(f"{key}.width", self.width, 2, 64)
        valid = self.shocks % 2 == 0 and self.shocks >= 8
        require(valid, f"{key}.shocks", "must be even and at least 8", self.shocks)
        require_room(f"{key}.states", 12 * self.states * self.shocks * problem.market.size)

    def build(self, task: Task) -> "Induction":
        return Induction(task, self)

    def training_states(self, problem: Problem, alpha: float, days_left: int, rng: Rng) -> State:
        return stressed_states(problem, alpha, days_left, 4096, rng)


@dataclass(frozen=True)
class Sample:
    """One date's states [B] and next days [B, M]. Money is today's."""

    state: State
    weights: Tensor  # [M], the next days' probabilities
    importance: Tensor  # [B], one over the size of a day's risk there
    shares: Tensor  # [N, B], a first guess at the hedge
    level: Tensor  # [B], a first guess at the capital, in double precision
    outcome: Tensor  # [B, M], under `shares`, less `level` and before tomorrow's trade
    move: Tensor  # [N, B, M], what a share gains
    spot: Tensor  # [N, B, M]
    target: Tensor  # [N, B, M], tomorrow's
    half_width: Tensor  # [N, B, M], tomorrow's


class Induction(Trainer):
    policy: RiskDelta

    def __init__(self, task: Task, recipe: InductionRecipe) -> None:
        self.task, self.recipe, self.epochs = task, recipe, task.problem.contract.days
        self.policy = RiskDelta(task.problem, task.alpha, recipe.width, task.rng("critic weights"))
        self.critic = CapitalCritic(self.policy)

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {"policy": self.policy}

    @torch.no_grad()
    def run_epoch(self, epoch: int) -> Metrics:
        policy, days_left = self.policy, epoch + 1
        date = policy.date(days_left)
        if epoch:
            for table in (policy.regression.weights, policy.correction, policy.band):
                table[date] = table[date + 1]
        sample = self._draw(days_left, self.task.rng("induction", days_left))
        # Near expiry each date differs much from the next, so its networks have further to go.
        for _ in range(1 + 4 // days_left):
            shares = self._best_along_basket(sample, days_left)
            metrics = self._improve_critic(sample, shares, days_left)
            self._improve_actor(sample, shares, days_left)
        start = self.task.problem.market.start(1, self.task.device)
        return {**metrics, "value": policy.read(start, days_left).black.value[0]}

    def _draw(self, days_left: int, rng: Rng) -> Sample:
        problem, alpha = self.task.problem, self.task.alpha
        policy, recipe = self.policy, self.recipe
        market, ledger = problem.market, problem.ledger
        state = stressed_states(problem, alpha, days_left, recipe.states, rng)
        today = policy.read(state, days_left)
        shares = policy.target(today, policy.correction[policy.date(days_left)])
        level = precise(problem, today.black, state.spot).value
        direction = shock_direction(state, column(problem.cover, state.spot))
        shocks, weights = inner_shocks(market, direction, recipe.shocks, alpha, rng)
        parts = []
        for some in blocks(recipe.states, block_size(market, rng.device) // (2 * recipe.shocks)):
            after = next_days(market, state[some], shocks[:, some])
            if days_left == 1:
                capital = problem.payoff(after.spot.double())
                target = half_width = torch.zeros_like(after.spot)
            else:
                reading = policy.read(after, days_left - 1)
                capital = precise(problem, reading.black, after.spot).value
                target = policy.target(reading, policy.correction[policy.date(days_left - 1)])
                half_width = policy.half_width(reading, days_left - 1)
            outcome = backed_up(problem, state[some], after, shares[:, some], capital)
            move = ledger.excess_move(state.spot[:, some, None], after.spot) / ledger.growth
            spot = after.spot / ledger.growth
            parts.append(((outcome - level[some, None]).float(), move, spot, target, half_width))
        heat = basket_features(policy.view(state, days_left))[HEAT].exp()
        gamma = today.black.vega / today.black.deviation / problem.contract.strike
        tables = (torch.cat(part, -2) for part in zip(*parts, strict=True))
        return Sample(state, weights, 1 / (heat * (gamma + 0.05)), shares, level, *tables)

    def _outcomes(self, sample: Sample, shares: Tensor) -> Tensor:
        """[B, M], less the sample's level."""
        outcome = sample.outcome - ((shares - sample.shares)[..., None] * sample.move).sum(0)
        if self.task.problem.transaction_cost:
            gap = shares[..., None] - sample.target
            outcome += self.policy.rebalancing(sample.spot, gap, sample.half_width)
        return outcome

    def _soft_tail(self, sample: Sample, outcome: Tensor) -> SoftTail:
        least = 1e-6 * self.task.problem.contract.strike
        return SoftTail(outcome, sample.weights, self.task.alpha, least)

    def _best_along_basket(self, sample: Sample, days_left: int) -> Tensor:
        """The actor's shares [N, B], each state's moved along the basket to its least risk.

        Were the critic fitted to the actor as it stands, a ripple in the critic would bend the
        hedge, which would raise the risk there and so deepen the ripple.
        """
        reading = self.policy.read(sample.state, days_left)
        shares = self.policy.target(reading, self.policy.correction[self.policy.date(days_left)])
        outcome = self._outcomes(sample, shares)
        slope = (self._slopes(sample, shares)[0] * reading.fade[..., None]).sum(0)
        offset = torch.zeros_like(sample.importance)
        low, high = offset - LARGEST_CORRECTION, offset + LARGEST_CORRECTION
        for _ in range(3 + min(30 // days_left, 6)):  # Newton's method, kept inside a bracket
            tail = self._soft_tail(sample, torch.addcmul(outcome, offset[:, None], slope))
            gradient, hessian = tail.derivatives(slope[None])
            rising = gradient[0] > 0
            low, high = torch.where(rising, low, offset), torch.where(rising, offset, high)
            reach = 0.5 * (high - low).clamp(max=2)
            offset = offset - (gradient[0] / (hessian[0, 0] + 1e-30)).clamp(-reach, reach)
        moved = shares + offset * reading.fade
        risks = (
            weighted_cvar(y, sample.weights, self.task.alpha)
            for y in (self._outcomes(sample, moved), outcome)
        )
        return torch.where(torch.lt(*risks), moved, shares)

    def _slopes(self, sample: Sample, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The outcomes' first and second derivatives [N, B, M] in the shares."""
        price = self.task.problem.transaction_cost * sample.spot
        width = sample.half_width + 1e-30
        side = ((shares[..., None] - sample.target) / width).clamp_(-1, 1)
        inside = (1 - side.abs()).sign_().mul_(price).div_(width.clamp_(min=1e-6))
        return price.mul_(side).sub_(sample.move), inside

    def _improve_actor(self, sample: Sample, shares: Tensor, days_left: int) -> None:
        """One Newton step on the correction, with each state's CVaR expanded around `shares`."""
        policy, date = self.policy, self.policy.date(days_left)
        reading = policy.read(sample.state, days_left)
        tail = self._soft_tail(sample, self._outcomes(sample, shares))
        slope, bend = self._slopes(sample, shares)
        gradient, hessian = tail.derivatives(slope)
        hessian = hessian + (bend * tail.weights).sum(-1).T.diag_embed().permute(1, 2, 0)
        self._set_band(sample, reading, hessian, days_left)
        gap = policy.target(reading, policy.correction[date]) - shares
        gradient = gradient + (hessian * gap).sum(1)

        design = reading.fade[:, None] * reading.basis  # [N, K, B]
        pull = (design * (gradient * sample.importance)[:, None]).sum(-1).flatten().double()
        weighted = hessian * sample.importance
        normal = torch.cat(
            [
                own @ (design * row[:, None]).flatten(0, 1).T
                for own, row in zip(design, weighted, strict=True)
            ]
        ).double()
        # Each asset is damped on its own scale, as its weight may be tiny or zero.
        ridge = 1e-4 * normal.diagonal().view(len(design), -1)[:, -1:].expand(design.shape[:2])
        step = torch.linalg.solve(normal + (ridge.flatten() + 1e-20).diag(), pull)
        policy.correction[date] -= step.view(design.shape[:2]).float()

    def _set_band(self, sample: Sample, reading: Reading, hessian: Tensor, days_left: int) -> None:
        """The band ends where the risk's slope along the basket equals the cost of trading."""
        fade = reading.fade
        cost = self.task.problem.ledger.fee(sample.state.spot, fade)
        curvature = (fade[:, None] * hessian * fade).sum((0, 1))
        band = (cost / (curvature + 1e-30)).clamp(max=1.0) * reading.black.deviation
        weight = sample.importance * reading.black.vega / reading.black.deviation
        self.policy.band[self.policy.date(days_left)] = (band @ weight) / (weight.sum() + 1e-30)

    def _improve_critic(self, sample: Sample, shares: Tensor, days_left: int) -> Metrics:
        """Gauss-Newton on the score, averaged over each state's next days.

        Whatever G is, the score's minimizer in the VaR is the sample quantile. Put in, it leaves
        G(U) − G(V) + G′(V)(V − U), with U the sample CVaR and V the critic's value.
        """
        problem, policy, score = self.task.problem, self.policy, self.task.score
        assert score is not None
        view = policy.view(sample.state, days_left)
        guess = precise(problem, view.black, sample.state.spot)
        # The shift: values are scored above the option's intrinsic value, on a strike of 100.
        floor = guess.widen(guess.deviation.new_full((), -10)).value
        unit = problem.contract.strike / 100
        risk = weighted_cvar(self._outcomes(sample, shares), sample.weights, self.task.alpha)
        target, weight = (sample.level + risk - floor) / unit, sample.importance.double().square()

        def loss(output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            with torch.enable_grad():
                output = output.detach().requires_grad_()
                value = (policy.widened(guess, output.double()).value - floor) / unit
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

        inputs, date = basket_features(view), policy.date(days_left)
        policy.regression.fit(inputs, date, loss, 1 + 4 // days_left, self.recipe.damping)
        output = policy.regression(inputs, date)[0]
        error = policy.widened(guess, output.double()).value - sample.level - risk
        return {
            "critic_loss": loss(output)[0],
            "critic_error": (error.square() @ weight / weight.sum()).sqrt(),
            "band": policy.band[date].clone(),
        }
