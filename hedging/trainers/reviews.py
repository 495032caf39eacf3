"""The dynamic objective with reviews some days apart: the paper's actor-critic with a longer step.

An epoch runs lanes through the periods in turn, one path a period. Some of them restart where the
adversary would take them. The critic then learns from the score, and the actor lowers each period's
risk with the critic's margin at its end.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from hedging.core.soap import Soap
from hedging.core.tensors import Rng, blocks, column
from hedging.markets.base import State
from hedging.markets.paths import batch_size
from hedging.policies.speculation import speculative_gain
from hedging.problem import Problem
from hedging.reviews.critic import Forecast, ReviewCritic
from hedging.reviews.guesses import first_guess
from hedging.reviews.marks import once_ended
from hedging.reviews.periods import Book, Lanes, Period, Result, drawn, review_dates, risk_on
from hedging.risk import RiskMeasure
from hedging.risk.measures import TailMeasure
from hedging.trainers.backward.elicitation import elicitation
from hedging.trainers.base import Metrics, Task, set_learning_rate
from hedging.trainers.static import (
    DEFAULT_ACTOR,
    TAIL_DRAWS_TO_ONE,
    WORST_SHARE,
    Static,
    StaticTrainer,
    candidate_share,
)

EPOCHS = 18  # unless they are set
LANES_TO_PATHS = 0.5  # of the static trainer's: a life holds many periods to learn from
LED_SHARE, FAMILY = 0.6, 24  # the lanes that may follow the adversary, and how many go together
LEAST_LED, MOST_LED = 0.2, 1.3  # the chance that a family does so in a period
FIXED_STARTS = 8  # one lane in so many is not perturbed
CRITIC_STEPS, CRITIC_RATE = 2, 0.012  # the first for each of the actor's steps
CRITIC_BATCH, WARM_UP_ROUNDS = 4096, 1
CRITIC_MEMORY = 0.2  # the latest weights' share in the running mean
# For this share of the training the margins stay at their first guess. The adversary makes much of
# an untrained hedge, and the actor would then learn to offset a risk that is of its own making.
ACTOR_FIRST = 0.12
# The margins' share of the critic's rate, times the periods: with a VaR, and without.
PACE_WITH_VAR, PACE_ALONE = 1.4, 5.0
LAST_RATE = 0.05  # of the critic's first
LARGEST_TAIL = 200  # mean excesses, that one sample can count for
NUDGE, LEAST_SLOPE = 0.01, 0.2
PERIODS_A_STEP = 6
CALM_WEIGHT = 0.15  # of the usual excess: a period with less risk counts no more than one with this


@dataclass(frozen=True, kw_only=True)
class Reviews(Static):
    """Time-consistent at reviews that are `review_every` days apart. It has `Static`'s settings.

    Examples:
        >>> short, put = trainers.Reviews(epochs=1, steps=2), contracts.Put(days=4)
        >>> fit("gbm", put, objective="dynamic", trainer=short, review_every=2).spec.review_every
        2
    """

    kind = "reviews"
    objective = "dynamic"

    def lacks(self, problem: Problem, risk: RiskMeasure) -> list[str]:
        scored = risk.elicitable or risk.scored_with_var
        lacking = [f"{risk.kind}, which has no score method"] * (not scored)
        return lacking + ["review_every"] * (self.actor.network == "paper")

    def build(self, task: Task) -> "ReviewTrainer":
        stress = first_guess(task.problem, task.risk, task.review_every).stress
        actor = replace(
            self.actor, stress=self.actor.stress * max(stress / DEFAULT_ACTOR.stress, 1)
        )
        return ReviewTrainer(task, replace(self, actor=actor).paced())


class Transitions(NamedTuple):
    """What the critic learns from: [periods, B], and the inputs [F, periods, B]."""

    start: Tensor  # its inputs
    end: Tensor
    loss: Tensor  # with the next margin too, where that needs no critic
    onward: Tensor  # what the critic's next margin counts for
    growth: Tensor  # until expiry


class Pool(NamedTuple):
    """What the actor learns from: some of a period's paths, the worst first."""

    period: Period
    places: Tensor  # in the period
    worst: int
    share: float  # of all paths, that the worst are


class ReviewTrainer(StaticTrainer):
    critic: ReviewCritic

    def __init__(self, task: Task, recipe: Static) -> None:
        super().__init__(task, recipe)
        self.every, problem = task.review_every, task.problem
        self.checks, self.policy, self.convergence = None, self.mean, None
        self.epochs = recipe.epochs or EPOCHS
        self.learner.review_every = self.mean.review_every = self.every
        self.critic = ReviewCritic(problem, task.risk, self.every, task.rng("critic weights"))
        # Targets and the actor take the critic's running mean: its noise would count as risk.
        self.student = copy.deepcopy(self.critic, {id(problem): problem})
        self.scoring = elicitation(task.risk, task.score)

    @cached_property
    def critic_optimizer(self) -> torch.optim.Optimizer:
        """The margins move slowly, since a VaR that lags behind them overstates the risk."""
        optimizer, periods = Soap(self.student.tails.parameters()), len(self.critic.values.mix)
        pace = min((PACE_WITH_VAR if self.scoring.joint else PACE_ALONE) / periods, 1.5)
        optimizer.add_param_group({"params": list(self.student.values.parameters()), "pace": pace})
        return optimizer

    def parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return super().parts() | {
            "critic": self.critic,
            "student": self.student,
            "critic_optimizer": self.critic_optimizer,
        }

    def speculative_gain(self) -> float:
        """A measure that nests to itself earns what its static twin does. The others all but never
        bet.
        """
        task = self.task
        return (
            speculative_gain(task.problem, task.risk, task.rng("speculation"))
            if task.risk.time_consistent
            else 0.0
        )

    def _learn(self, epoch: int) -> Metrics:
        rng = self.task.rng("reviews", epoch)
        if epoch == 0:
            self._warm_up(self.task.rng("warm"))
        with torch.no_grad():
            transitions, pools = self._sample(rng)
        metrics = self._improve_critic(transitions, rng, epoch)
        return metrics | {"actor_loss": self._improve_actor(pools, rng, epoch)}

    def _sample(self, rng: Rng, plain: bool = False) -> tuple[Transitions, list[Pool]]:
        problem, batches, pools = self.task.problem, [], []
        count = math.ceil(LANES_TO_PATHS * self.recipe.paths(self.task.alpha))
        span = problem.contract.days if problem.remembered else self.every
        for some in blocks(count, batch_size(problem.market, span, rng.device)):
            found = []
            for period, result, residual in self._run_lanes(some.stop - some.start, rng, plain):
                found.append(self._transitions(period, result))
                pools.append(self._pool(period, residual, rng))
            batches.append([torch.stack(x, -2) for x in zip(*found, strict=True)])
        return Transitions(*(torch.cat(x, -1) for x in zip(*batches, strict=True))), pools

    def _run_lanes(
        self, count: int, rng: Rng, plain: bool
    ) -> Iterator[tuple[Period, Result, Tensor]]:
        """Each period in turn, with how far its outcomes lie beyond the VaR, in mean excesses."""
        problem, critic, stored = self.task.problem, self.critic, None
        if problem.market.finite:  # its paths cannot branch
            stored = State.cat(list(problem.paths(count, rng)), 1)
            start = stored[0]
        else:
            fixed = count // FIXED_STARTS
            start = State.cat(
                [problem.starts(count - fixed, rng), problem.starts(fixed, rng, False)]
            )
        lanes = Lanes.at_the_sale(problem, start)
        for date in review_dates(problem, self.every):
            period = lanes.period(self.every, rng, stored and stored[date : date + self.every + 1])
            result, forecast = period.follow(self.mean), critic.forecast(lanes.book)
            beyond = result.outcome(critic.margin) - forecast.var
            yield period, result, beyond * self._weight(forecast.excess)
            if result.end is None:
                return
            chosen = torch.arange(len(lanes), device=rng.device)
            if stored is None:
                chosen = self._restarts(
                    date, beyond, forecast, result.end.marks.ended[0], plain, rng
                )
            lanes = lanes.after(period, result.end, chosen)

    def _restarts(
        self, date: int, beyond: Tensor, forecast: Forecast, ended: Tensor, plain: bool, rng: Rng
    ) -> Tensor:
        """Of the living, some go on as they are, and the others follow the adversary.

        Those do so in small families, some less often than others. Left to itself the adversary
        would soon have all lanes in one state, and the critic would learn nothing around it.
        """
        risk, alive = risk_on(self.task.problem, self.task.risk, date), (1 - ended) + 1e-9
        families = 0 if plain else int(LED_SHARE * len(beyond)) // FAMILY
        free = len(beyond) - families * FAMILY
        residual = (
            beyond * self._weight(forecast.excess)
            if risk.coherent
            else beyond + forecast.var - forecast.margin
        )
        even = torch.full_like(beyond[free:], 1 / FAMILY).view(families, FAMILY)
        worst = risk.adversary(
            residual[free:].view_as(even), even.new_full((FAMILY,), 1 / FAMILY)
        ).probabilities
        led = rng.uniform(families) < torch.linspace(
            LEAST_LED, MOST_LED, families, device=rng.device
        )
        parents = drawn(torch.where(led[:, None], worst + 1e-6, even), FAMILY, rng)
        parents = parents + free + FAMILY * torch.arange(families, device=rng.device)[:, None]
        chosen = torch.cat([torch.arange(free, device=rng.device), parents.flatten()])
        return torch.where(ended[chosen] > 0, drawn(alive, len(alive), rng), chosen)

    def _transitions(self, period: Period, result: Result) -> Transitions:
        problem, start = self.task.problem, self.critic.inputs(period.start)
        none = torch.zeros_like(result.loss)
        growth = none + problem.ledger.growth ** (problem.contract.days - period.start.date)
        if (end := result.end) is None:
            return Transitions(start, start, result.loss, none, growth)
        loss = result.loss + once_ended(problem, end.marks, end.held, none) / result.growth
        return Transitions(
            start, self.critic.inputs(end), loss, (1 - end.marks.ended[0]) / result.growth, growth
        )

    def _pool(self, period: Period, residual: Tensor, rng: Rng) -> Pool:
        share = candidate_share(self.task.alpha) if self.task.risk.tail_only else WORST_SHARE
        order, keep = residual.argsort(descending=True), math.ceil(share * len(residual))
        others = order[keep:][rng.uniform(len(order) - keep).argsort()[:keep]]
        paths, ranks = torch.cat([order[:keep], others]).sort()
        return Pool(period.lean().pick(paths), ranks.argsort(), keep, keep / len(order))

    def _weight(self, excess: Tensor) -> Tensor:
        """A weight that is known at the review changes neither the best forecast nor the hedge."""
        return 1 / (excess + CALM_WEIGHT * self.critic.money)

    def _score(self, batch: Transitions) -> tuple[Tensor, Tensor]:
        """A loss with the score's gradients, each sample's in units of its own risk, and the share
        of outcomes beyond the VaR.
        """
        with torch.no_grad():
            level = self.critic.margins(batch.start)
            later = self.critic.margins(batch.end[:, :-1], slice(1, None))
            outcome = batch.loss + batch.onward * torch.cat([later, torch.zeros_like(later[:1])])
        gap, excess = self.student.tail(batch.start)
        var, unit = level + gap, excess.detach()
        tail, weight = (outcome - var).relu() / (1 - self.task.alpha), self._weight(unit)
        # What this one outcome says that the margin is.
        threshold, loss = (
            var.detach() if self.scoring.joint else level,
            partial(self.scoring.loss, unit=unit * batch.growth),
        )
        residual = (outcome - threshold) / unit
        beyond = loss(residual)
        if not self.scoring.joint:  # Newton's step
            slope = (loss(residual + NUDGE) - beyond).clamp(max=LARGEST_TAIL * NUDGE) / NUDGE
            beyond = beyond / slope.mean(-1, keepdim=True).clamp(min=LEAST_SLOPE)
        target = threshold + unit * beyond.clamp(-LARGEST_TAIL, LARGEST_TAIL)

        scored = level * (200 / self.task.problem.contract.notional)  # on a basket of 100
        in_var, in_value = (
            weight * x / x.mean(-1, keepdim=True)
            for x in (self.scoring.threshold_weight(scored), self.scoring.value_weight(scored))
        )
        spread = tail.detach().minimum(LARGEST_TAIL * unit) / excess + excess.log()
        error = self.student.margins(batch.start) - target
        total = (
            in_var * (gap + tail + unit * spread) + in_value * error.square() / self.critic.money
        )
        return total.mean(), (outcome > var).float().mean()

    def _warm_up(self, rng: Rng) -> None:
        """The critic's scales and first steps, on lanes that follow no adversary."""
        with torch.no_grad():
            sample = self._sample(rng, plain=True)[0]
        self.critic.scale_to(sample.start, sample.loss)
        self.student.load_state_dict(self.critic.state_dict())
        for _ in range(WARM_UP_ROUNDS):
            self._improve_critic(sample, rng, 0)

    def _improve_critic(self, sample: Transitions, rng: Rng, epoch: int) -> Metrics:
        steps, (periods, lanes) = CRITIC_STEPS * self.recipe.steps, sample.loss.shape
        for step in range(steps):
            done = (epoch + step / steps) / self.epochs
            rate = LAST_RATE + (1 - LAST_RATE) * math.cos(math.pi / 2 * done) ** 2
            set_learning_rate(self.critic_optimizer, CRITIC_RATE * rate)
            chosen = rng.integers(lanes, math.ceil(CRITIC_BATCH / periods)).sort().values
            self.critic_optimizer.zero_grad()
            score, exceeded = self._score(Transitions(*(x[..., chosen] for x in sample)))
            score.backward()
            if epoch < ACTOR_FIRST * (self.epochs - 1) - 0.5:
                self.student.values.zero_grad()
            self.critic_optimizer.step()
            for mean, latest in zip(
                self.critic.parameters(), self.student.parameters(), strict=True
            ):
                mean.data.lerp_(latest.data, CRITIC_MEMORY)
        return {"critic_loss": score.detach(), "exceedance_rate": exceeded}

    def _next_margin(self, book: Book) -> Tensor:
        """The critic's. A position that can be traded away is worth no more than the cost of that,
        so any steeper slope is the critic's error, which the actor must not learn to seek.
        """
        problem, held = self.task.problem, book.held.detach().requires_grad_()
        margin = self.critic.margin(book._replace(held=held))
        (slope,) = torch.autograd.grad(margin.sum(), held)
        if book.date % problem.trade_every == 0 and not any(problem.ledger.quadratic_costs):
            steepest = column(problem.ledger.costs, held) * book.marks.price.abs()
            slope = slope.clamp(-steepest, steepest)
        return margin.detach() + (slope * (book.held - held.detach())).sum(0)

    def _period_risk(self, pool: Pool, softness: float, rng: Rng) -> Tensor:
        """On a minibatch that favours the worst paths. A few others stand for all the rest."""
        problem, critic, risk = self.task.problem, self.critic, self.task.risk
        draws = (
            self.recipe.batch,
            math.ceil(self.recipe.batch / (TAIL_DRAWS_TO_ONE if risk.tail_only else 1)),
        )
        strata = pool.places[: pool.worst], pool.places[pool.worst :]
        chosen = [x[rng.uniform(len(x)).argsort()[:n]] for x, n in zip(strata, draws, strict=True)]
        chances = torch.cat(
            [
                torch.full(x.shape, share / max(len(x), 1), device=x.device)
                for x, share in zip(chosen, (pool.share, 1 - pool.share), strict=True)
            ]
        )
        paths, order = torch.cat(chosen).sort()
        period = pool.period.pick(paths)
        with torch.no_grad():
            forecast = critic.forecast(period.start)
        outcome, unit = period.follow(self.learner).outcome(self._next_margin), forecast.excess
        if self.scoring.joint:
            beyond = (outcome - forecast.var) / unit
            tail = softness * softplus(beyond / softness) / (1 - self.task.alpha)
            loss = torch.lerp(beyond, tail, cast(TailMeasure, risk).weight)
        else:
            growth = problem.ledger.growth ** (problem.contract.days - period.start.date)
            loss = self.scoring.loss((outcome - forecast.margin) / unit, unit * growth)
        return (loss * unit * self._weight(forecast.excess)) @ chances[order]

    def _improve_actor(self, pools: list[Pool], rng: Rng, epoch: int) -> Tensor:
        softness = self._smoothing(epoch) + 1e-3
        total, weights = self.critic.money.new_zeros(()), list(self.learner.parameters())
        for step in range(epoch * self.recipe.steps, (epoch + 1) * self.recipe.steps):
            self.optimizer.zero_grad()
            some = torch.randperm(len(pools))[:PERIODS_A_STEP].tolist()
            for place in some:
                risk = self._period_risk(pools[place], softness, rng) / len(some)
                risk.backward(inputs=weights)
                total += risk.detach() / self.recipe.steps
            self._step(step)
        return total
