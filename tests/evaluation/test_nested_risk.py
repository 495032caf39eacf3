import math

import pytest
import torch
from scipy import integrate, stats

from hedging.contracts import Put
from hedging.core.tensors import Rng
from hedging.critics.adversary import Adversary
from hedging.evaluation.exact import Grid
from hedging.evaluation.nested import estimate as nested_risk
from hedging.evaluation.nested import verdicts
from hedging.markets.base import State
from hedging.policies import Covered, Delta, NoHedge
from hedging.policies.base import Policy
from hedging.policies.rules import RulePolicy
from hedging.risk import CVaR
from tests.builders import problem, trainer

SETTINGS = nested_risk.NestedSettings("stressed", 61, 8, 2, 48, 128, 2)


def measure(policy, risk=0.95, settings=SETTINGS):
    risk = CVaR(risk) if isinstance(risk, float) else risk
    return nested_risk.measure(policy, risk, settings, Rng(0), lambda share: None)


def induce(*overrides):
    agent = trainer(
        "trainer=induction", "trainer.dynamic.states=768", "trainer.dynamic.shocks=64", *overrides
    )
    for epoch in range(agent.epochs):
        metrics = agent.run_epoch(epoch)
    return agent.policy, float(metrics["value"])


@pytest.mark.parametrize(
    ("name", "optimum", "first", "delta"),
    [("gbm", 5.46, 0.53, 9.00), ("heston_nandi", 12.5, 0.50, 21.4)],
)
def test_the_exact_solver_matches_an_independent_one(name, optimum, first, delta):
    case = problem(name, 21)
    grid = Grid(case, 0.95)
    assert grid.optimum() == pytest.approx((optimum, first), rel=0.005, abs=0.01)
    assert grid.risk(RulePolicy(case, Delta())).capital == pytest.approx(delta, rel=0.005)


def test_the_exact_solver_matches_a_closed_form():
    """Unhedged and deep in the money, each day multiplies the spot by its growth's CVaR."""
    case, daily = problem("gbm", 10, strike=1.0), 0.2 / math.sqrt(252)
    growth = (
        integrate.quad(
            lambda z: math.exp(daily * z - daily**2 / 2) * stats.norm.pdf(z),
            stats.norm.ppf(0.9),
            10,
        )[0]
        / 0.1
    )
    assert Grid(case, 0.9).risk(RulePolicy(case, NoHedge())).capital == pytest.approx(
        100 * growth**10 - 1, rel=1e-4
    )


def test_the_exact_solver_follows_a_policy_that_remembers_its_position():
    class Fixed(Policy):
        def plan(self, state, days_left):
            return torch.full_like(state.spot, 0.5)

        def trade(self, plan, position, pnl=None):
            return plan

    class BuyAndHold(Policy):
        def plan(self, state, days_left):
            return torch.full_like(state.spot, 0.5 * (days_left == 8))

        def trade(self, plan, position, pnl=None):
            return (position + plan).clamp(max=1)

    case = problem("gbm", 8)
    grid = Grid(case, 0.95)
    assert grid.risk(BuyAndHold(case)) == pytest.approx(grid.risk(Fixed(case)), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "alpha", "kind"),
    [("gbm", 0.95, Delta), ("gbm", 0.99, NoHedge), ("heston_nandi", 0.9, Delta)],
)
def test_the_nested_critic_and_the_bound_find_the_exact_risk(name, alpha, kind):
    policy = RulePolicy(problem(name, 21, rate=1e-4), kind())
    exact = Grid(policy.problem, alpha).risk(policy).capital
    nested, bound, error = measure(policy, alpha)
    assert nested == pytest.approx(exact, rel=0.02)
    assert 0.97 * exact < bound < 1.002 * exact + 3 * error


def test_the_bound_holds_however_wrong_the_critic_is():
    policy, rng = RulePolicy(problem("gbm", 10), Delta()), Rng(1)
    critic = nested_risk.train_critic(policy, CVaR(), SETTINGS, rng, lambda share: None)
    critic.surfaces.levels += 50 * torch.rand(
        10, 1, generator=rng.generator
    ) / critic.unit / 10 + 0.05 * rng.normal(*critic.surfaces.levels.shape)
    exact = Grid(policy.problem, 0.95).risk(policy).capital
    adversary = Adversary(policy.problem, CVaR(), critic)
    bound, error = adversary.play(policy, 128, 96, rng).bound
    assert nested_risk.start_capital(adversary, policy, rng) > 1.02 * exact
    assert bound < exact + 3 * error


def test_a_covered_call_on_the_banks_needs_no_more_than_its_shares_cost():
    nested, bound, _ = measure(RulePolicy(problem("banks", 21, 0.001), Covered()))
    assert 50 < bound < 1.01 * nested < 1.01 * 100.2


@pytest.mark.parametrize(
    "overrides",
    [
        (
            "market=gbm",
            "alpha=0.99",
            "market.volatility=0.35",
            "contract.strike=110",
            "scoring=rational",
        ),
        ("market=heston_nandi", "alpha=0.9", "contract=put", "market.rate=0.0002"),
    ],
)
def test_induction_finds_the_optimum(overrides):
    policy, critic = induce("transaction_cost=0", "contract.days=21", *overrides)
    grid = Grid(policy.problem, policy.risk)
    optimum = grid.optimum().capital
    assert critic == pytest.approx(optimum, rel=0.02)
    assert 0.998 * optimum < grid.risk(policy).capital < 1.05 * optimum


def test_induction_on_the_banks_is_confirmed_and_beats_the_delta_hedge():
    policy, critic = induce("contract.days=12")
    nested, bound, _ = measure(policy)
    assert 0.9 * nested < bound and critic == pytest.approx(nested, rel=0.12)
    assert nested < 0.8 * measure(RulePolicy(policy.problem, Delta()))[1]


def test_induction_keeps_a_band_that_widens_with_the_cost():
    widths = []
    for cost in (0, 0.002, 0.02):
        policy, _ = induce(
            "market=gbm",
            "contract.days=8",
            f"transaction_cost={cost}",
            "trainer.dynamic.states=256",
        )
        start = policy.problem.market.start(1)
        low, high = (policy(start, torch.full((1, 1), held), 8) for held in (0.0, 1.0))
        assert torch.equal(policy(start, (low + high) / 2, 8), (low + high) / 2)
        widths.append(float(high - low))
        far = State(start.spot * 1e3, start.variance, start.q)
        assert float(policy(far, low, 8)) == pytest.approx(1 / (1 - cost), abs=1e-7)
    assert 0 == widths[0] < widths[1] < widths[2] / 3


def test_a_put_is_a_call_less_a_forward():
    call, put = (
        Grid(problem("gbm", 5, strike=103, **kind), 0.9).optimum()
        for kind in ({}, {"contract": Put})
    )
    assert (put.capital, put.first_hedge) == pytest.approx(
        (call.capital + 3, call.first_hedge - 1), abs=2e-3
    )


@pytest.mark.parametrize(
    ("nested", "bound", "status"),
    [
        (60, 58, "confirmed"),
        (50, 58, "below_bound"),
        (90, 58, "unconfirmed"),
        (1e9, 58, "diverged"),
        (math.nan, 58, "diverged"),
    ],
)
def test_verdicts_on_the_nested_estimate(nested, bound, status):
    assert verdicts.nested_status(nested, bound, 0.1, 100) == status
    assert status == "diverged" or "58.00" in verdicts.on_nested(status, nested, bound)


@pytest.mark.parametrize(("critic", "contradicted"), [(108, True), (141, False), (200, True)])
def test_verdicts_on_a_critic(critic, contradicted):
    assert verdicts.on_critic(critic, "confirmed", 141.5, 139, 0.2, None)[0] == contradicted
