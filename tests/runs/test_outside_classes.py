import importlib
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import hedging
from benchmarks.runs import spec_of
from hedging.contracts import Call, PathContract
from hedging.errors import InputError
from hedging.markets import Gbm, Market, State
from hedging.risk import Entropic, Log
from hedging.runs.config import identity_of
from hedging.runs.places import ROOT
from hedging.trainers import Fitted, Induction
from tests import desk
from tests.conftest import TINY


def test_a_run_with_classes_from_outside_loads_only_when_they_are_trusted(fit):
    run = fit(desk.Lognormal(daily=0.02), desk.Cliquet(days=4), objective="static")
    with pytest.raises(ValueError, match=r"trusted=\[Lognormal\].*trusted=tests.desk.Lognormal"):
        hedging.load(run.folder)
    prices = np.array([100.0, 101, 99, 103, 102])
    loaded = hedging.load(run.folder, trusted=[desk.Lognormal, desk.Cliquet])
    assert np.array_equal(loaded.replay(prices), run.replay(prices))
    # Each day pays a call spread from 100 to 105 with a deviation of 2%.
    assert run.result["premium"] == pytest.approx(
        4 * 0.7936, abs=4 * run.result["premium_se"] + 0.005
    )


def test_a_market_with_a_step_alone_trains_dynamically_like_its_built_in_twin(fit):
    keys = {"trainer": Fitted(states=1024), "scoring": desk.Sqrt(), "transaction_cost": 0}
    own, twin = (
        fit(m, Call(days=5), **keys)
        for m in (desk.Lognormal(daily=0.02), Gbm(volatility=0.02 * 252**0.5))
    )
    assert own.result["dynamic_risk"] == pytest.approx(twin.result["dynamic_risk"], rel=0.01)
    assert own.validate(simulate=False)["exact"] == pytest.approx(
        twin.result["dynamic_risk"], rel=0.02
    )


@pytest.mark.parametrize("trainer", [Fitted(states=2048), Induction(states=256, shocks=32)])
def test_a_risk_measure_from_outside_works_like_its_built_in_twin(fit, trainer):
    run = fit("gbm", Call(days=5), risk=desk.Exponential(), trainer=trainer, transaction_cost=0)
    twin = fit("gbm", Call(days=5), risk=Entropic(1), trainer=trainer, transaction_cost=0)
    found = run.validate(nested={"spot_knots": 31, "bound_paths": 64, "refits": 1})
    assert found["exact_optimum"] == pytest.approx(
        twin.validate(simulate=False)["exact_optimum"], rel=1e-4
    )
    for key in ("exact", "critic", "nested", "lower_bound"):
        assert found[key] == pytest.approx(found["exact_optimum"], rel=0.03), key


def test_a_risk_measure_without_a_score_is_sent_to_the_trainers_that_can_take_it(fit):
    keys = {"risk": desk.SemiDeviation(), "transaction_cost": 0}
    with pytest.raises(InputError, match="no score method; trainer=induction or objective=static"):
        fit("gbm", Call(days=5), trainer="fitted", **keys)
    found = fit("gbm", Call(days=5), trainer=Induction(states=256, shocks=32), **keys).validate(
        simulate=False
    )
    assert found["exact"] == pytest.approx(found["exact_optimum"], rel=0.03)


def test_a_subclass_without_a_kind_is_not_taken_for_its_parent(fit):
    double, single = (
        fit("gbm", kind(days=3), objective="static") for kind in (desk.TwoCalls, Call)
    )
    assert double.result["premium"] == pytest.approx(2 * single.result["premium"])
    assert type(hedging.load(double.folder, trusted=desk.TwoCalls).spec.contract) is desk.TwoCalls


def test_a_built_in_kind_cannot_be_taken():
    with pytest.raises(InputError, match="'log', which Log has already"):
        type("Mine", (desk.Sqrt,), {"kind": "log", "__module__": "desk"})
    assert type(spec_of().scoring) is Log


@pytest.mark.parametrize(
    ("before", "after"), [("SCALE = 1", "SCALE = 2"), ("x.relu()", "x.abs()"), ("- 100", "- 99")]
)
def test_an_edit_to_a_class_or_what_it_calls_is_a_new_run(
    fit, tmp_path, monkeypatch, before, after
):
    source = (
        "from hedging.contracts import PathContract\nSCALE = 1\n"
        "def bend(x): return SCALE * x.relu()\n"
        "class Own(PathContract):\n    def payoff(self, spots): return bend(spots[0, -1] - 100)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    runs = []
    for text in (source, source, source.replace(before, after)):
        (tmp_path / "edited.py").write_text(text)
        monkeypatch.delitem(sys.modules, "edited", raising=False)
        importlib.invalidate_caches()
        own = importlib.import_module("edited").Own
        runs.append(fit("gbm", own(days=2), objective="static"))
    assert runs[0].folder == runs[1].folder != runs[2].folder
    assert runs[2].result["premium"] > 1.5 * runs[0].result["premium"]
    with pytest.warns(UserWarning, match="has changed since"):
        hedging.load(runs[0].folder, trusted=[own])


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "parallel", "submitit_local"])
def test_a_sweep_with_a_config_folder_of_ones_own(tmp_path, launcher):
    (tmp_path / "mine.py").write_text((ROOT / "tests" / "desk.py").read_text())
    files = {
        "scoring/sqrt": "_target_: mine.Sqrt",
        "market/own": "{_target_: mine.Lognormal, daily: 0.02}",
        "contract/double": "{_target_: mine.TwoCalls, days: 6}",
    }
    for name, text in files.items():
        (tmp_path / "conf" / name).parent.mkdir(parents=True)
        (tmp_path / "conf" / f"{name}.yaml").write_text(text)

    def run(name, *arguments):
        words = [sys.executable, "-m", f"hedging.{name}", *arguments, "tracking.enabled=false"]
        return subprocess.run(
            words,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
        )

    own = ("market=own", "contract=double", "scoring=log,sqrt", "--config-dir", "conf")
    swept = run("train", *own, "-m", f"hydra/launcher={launcher}", "trainer=smoke", *TINY)
    assert swept.stdout.splitlines()[-1] == "2 done, 0 reused, 0 failed", (
        swept.stdout + swept.stderr
    )
    if launcher == "basic":
        arguments = (
            f"run={next(tmp_path.glob('outputs/runs/*Sqrt*'))}",
            "days_left=2",
            "assets=SP500",
        )
        assert "trusted=mine." in run("hedge", *arguments).stderr
        assert (
            run("hedge", *arguments, "trusted=mine.Sqrt,mine.Lognormal,mine.TwoCalls").returncode
            == 0
        )


def test_a_calibrated_market_imports_nothing(train, fit, tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("open('sprung', 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    (folder := tmp_path / "outputs" / "calibrated" / "market").mkdir(parents=True)
    (folder / "theirs.yaml").write_text("_target_: trap.Market")
    assert "trusted=trap.Market" in train("market=theirs").err
    with pytest.raises(InputError, match="never allowed to import"):
        fit("theirs")
    assert not (tmp_path / "sprung").exists()


def test_each_trainer_has_a_revision_of_its_own(monkeypatch):
    lines = ([], ["trainer=induction"])
    before = [spec_of(*line).identity for line in lines]
    monkeypatch.setattr(Fitted, "revision", Fitted.revision + 1)
    assert [spec_of(*line).identity == old for line, old in zip(lines, before, strict=True)] == [
        False,
        True,
    ]


def test_every_field_of_a_problem_is_in_the_key_of_what_is_cached_for_it():
    problem = spec_of("objective=static").problem()
    changes = [
        {},
        {"trade_every": 2},
        {"observe_pnl": True},
        {"perturb_starts": False},
        {"transaction_cost": 0.0},
    ]
    assert len({identity_of(replace(problem, **change)) for change in changes}) == len(changes)


def faulty(base, **members):
    return type("Own", (base,), {"__module__": "desk", **members})


def summed(self, spots):
    return spots.sum((0, 1))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (faulty(PathContract), "must define payoff"),
        (
            faulty(PathContract, payoff=lambda self, spots: spots[:, -1]),
            r"payoff must have the shape \[paths\]",
        ),
        (
            faulty(PathContract, payoff=lambda self, spots: spots[0, -1] - spots.mean()),
            "each path by itself",
        ),
        (
            faulty(PathContract, payoff=summed, memory=lambda self, spots: spots.flip(1)),
            "memory looks ahead",
        ),
        (
            faulty(PathContract, payoff=summed, memory=lambda self, spots: spots.roll(-1, 1)),
            "memory looks ahead",
        ),
        (
            faulty(Call, payoff=lambda self, basket: (basket - 100).clamp(0, 10)),
            "not convex.*PathContract",
        ),
        (
            faulty(Call, payoff=lambda self, basket: 2 * (basket - 100).relu()),
            "value does not end at the payoff",
        ),
        (faulty(desk.Sqrt, g=lambda self, u: -(u**2)), "strictly convex"),
        (faulty(desk.Sqrt, dg=lambda self, u: -(u**-0.5)), "dg is not the derivative of g"),
        (
            faulty(Market, step=lambda self, state, shocks: State(state.spot[0])),
            r"shape \[assets, paths\]",
        ),
        (
            faulty(
                Market, step=lambda self, state, shocks: State(state.spot + torch.rand_like(shocks))
            ),
            "randomness",
        ),
        (faulty(desk.SemiDeviation, value=lambda self, x, w: x.median(-1).values), "not convex"),
        (faulty(desk.Exponential, score=lambda self, v, y: (v - y) ** 2), "not consistent"),
    ],
)
def test_the_check_names_the_mistake(kind, message):
    with pytest.raises(InputError, match=message):
        hedging.check(kind)


def test_training_refuses_a_memory_that_looks_ahead(fit):
    peeking = faulty(
        PathContract, payoff=summed, memory=lambda self, spots: spots[:, -1:].expand_as(spots)
    )
    with pytest.raises(InputError, match="looks ahead"):
        fit("gbm", peeking(days=3), objective="static")
