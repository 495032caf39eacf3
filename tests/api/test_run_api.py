import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hedging

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.fixture(scope="module")
def run():
    return hedging.load(FIXTURES / "quick")


@pytest.fixture
def query():
    return {
        key: np.array(value) if key != "days_left" else value
        for key, value in EXPECTED["query"].items()
    }


@pytest.mark.parametrize("name", EXPECTED["runs"])
def test_a_format_1_run_gives_the_hedges_it_always_gave(name, query):
    stored = hedging.load(FIXTURES / name)
    assert stored.hedge(**query) == pytest.approx(
        np.array(EXPECTED["runs"][name]["hedge"]), abs=2e-5
    )
    del query["position"]
    assert stored.price(**query) == pytest.approx(EXPECTED["runs"][name]["price"], abs=2e-4)


def test_a_format_1_market_still_trains(train, tmp_path):
    shutil.copytree(FIXTURES / "calibrated", tmp_path / "outputs" / "calibrated")
    assert hedging.load(train("market=indices").path).assets == ("SP500", "NASDAQ")


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.float32, read_only, np.asfortranarray, lambda x: x[::-1].copy()[::-1]],
)
def test_any_kind_of_array_works(run, query, convert):
    converted = {
        key: value if key == "days_left" else convert(value.copy()) for key, value in query.items()
    }
    assert run.hedge(**{**converted, "days_left": np.int64(query["days_left"])}) == pytest.approx(
        run.hedge(**query), abs=1e-6
    )


def test_one_state_needs_no_batch_axis(run, query):
    single = {key: value if key == "days_left" else value[1] for key, value in query.items()}
    assert run.hedge(**single) == pytest.approx(run.hedge(**query)[1], abs=1e-6)
    assert run.hedge(**{**single, "spot": query["spot"]})[1] == pytest.approx(
        run.hedge(**single), abs=1e-6
    )
    del single["position"]
    assert np.shape(run.price(**single)) == ()


@pytest.mark.parametrize("name", EXPECTED["runs"])
def test_perfect_correlation_and_far_states_give_finite_hedges(name):
    spots = np.array([[1e-3] * 4, [1e7] * 4, [100] * 4])
    for variance in (1e-12, 0.5):
        shares = hedging.load(FIXTURES / name).hedge(
            spots, [variance] * 4, np.ones((4, 4)), np.zeros(4), 1
        )
        assert np.abs(shares).max() <= 2


@pytest.mark.parametrize(
    ("key", "spoil"),
    [
        ("spot", lambda x: x[:, :3]),
        ("spot", lambda x: -x),
        ("spot", lambda x: x * np.nan),
        ("spot", lambda x: "cheap"),
        ("variance", lambda x: 0 * x),
        ("variance", lambda x: x[:2]),
        ("position", lambda x: x + np.inf),
        ("position", lambda x: [[1], [2, 3]]),
        ("correlation", lambda x: x[:, 0]),
        ("correlation", lambda x: 2 * x),
        ("correlation", np.triu),
        ("correlation", lambda x: 2 * np.eye(4) - x),
        *(("days_left", lambda x, bad=bad: bad) for bad in (0, 7, 2.5, True, "3", None, np.nan)),
    ],
)
def test_a_bad_argument_is_named(run, query, key, spoil):
    query[key] = spoil(query[key])
    with pytest.raises(ValueError, match=f"^{key} "):
        run.hedge(**query)
    if key != "position":
        del query["position"]
        with pytest.raises(ValueError, match=f"^{key} "):
            run.price(**query)


def test_a_folder_that_is_no_finished_run_is_named(stored_run, tmp_path):
    with pytest.raises(ValueError, match="not a run folder"):
        hedging.load(tmp_path)
    (stored_run("quick") / "result.json").unlink()
    with pytest.raises(ValueError, match="has not finished"):
        hedging.load(tmp_path / "quick")
