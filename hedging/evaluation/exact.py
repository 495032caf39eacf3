"""Nested risk for one asset without trading costs, by backward induction on a grid.

It shares the market's step with the trainers and nothing else: no network, no random number and no
pricing formula beyond the grid's extent.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse, special

from hedging.core.errors import require
from hedging.critics.capital import risk_today
from hedging.markets.base import START_SPOT, State
from hedging.markets.broad import LOWEST_VARIANCE
from hedging.policies.base import Policy
from hedging.problem import Problem
from hedging.risk import CVaR, RiskMeasure
from hedging.sampling.shocks import tail_spread
from hedging.sampling.states import highest_variance

HALVINGS, DOUBLINGS = 9, 12
POSITIONS = 13
COVERED = 0.01  # of a basket


class Solution(NamedTuple):
    capital: float  # the nested risk of payoff less gains, in today's money
    first_hedge: float


def applies(problem: Problem) -> bool:
    return (
        not problem.beyond_the_paper and problem.market.shock_size == 1 and not problem.stock_cost
    )


def _quadrature(risk: RiskMeasure, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Two nodes in each stratum of the normal, which match its mean and variance there."""
    inner = tail_spread(risk) * special.ndtri(np.linspace(0, 0.5, count // 4 + 1)[1:])
    mass = np.diff(special.ndtr(inner), prepend=0)
    density = np.exp(-(inner**2) / 2) / math.sqrt(2 * math.pi)
    mean = -np.diff(density, prepend=0) / mass
    spread = np.sqrt(1 - np.diff(inner * density, prepend=0) / mass - mean**2)
    lower = np.stack([mean - spread, mean + spread], 1).ravel()
    weights = np.repeat(mass / 2, 2)
    return np.concatenate([lower, -lower[::-1]]), np.concatenate([weights, weights[::-1]])


def _cubic(grid: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights [..., 4] of Lagrange interpolation, linear at and beyond the ends.

    Linear interpolation would add curvature at every step, and that counts as risk.
    """
    if len(grid) == 1:
        return np.zeros((*x.shape, 1), int), np.ones((*x.shape, 1))
    cell = np.clip(np.searchsorted(grid, x) - 1, 0, len(grid) - 2)[..., None]
    index = np.clip(cell - 1, 0, len(grid) - 4) + np.arange(4)
    nodes, x = grid[index], x[..., None]
    weights = np.ones(index.shape)
    for shift in (1, 2, 3):
        other = np.roll(nodes, shift, -1)
        weights *= (x - other) / (nodes - other)
    part = (x - grid[cell]) / (grid[cell + 1] - grid[cell])
    linear = (index == cell) * (1 - part) + (index == cell + 1) * part
    return index, np.where((cell == 0) | (cell == len(grid) - 2), linear, weights)


class Grid:
    """Spots by variances, with the start appended as one more state."""

    def __init__(self, problem: Problem, risk: RiskMeasure | float) -> None:
        """A number stands for the CVaR at that level."""
        rule = "must be 0, in a market of one asset, for the exact solver"
        require(applies(problem), "transaction_cost", rule, problem.stock_cost)
        risk = risk if isinstance(risk, RiskMeasure) else CVaR(alpha=risk)
        self.problem, self.measure = problem, risk
        market = problem.market
        usual = market.long_run_variance[0]
        spots = self._spots(801 if market.constant_variance else 181)
        variances = usual * self._variance_multiples()
        self.spots, self.columns = spots, len(variances)
        spot, variance = (x.ravel() for x in np.meshgrid(spots, variances, indexing="ij"))
        rows = [np.append(spot, START_SPOT), np.append(variance, usual), np.ones(len(spot) + 1)]
        self.state = State(*(torch.from_numpy(row)[None] for row in rows))
        nodes, self.weights = _quadrature(risk, 256 if market.constant_variance else 64)
        shocks = torch.from_numpy(nodes).expand(1, len(rows[0]), -1)
        after = market.transition(self.state[:, None], shocks)
        self.move = problem.share_move(self.state.spot[..., None], after.spot)[0].numpy()
        self.payoff = problem.payoff(after.spot).numpy()
        across, along = _cubic(spots, after.spot[0].numpy().ravel())
        up, above = _cubic(variances, after.variance[0].numpy().ravel().clip(*variances[[0, -1]]))
        columns = (across[:, :, None] * len(variances) + up[:, None]).reshape(len(up), -1)
        entries = (along[:, :, None] * above[:, None]).ravel()
        starts = np.arange(len(up) + 1) * columns.shape[1]
        self.transition = sparse.csr_array(
            (entries, columns.ravel().astype(np.int32), starts.astype(np.int32)),
            (len(up), len(rows[0])),
        )

    def _variance_multiples(self) -> np.ndarray:
        """Of the long-run level: evenly spaced where small, and geometrically above."""
        market = self.problem.market
        if market.constant_variance:
            return np.ones(1)
        highest = 1.3 * highest_variance(market, self.measure, self.problem.contract.days)
        knee, count = 1.0, 20
        if math.isfinite(market.variance_ceiling):
            # Variance that feeds on itself makes the value steep near zero, and cubics overshoot.
            highest = min(highest, market.variance_ceiling / market.long_run_variance[0])
            knee, count = 0.05, 30
        return np.geomspace(LOWEST_VARIANCE / 10 + knee, highest + knee, count) - knee

    def _spots(self, count: int) -> np.ndarray:
        """Dense at the strike and sparse far from it."""
        market, contract = self.problem.market, self.problem.option
        usual = torch.tensor(market.long_run_variance)
        days, stress = torch.tensor(float(contract.days)), self.measure.variance_stress
        deviation = float(market.variance_sum(usual, days, stress).sqrt())
        centre = contract.strike / contract.basket_weights[0]
        runaway = min(2 * self.measure.tail_shock * float(usual.sqrt() * days), 5.0)
        reach = min(max(3.2 * deviation, runaway, 6 * float(usual.sqrt())), 12.0)
        reach += abs(math.log(START_SPOT / centre))
        core = min(4 * float(usual.sqrt()), reach / 4)
        return centre * np.exp(core * np.sinh(np.linspace(-1, 1, count) * math.asinh(reach / core)))

    def _risk(self, later: np.ndarray, hedge: np.ndarray, days_left: int) -> tuple[np.ndarray, ...]:
        """Each state's capital under the hedge, and a multiple of its slope in the hedge."""
        outcomes = (later - hedge[:, None] * self.move) / self.problem.ledger.growth
        measure = risk_today(self.problem, self.measure, days_left)
        found = measure.adversary(torch.from_numpy(outcomes), torch.from_numpy(self.weights))
        chances, penalty = (x.numpy() for x in found)
        loss, gain = (np.einsum("ij,ij->i", chances, x) for x in (outcomes, self.move))
        return loss - penalty, -gain

    def _best_hedge(self, later: np.ndarray, days_left: int) -> np.ndarray:
        """The risk is convex in the hedge. Under CVaR its least lies among the value's slopes."""
        slopes = np.diff(later[:, ::4], axis=1) / np.diff(self.move[:, ::4], axis=1)
        low, high, halvings = slopes.min(1), slopes.max(1), HALVINGS
        if not self.measure.coherent:  # it may bet on the drift as well
            reach, halvings = high - low + 1 / self.state.spot[0].numpy(), HALVINGS + 3
            for _ in range(DOUBLINGS):
                below, above = (self._risk(later, end, days_left)[1] for end in (low, high))
                if not ((below > 0) | (above < 0)).any():
                    break
                low, high, reach = low - reach * (below > 0), high + reach * (above < 0), 2 * reach
        for _ in range(halvings):
            middle = (low + high) / 2
            rising = self._risk(later, middle, days_left)[1] > 0
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
        return (low + high) / 2

    def _close_edge(self, capital: np.ndarray, hedge: np.ndarray, days_left: int) -> np.ndarray:
        """A hedge that has all but covered the payoff at the highest spot covers it beyond.

        Carried on in a straight line, its last small error would compound without end.
        """
        top, below = (slice(-1 - n * self.columns, -1 - (n - 1) * self.columns) for n in (1, 2))
        rise = float(self.problem.payoff(torch.from_numpy(self.spots[None, -2:])).diff())
        rise *= math.exp(-sum(self.problem.market.dividends) * days_left)
        slope = rise / (self.spots[-1] - self.spots[-2])
        covered = np.abs(hedge[top] - slope) < COVERED * self.problem.contract.basket_weights[0]
        capital[top] = np.where(covered, capital[below] + rise, capital[top])
        return capital

    def optimum(self) -> Solution:
        later = self.payoff
        for days_left in range(1, self.problem.contract.days + 1):
            hedge = self._best_hedge(later, days_left)
            value = self._risk(later, hedge, days_left)[0]
            later = (self.transition @ value).reshape(later.shape)
        return Solution(float(value[-1]), float(hedge[-1]))

    @torch.no_grad()
    def risk(self, policy: Policy, device: torch.device | str = "cpu") -> Solution:
        """A policy that looks at the position held gets a third axis for it."""
        state = self.state.map(lambda x: x.to(device, torch.float32))

        def hedges(days_left: int, positions: np.ndarray) -> np.ndarray:
            plan = policy.plan(state, days_left)
            held = (torch.full_like(state.spot, position) for position in positions)
            return torch.cat([policy.trade(plan, x) for x in held]).double().cpu().numpy()

        days, weight = self.problem.contract.days, self.problem.contract.basket_weights[0]
        probes = np.array([hedges(d, np.array([0, weight])) for d in (1, (days + 1) // 2, days)])
        positions = np.zeros(1)
        if not np.allclose(probes[:, 0], probes[:, 1], rtol=0, atol=1e-7 * weight):
            ends = min(probes.min(), 0), max(probes.max(), weight)
            positions = np.linspace(*ends, POSITIONS)
        table = np.repeat(self.payoff[..., None], len(positions), -1)

        def capital(hedge: np.ndarray, days_left: int) -> np.ndarray:
            index, weights = _cubic(positions, hedge.clip(*positions[[0, -1]]))
            mix = np.zeros((len(hedge), len(positions), 1))
            np.put_along_axis(mix[..., 0], index, weights, 1)
            return self._close_edge(
                self._risk((table @ mix)[..., 0], hedge, days_left)[0], hedge, days_left
            )

        for days_left in range(1, days):
            values = np.stack([capital(h, days_left) for h in hedges(days_left, positions)], 1)
            table = (self.transition @ values).reshape(table.shape)
        (first,) = hedges(days, np.zeros(1))
        return Solution(float(capital(first, days)[-1]), float(first[-1]))
