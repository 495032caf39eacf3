"""Every trainer and command on a stand-in for a GPU, against the CPU's answers."""

import json

import numpy as np
import pytest
import torch

import hedging
from hedging.contracts import Call
from hedging.core.storage import read_tensors
from hedging.core.tensors import Rng
from hedging.episode import episodes
from hedging.evaluation.terminal import terminal_losses
from hedging.policies.baselines import baselines
from hedging.pricing.monte_carlo import monte_carlo
from hedging.pricing.surrogate import ResidualRecipe
from hedging.runs.folder import OWN_POLICY
from tests.builders import SMALL, market, problem, simulated_prices, trainer
from tests.devices.stand_in import CPU, DEVICE, stand_in

pytestmark = pytest.mark.filterwarnings("ignore:.*non-meta parameter")


@pytest.fixture
def on_device(monkeypatch):
    """Calls a function as if `device=auto` had found a GPU."""

    def call(function, *arguments, **keys):
        with monkeypatch.context() as patch, stand_in():
            for module in ("cli.machine", "api.functions", "api.run"):
                patch.setattr(f"hedging.{module}.choose_device", lambda *_: DEVICE)
            return function(*arguments, **keys)

    return call


def test_the_stand_in_holds_values_refuses_mixing_and_counts_waits():
    with stand_in() as device:
        x = torch.tensor([1.0, 2.0], device=DEVICE).requires_grad_()
        (x * x).sum().backward()
        assert device.waits == 0 and x.grad.tolist() == [2, 4] and device.waits == 1
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(2)
        with pytest.raises(TypeError, match="NumPy"):
            np.asarray(x.detach())


@pytest.mark.parametrize("name", SMALL)
def test_an_epoch_gives_the_cpus_figures_and_waits_no_more_for_more_days(name):
    waits = []
    for days in (2, 4):
        keys = (*SMALL[name], f"contract.days={days}")
        with stand_in() as device:
            agent = trainer(*keys, device=DEVICE)
            before = device.waits
            metrics = agent.run_epoch(0)
            waits.append(device.waits - before)
            assert all(x.is_meta for x in metrics.values())
            found = {key: float(x) for key, x in metrics.items()}
        expected = {key: float(x) for key, x in trainer(*keys, device=CPU).run_epoch(0).items()}
        assert found == pytest.approx(expected, rel=0.01, abs=1e-4)
    assert waits[0] == waits[1]


def test_pricing_and_the_baselines_never_wait():
    case = problem("banks", 2, 0.001)
    with stand_in() as device:
        rng = Rng(0, device=DEVICE)
        price = monte_carlo(case.market, case.contract, case.market.start(2, DEVICE), 2, 8, rng)
        pricer = ResidualRecipe(64, 4, 1, 8, 1e-3).blank(case.market, case.contract, rng)
        losses = terminal_losses(baselines(case), pricer, episodes(case, 8, rng))
    assert device.waits == 0 and all(x.is_meta for x in (price.price, *losses.values()))


BRIEF = ("contract.days=3", "evaluation.paths=100")
STATIC = (*SMALL["static"], "trainer.static.epochs=2")
RUNS = {
    **SMALL,
    "pricer": (*SMALL["static"], "pricer=smoke"),
    "entropic": (*SMALL["fitted"], "market=heston", "risk=entropic", "risk.aversion=0.2"),
    "jumps": (*SMALL["fitted"], "market=merton", "risk=expectile"),
    "exotic": (*STATIC, "contract=asian", "pricer=monte_carlo", "observe_pnl=true"),
    "options": (*STATIC, "contract=barrier", "pricer=monte_carlo", "hedges=options"),
    "swap": (*STATIC, "market=heston", "hedges=variance_swap", "risk=mean_cvar"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_the_device_meets_the_cpus_test_paths_and_opens_on_the_cpu(name, train, on_device):
    keys = (*RUNS[name], *BRIEF)
    there = hedging.load(on_device(train, *keys, "output_dir=there").path)
    here = hedging.load(train(*keys).path)
    assert (there.result["device"], here.result["device"]) == ("meta", "cpu")
    ours, theirs = (read_tensors(run.folder / "losses.pt") for run in (there, here))
    torch.testing.assert_close(ours["delta"], theirs["delta"], rtol=0.01, atol=0.01)
    assert ours[OWN_POLICY].isfinite().all()


@pytest.mark.slow
@pytest.mark.pictures
@pytest.mark.parametrize("name", ["fitted", "static"])
def test_every_command_runs_on_the_device(name, command, train, on_device, tmp_path):
    simulated_prices(market("banks"), 300).to_csv(tmp_path / "prices.csv")
    folder = on_device(train, *SMALL[name], *BRIEF).path
    run, prices = f"run={folder}", "prices=prices.csv"
    small = ("nested.spot_knots=21", "nested.variance_knots=5", "nested.bound_paths=16")
    small += ("nested.shocks=16", "nested.refits=0")
    for line in (
        ("validate", run, "tracking.enabled=false", *small),
        ("backtest", run, prices, "resamples=10"),
        ("report",),
    ):
        done = on_device(command, *line)
        assert done.code == 0, done.err
    line = ("hedge", run, prices, "days_left=2", "json=true")
    there, here = (json.loads(done.out) for done in (on_device(command, *line), command(*line)))
    assert there["option_value"] == pytest.approx(here["option_value"], rel=1e-4)
    assert there["assets"]["C"]["hold"] == pytest.approx(here["assets"]["C"]["hold"], rel=1e-3)


@pytest.mark.slow
def test_the_studies_run_on_the_device(command, on_device, tmp_path):
    simulated_prices(market("banks"), 330).to_csv(tmp_path / "prices.csv")
    walk = ("walk_forward", "prices=prices.csv", "baskets=JPM,BAC", "fit_years=1", "rate=0")
    walk += ("trainer=smoke", "pricer=analytic", "tracking.enabled=false", *BRIEF)
    critic = ("critic.paths=64", "critic.batch=16", "critic.first_steps=2", "critic.steps=2")
    for line in (walk, ("compare_scores", "days=2", "epochs=2", *critic)):
        done = on_device(command, *line)
        assert done.code == 0, done.err


def test_the_python_api_runs_on_the_device(fit, on_device):
    def session():
        run = fit("gbm", Call(days=3), trainer="fitted", transaction_cost=0)
        spots = np.array([[100.0], [101.0], [99.0], [102.0]])
        found = run.validate(simulate=False, tracking={"enabled": False}, overwrite=True)
        return *run.replay(spots[None]).ravel(), found["exact"]

    assert on_device(session) == pytest.approx(session(), rel=1e-3)
