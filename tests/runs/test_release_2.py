"""What release 2 stored. Never regenerate the fixtures."""

import json
import os
import subprocess
import sys
import tarfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import hedging
from hedging.runs.places import ROOT
from tests import desk
from tests.builders import entries

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release2"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
# What was wrong with the runs that a later correction changes.
CORRECTED = {
    "asian": "premium",
    "gjr_lookback": "premium",
    "heston_options": "Black's formula.*Heston",
    "variance_swap": "own expiry",
}
TRUSTED = [desk.Cliquet, desk.Lognormal, desk.TwoCalls]


@pytest.fixture
def outputs(tmp_path):
    """Finished and stopped runs, a calibrated market, pricers and their MLflow store."""
    with tarfile.open(FIXTURES / "outputs.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "outputs"


def positions(folder):
    run = hedging.load(folder, trusted=TRUSTED)
    return run.replay(np.array(EXPECTED["prices"])[..., : len(run.assets)])


@pytest.mark.parametrize("name", EXPECTED["finished"])
def test_a_finished_run_hedges_as_it_did_and_is_reused(command, outputs, name):
    stored = EXPECTED["finished"][name]
    folder, expected = outputs / "runs" / stored["folder"], np.array(stored["positions"])
    if name == "barrier":  # release 2 went on trading after the knock-out
        basket = np.array(EXPECTED["prices"])[:, :-1, 0]
        expected[np.maximum.accumulate(basket, 1) >= 104] = 0
    with pytest.warns(UserWarning, match=CORRECTED[name]) if name in CORRECTED else nullcontext():
        assert positions(folder) == pytest.approx(expected, abs=1e-4)
    before = (folder / "weights.pt").read_bytes()
    again = command("train", *stored["arguments"], "tracking.enabled=false")
    assert (again.path == folder) == (name not in CORRECTED)
    assert (folder / "weights.pt").read_bytes() == before


@pytest.mark.parametrize("name", [x for x in EXPECTED["stopped"] if x not in CORRECTED])
def test_a_checkpoint_resumes_to_the_hedge_that_release_2_reached(outputs, name):
    """Training magnifies rounding: with AVX-512, release 2 itself ends up to 7e-4 away."""
    stopped = EXPECTED["stopped"][name]
    alike = {"ATEN_CPU_CAPABILITY": "avx2", "MKL_CBWR": "COMPATIBLE"}  # on every x86 processor
    keys = [*stopped["arguments"], "tracking.enabled=false", f"output_dir={outputs}"]
    done = subprocess.run(
        [sys.executable, "-m", "hedging.train", *keys],
        cwd=ROOT,
        env=os.environ | alike,
        capture_output=True,
        text=True,
    )
    folder = Path(done.stdout.splitlines()[-1])
    assert folder.name == stopped["folder"] and "resuming after epoch 2" in done.stderr
    assert positions(folder) == pytest.approx(np.array(stopped["positions"]), abs=2e-3)


def test_the_store_opens_whole_and_takes_a_resumed_run(command, outputs):
    command("train", *EXPECTED["stopped"]["static"]["arguments"])
    statuses = [entry.info.status for entry in entries(outputs)[1]]
    assert sorted(statuses) == ["FINISHED"] * 21 + ["KILLED"] * 4
