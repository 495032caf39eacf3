"""One sweep from expiry to today over stressed states: what `fitted` and `induction` share."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hedging.core.kernels.fused import FEWEST_STATES
from hedging.core.tensors import Rng, blocks
from hedging.critics.capital import backed_up, precise, stressed_states
from hedging.markets.base import State
from hedging.markets.paths import block_size
from hedging.problem import Problem
from hedging.risk import RiskMeasure
from hedging.sampling.shocks import next_days
from hedging.trainers.backward.policy import CapitalCritic, Greeks, RiskDelta
from hedging.trainers.backward.value_model import ValueModel
from hedging.trainers.base import SAMPLE_STATES, Metrics, Recipe, Task, Trainer


@dataclass(frozen=True, kw_only=True)
class SweepRecipe(Recipe):
    def training_states(
        self, problem: Problem, risk: RiskMeasure, days_left: int, rng: Rng
    ) -> State:
        return stressed_states(problem, risk, days_left, SAMPLE_STATES, rng)


@dataclass(frozen=True)
class NextDays:
    """M next days of each of B states, from which any hedge's outcomes follow. Money is today's."""

    policy: RiskDelta
    shares: Tensor  # [N, B], a first guess at the hedge
    level: Tensor  # [B], a first guess at the value model's capital, in double precision
    outcome: Tensor  # [B, M], under `shares`, less `level` and before tomorrow's trade
    move: Tensor  # [N, B, M], what a share gains
    spot: Tensor  # [N, B, M]
    target: Tensor  # [N, B, M], tomorrow's
    half_width: Tensor  # [N, B, M], tomorrow's

    def outcomes(self, shares: Tensor) -> Tensor:
        """[B, M] under shares [N, B], less the level."""
        outcome = self.outcome - ((shares - self.shares)[..., None] * self.move).sum(0)
        if self.policy.problem.stock_cost:
            gap = shares[..., None] - self.target
            outcome += self.policy.rebalancing(self.spot, gap, self.half_width)
        return outcome

    def slopes(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The outcomes' first and second derivatives [N, B, M] in the shares."""
        price = self.policy.problem.stock_cost * self.spot
        width = self.half_width + 1e-30
        side = ((shares[..., None] - self.target) / width).clamp_(-1, 1)
        inside = (1 - side.abs()).sign_().mul_(price).div_(width.clamp_(min=1e-6))
        return price.mul_(side).sub_(self.move), inside


class BackwardSweep(Trainer):
    """Each epoch solves one date, starting from the weights of the date after it."""

    policy: RiskDelta

    def __init__(self, task: Task, regression: ValueModel) -> None:
        self.task, self.epochs = task, task.problem.contract.days
        self.policy = RiskDelta(task.problem, task.risk, regression)
        self.critic = CapitalCritic(self.policy, task.alpha)

    @abstractmethod
    def solve(self, days_left: int) -> Metrics:
        """Fit one date's critic, correction and band."""

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {"policy": self.policy}

    def speculative_gain(self) -> float:
        start = self.task.problem.market.initial_state(1, self.task.device)
        return float(self.policy.gain(start, self.epochs))

    @torch.no_grad()
    def run_epoch(self, epoch: int) -> Metrics:
        policy, days_left = self.policy, epoch + 1
        date = policy.date(days_left)
        if epoch:
            for table in (policy.regression.weights, policy.correction, policy.band):
                table[date] = table[date + 1]
        metrics = self.solve(days_left)
        # Many copies go through a kernel, and are done sooner than one.
        start = self.task.problem.market.initial_state(FEWEST_STATES, self.task.device)
        value = policy.greeks(start, days_left).critic.value[0] - policy.gain(start[0], days_left)
        return {**metrics, "band": policy.band[date].clone(), "value": value}

    def next_days(self, state: State, today: Greeks, shocks: Tensor, days_left: int) -> NextDays:
        """Where shocks [shock_size, B, M] take the states [B], as tomorrow's weights see it."""
        problem, policy = self.task.problem, self.policy
        market, ledger = problem.market, problem.ledger
        shares = policy.target(today, policy.correction[policy.date(days_left)])
        level = precise(problem, today.critic, state.spot, days_left).value
        capital_today = level - policy.gain(state, days_left)
        parts = []
        for some in blocks(len(level), block_size(market, level.device) // (2 * shocks.shape[-1])):
            after = next_days(market, state[some], shocks[:, some])
            if days_left == 1:
                capital = problem.payoff(after.spot.double())
                target = half_width = torch.zeros_like(after.spot)
            else:
                greeks = policy.greeks(after, days_left - 1)
                capital = precise(problem, greeks.critic, after.spot, days_left - 1).value
                capital = capital - policy.gain(after, days_left - 1)
                target = policy.target(greeks, policy.correction[policy.date(days_left - 1)])
                half_width = policy.half_width(greeks, days_left - 1)
            outcome = backed_up(problem, state[some], after, shares[:, some], capital)
            move = problem.share_move(state.spot[:, some, None], after.spot) / ledger.growth
            spot = after.spot / ledger.growth
            parts.append(
                ((outcome - capital_today[some, None]).float(), move, spot, target, half_width)
            )
        tables = (torch.cat(part, -2) for part in zip(*parts, strict=True))
        return NextDays(policy, shares, level, *tables)
