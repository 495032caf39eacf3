"""What release 1 stored, and what was written against it. Never regenerate the fixtures."""

import json
import tarfile
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import hedging
from tests.api.test_run_api import EXPECTED, FIXTURES
from tests.builders import entries
from tests.conftest import TINY

LINES = json.loads((FIXTURES / "outputs.json").read_text())


@pytest.fixture
def outputs(tmp_path):
    """A finished and validated run, three stopped ones, their pricer and their MLflow store."""
    with tarfile.open(FIXTURES / "outputs.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "outputs"


@pytest.mark.parametrize("name", LINES["stopped"])
def test_a_checkpoint_resumes_to_the_hedge_that_release_1_reached(command, outputs, name):
    stopped = LINES["stopped"][name]
    done = command("train", *stopped["arguments"])
    assert done.path.name == stopped["folder"]
    assert "resuming after epoch 2" in done.err and "pricer" not in done.err
    hedge = hedging.load(done.path).hedge(**EXPECTED["query"])
    assert hedge == pytest.approx(np.array(stopped["hedge"]), abs=2e-3)
    assert (
        sorted(entry.info.status for entry in entries(outputs)[1])
        == ["FINISHED"] * 2 + ["KILLED"] * 2
    )


def test_a_finished_run_is_reused_and_its_moved_store_finds_its_artifacts(command, outputs):
    (result,) = outputs.glob("runs/*/result.json")
    before = {path: path.read_bytes() for path in result.parent.glob("*.json")}
    assert command("train", *LINES["finished"]).path == result.parent
    assert before == {path: path.read_bytes() for path in before}
    client, found = entries(outputs)
    (entry,) = [entry for entry in found if "nested" in entry.data.metrics]
    assert len(found) == 4 and all(str(outputs) in entry.info.artifact_uri for entry in found)
    assert "weights.pt" in [item.path for item in client.list_artifacts(entry.info.run_id)]
    assert "The lowest dynamic risk" in command("report").path.read_text()
    assert hedging.load(result.parent).least_premium > 0


def test_a_line_that_sets_a_key_of_quick_and_names_no_trainer_still_gets_quick(command):
    line = (*TINY, "pricer=analytic", "tracking.enabled=false", "trainer.dynamic.epochs=1")
    done = command("train", *line)
    assert "this is trainer=quick" in done.err
    assert done.path == command("train", "trainer=quick", *line).path
    assert "-fitted-" in command("train", *line[:-1], "trainer.dynamic.states=512").path.name


def test_classes_written_as_release_1_taught_still_work(train):
    from hedging.contracts import Contract
    from hedging.markets.base import DAYS_PER_YEAR, Market, State
    from hedging.tensors import normal_cdf

    class Straddle(Contract):
        kind, side = "straddle", 1

        def payoff(self, basket):
            return (basket - self.strike).abs()

        def value(self, basket, strike, d1, d2):
            return basket * (2 * normal_cdf(d1) - 1) - strike * (2 * normal_cdf(d2) - 1)

        def delta(self, d1):
            return 2 * normal_cdf(d1) - 1

    @dataclass(frozen=True)
    class Flat(Market):
        kind = "flat"
        volatility: float
        long_run_q, leverage = (1.0,), (0.0,)

        @property
        def long_run_variance(self):
            return (self.volatility**2 / DAYS_PER_YEAR,)

        def step(self, state, shocks):
            growth = state.variance.sqrt() * shocks - state.variance / 2
            return self.observe(state, state.spot * torch.exp(growth))

        def observe(self, state, spot):
            return State(spot, state.variance.expand_as(spot), state.q.expand_as(spot))

    assert Flat("flat", ("stock",), 0.0, 0.3).start(2).variance.shape == (1, 2)
    line = ("market=gbm", "market.kind=flat", "~market.drift", "contract.kind=straddle")
    result = hedging.load(train(*line).path, trusted=[Flat, Straddle]).result
    assert result["premium"] == pytest.approx(2 * 1.2311, abs=0.001)
