"""How a policy behaves: at shorter maturities, against moneyness, and on a high-gamma path."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from hedging.core.kernels.fused import FEWEST_STATES
from hedging.core.tensors import Rng, column
from hedging.episode import Episode, episodes
from hedging.evaluation.terminal import policy_losses
from hedging.markets import packed
from hedging.markets.base import State
from hedging.policies.base import Policy
from hedging.pricing.analytic import Pricer
from hedging.problem import Problem
from hedging.risk.cvar import cvar

SCATTER_PATHS = 40
SEARCHED_PATHS = 1000


def maturities(days: int) -> list[int]:
    """Sixths of the contract's life, the paper's two-month steps, and a few shorter spans."""
    return sorted(
        {max(round(days * twelfths / 12), 1) for twelfths in (12, 10, 8, 6, 4, 2, 1, 0.25, 0)}
    )


@torch.no_grad()
def by_maturity(
    policy: Policy, pricer: Pricer, whole_life: Tensor, tests: Iterable[State], rescaled: bool
) -> dict[str, Tensor]:
    """Terminal losses [maturities, B] with fewer days to run, and the full life's premiums [B].

    `whole_life` [B] are the losses on these paths in the run's own test.
    The `rescaled` clock tells the policy that the whole life remains, and runs that much faster.
    """
    problem, batches, premiums = policy.problem, [], []
    days = problem.contract.days
    for paths in tests:
        losses = [paths.spot.new_empty(0, paths.shape[1])]
        for maturity in maturities(days)[:-1]:
            short = Episode.of(problem, paths[: maturity + 1])
            if rescaled:
                told = tuple(round(left * days / maturity) for left in short.days_left)
                short = replace(short, days_left=told)
            losses.append(short.loss(policy.rollout(short), pricer)[None])
        batches.append(torch.cat(losses))
        premiums.append(pricer(paths[0], days))
    shorter = torch.cat(batches, 1)
    return {
        "maturity_losses": torch.cat([shorter, whole_life[None].to(shorter)]),
        "premium": torch.cat(premiums),
    }


def fixed_start_cvar(policy: Policy, pricer: Pricer, alpha: float, count: int, rng: Rng) -> Tensor:
    """The terminal CVaR with the premium added back, to set beside a dynamic risk."""
    problem = policy.problem
    losses = policy_losses(policy, pricer, episodes(problem, count, rng, perturbed=False))
    premium = problem.premium(problem.market.initial_state(1, rng.device), pricer)[0]
    return cvar(losses, alpha) + premium


def basket_delta(policy: Policy, positions: Tensor) -> Tensor:
    """The paper's summary of a hedge: positions [N, ...] averaged with the basket's weights."""
    return (column(policy.problem.contract.basket_weights, positions) * positions).sum(0)


def _shown_delta(policy: Policy, paths: State) -> Tensor:
    """[T, B] on a few paths. Repeated, they are enough for a kernel, which is sooner done."""
    count = paths.shape[1]
    many = paths.map(lambda x: x.repeat(1, 1, math.ceil(FEWEST_STATES / count)))
    return basket_delta(policy, policy.rollout(Episode.of(policy.problem, many))[..., :count])


def scattered_paths(problem: Problem, rng: Rng) -> State:
    return State.cat(list(problem.paths(SCATTER_PATHS, rng, perturbed=False)), 1)


@torch.no_grad()
def delta_scatter(policy: Policy, paths: State) -> dict[str, Tensor]:
    """Moneyness and basket delta [T, B]."""
    contract = policy.problem.option
    moneyness = contract.basket(paths.spot[:, :-1]) / contract.strike
    return {"moneyness": moneyness, "basket_delta": _shown_delta(policy, paths)}


def most_convex_path(problem: Problem, rng: Rng) -> State:
    """The one [T + 1, 1] whose last twelfth has the largest moves near the strike."""
    paths = next(problem.paths(SEARCHED_PATHS, rng))
    late = paths[-2 - problem.contract.days // 12 :]
    basket = problem.contract.basket(late.spot)
    near = torch.exp(-((basket[:-1] / problem.option.strike).log() / 0.02).square())
    return paths[:, (near * basket.diff(dim=0).square()).sum(0).argmax()[None]]


@torch.no_grad()
def high_gamma_path(policy: Policy, pricer: Pricer, path: State) -> dict[str, Tensor]:
    problem = policy.problem
    series = {
        "path_delta": _shown_delta(policy, path),
        "path_value": pricer.along(path),
        "path_basket": problem.contract.basket(path.spot),
        "path_spot": path.spot,
        "path_variance": path.variance,
        "path_correlation": packed.correlations(path.q),
    }
    return {name: x[..., 0].clone() for name, x in series.items()}
