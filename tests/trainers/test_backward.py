import pytest
import torch

from hedging.contracts import Call
from hedging.core.errors import Diverged, InputError
from hedging.core.tensors import Rng, SobolRng
from hedging.evaluation.exact import Grid
from hedging.markets import DccGarch, Gbm
from hedging.risk import CVaR, Entropic, Expectile, MeanCVaR
from hedging.risk.cvar import normal_cvar
from hedging.sampling.shocks import mirrored_shocks
from hedging.trainers import Fitted
from tests.builders import market, trainer
from tests.evaluation.test_nested_risk import measure


def solved(*overrides):
    agent = trainer("contract.days=15", *overrides)
    for epoch in range(agent.epochs):
        metrics = agent.run_epoch(epoch)
    agent.audit()
    return agent, float(metrics["value"])


CASES = [
    ("market=gbm", "alpha=0.99", "scoring=arctan"),
    ("market=heston_nandi", "contract=put", "contract.strike=95", "market.rate=0.0002"),
    ("market=heston_nandi", "risk=entropic", "risk.aversion=0.2"),
    ("market=gbm", "risk=entropic", "market.drift=0.2", "market.rate=0.002"),
    ("market=heston_nandi", "risk=mean_cvar", "risk.weight=0.3"),
    ("market=gbm", "risk=expectile", "market.dividend_yield=0.1"),
    ("market=merton",),
]


@pytest.mark.parametrize("case", CASES, ids=" ".join)
@pytest.mark.parametrize(
    "name",
    [
        ("trainer.dynamic.states=4096",),
        pytest.param(("trainer=induction",), marks=pytest.mark.slow),
    ],
    ids=["fitted", "induction"],
)
def test_a_sweep_finds_the_exact_optimum_of_any_measure(name, case, request):
    if "trainer=induction" in name and "alpha=0.99" in case:
        reason = "induction is 6% above the optimum at a short maturity and a high level"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    agent, critic = solved("transaction_cost=0", *name, *case)
    grid = Grid(agent.task.problem, agent.task.risk)
    optimum, risk = grid.optimum().capital, grid.risk(agent.policy).capital
    assert 0.997 * optimum < risk < 1.03 * optimum
    assert critic == pytest.approx(risk, rel=0.04)


def test_the_exact_entropic_optimum_holds_mertons_portfolio():
    """With a worthless option, it is minus the squared Sharpe ratio over twice the aversion."""
    from hedging.problem import Problem

    problem = Problem(Gbm(drift=0.1), Call(strike=1000, days=10, weights=[1]), 0.0)
    capital, shares = Grid(problem, Entropic(0.5)).optimum()
    assert capital == pytest.approx(-(0.5**2) * 10 / 252 / (2 * 0.5), rel=0.01)
    assert shares == pytest.approx(0.1 / (0.5 * 0.2**2) / 100, rel=0.02)


def test_fitted_beats_the_published_dynamic_expectile(fit):
    """Marzban, Delage and Li's critic gives the writer 0.760. Spot and strike are 78.81."""
    steps = Gbm(volatility=0.029755134, drift=-0.001457745, days_per_year=52)
    run = fit(
        steps,
        Call(strike=78.81, days=12, weights=[0.7881]),
        risk=Expectile(0.9),
        trainer="fitted",
        transaction_cost=0,
    )
    found = run.validate(simulate=False)
    assert found["exact_optimum"] <= 1.001 * found["exact"] < 0.73


@pytest.mark.parametrize("case", [(), ("market=heston",), ("risk=entropic",)], ids=str)
def test_fitted_with_costs_is_confirmed_by_validation(case):
    agent, critic = solved("contract.days=10", "trainer.dynamic.states=4096", *case)
    nested, bound, error = measure(agent.policy, agent.task.risk)
    assert nested == pytest.approx(bound, abs=0.04 * nested + 3 * error)
    assert critic == pytest.approx(nested, rel=0.08)


def test_fitted_learns_from_one_shock_and_its_mirror_image(monkeypatch):
    agent, seen, step = trainer("contract.days=3", "trainer.dynamic.states=256"), [], DccGarch.step
    monkeypatch.setattr(
        DccGarch,
        "step",
        lambda self, state, shocks: seen.append(shocks) or step(self, state, shocks),
    )
    agent.run_epoch(0)
    (shocks,) = seen
    assert shocks.shape == (5, 256, 2) and torch.equal(shocks[:4, :, 0], -shocks[:4, :, 1])


def test_mirrored_shocks_are_unbiased():
    count, direction = 2**14, torch.tensor([[3.0], [0], [4], [0]])
    shocks, weight = mirrored_shocks(
        market("banks"), direction.expand(4, count), CVaR(0.99), SobolRng(Rng(0), count)
    )
    moments = torch.einsum("ibm,jbm,b->ij", shocks, shocks, weight) / (2 * count)
    torch.testing.assert_close(moments, torch.eye(5), atol=0.05, rtol=0)
    along = (shocks[:4] * direction[..., None] / 5).sum(0)
    assert CVaR(0.99)(along.flatten(), weight.repeat_interleave(2) / (2 * count)) == pytest.approx(
        normal_cvar(0.99), rel=0.002
    )


def test_the_score_shapes_what_fitted_learns():
    one, other = (
        solved("contract.days=3", "trainer.dynamic.states=512", f"scoring={x}")[1]
        for x in ("log", "arctan")
    )
    assert 0 < abs(one / other - 1) < 0.02


def test_a_sweep_that_goes_astray_fails():
    agent, _ = solved("market=gbm", "contract.days=8", "trainer.dynamic.states=1024")
    agent.policy.regression.weights -= 0.2
    with pytest.raises(Diverged, match="went astray"):
        agent.audit()


def test_a_measure_with_no_least_value_says_so(fit):
    with pytest.raises(InputError, match="minus infinity"):
        fit(Gbm(drift=0.5), Call(days=3), risk=MeanCVaR(weight=0.01), trainer=Fitted(states=64))


def test_a_dynamic_run_says_what_its_terminal_risk_means(train):
    out = train(
        "trainer=fitted", "trainer.dynamic.states=1024", "market=heston_nandi", "contract.days=30"
    ).out
    assert (
        "times the delta hedge's" in out
        and "review_every=63" in out
        and "the least that makes the risk acceptable" in out
    )


@pytest.mark.parametrize(
    ("keys", "states"),
    [
        (["market=gbm"], 4096),
        (["market=merton"], 16384),
        (["market=gbm", "trainer.dynamic.states=5000"], 5000),
    ],
)
def test_far_from_expiry_fewer_states_are_drawn_unless_tails_are_fat(monkeypatch, keys, states):
    def drawn(days_left, count):
        raise StopIteration(count)

    agent = trainer(*keys, "contract.days=63")
    monkeypatch.setattr(agent, "_draw", drawn)
    with pytest.raises(StopIteration, match=f"^{states}$"):
        agent.solve(63)
