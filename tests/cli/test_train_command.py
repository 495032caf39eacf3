import argparse
import dataclasses
import json
import math
import shutil

import numpy as np
import pytest
from hydra._internal.utils import get_args_parser

import hedging
from benchmarks.runs import spec_of
from hedging.core.settings import optional
from hedging.runs import config
from tests.builders import SMALL, entries


@pytest.mark.pictures
def test_a_run_from_the_command_to_its_folder_and_mlflow(train, command, tmp_path):
    output = tmp_path / "my résultats (1), $HOME ${x}"
    done = train(
        "scoring=arctan",
        "alpha=0.9",
        "pricer=smoke",
        "tracking.enabled=true",
        f"output_dir={output}",
    )
    result = json.loads((done.path / "result.json").read_text())
    assert done.path.is_relative_to(output) and "delta hedge" in done.out and "left" in done.err
    assert result["format"] == 1 and result["dynamic_risk"] > result["premium"] > 0
    assert list(result["baselines"]) == [
        "no_hedge",
        "delta",
        "whalley_wilmott",
        "covered_call",
        "minimum_variance",
    ]
    for row in (result["terminal"], *result["baselines"].values()):
        assert list(row["cvar"]) == ["0.9", "0.925", "0.95", "0.975", "0.99"]
    start = {"spot": [100] * 4, "variance": [0.000262652, 0.000342904, 0.000370963, 0.000370176]}
    run = hedging.load(shutil.copytree(done.path, tmp_path / "moved"))
    assert run.price(
        **start, correlation=run.config["market"]["correlation"], days_left=6
    ) == pytest.approx(result["premium"], rel=1e-4)

    checked = command(
        "validate",
        f"run={done.path}",
        "policy=all",
        "nested.spot_knots=21",
        "nested.bound_paths=16",
    )
    validation = json.loads(checked.path.read_text())
    assert validation["critic"] == result["dynamic_risk"] and validation["lower_bound_se"] > 0
    assert "The run's own critic" in checked.out
    client, (entry,) = entries(output)
    assert (entry.info.status, entry.info.run_name) == (
        "FINISHED",
        "arctan 0.9 smoke banks call seed0",
    )
    assert {key: entry.data.params[key] for key in ("scoring", "alpha", "objective")} == {
        "scoring": "arctan",
        "alpha": "0.9",
        "objective": "dynamic",
    }
    assert entry.data.metrics["cvar_95"] == result["terminal"]["cvar"]["0.95"]
    assert (
        entry.data.metrics["nested"] == validation["nested"]
        and "delta/nested" in entry.data.metrics
    )
    assert "version.torch" in entry.data.tags
    assert [point.step for point in client.get_metric_history(entry.info.run_id, "test/cvar")] == [
        0,
        1,
    ]
    assert {"weights.pt", "pnl.png", "validation.json"} <= {
        item.path for item in client.list_artifacts(entry.info.run_id)
    }
    assert [path.name for path in tmp_path.iterdir() if path != output] == ["moved"]


def test_validation_adds_exact_figures_and_takes_on_policy_states(train, command):
    folder = train("market=gbm", "transaction_cost=0", "objective=static").path
    stressed = json.loads(
        command("validate", f"run={folder}", "tracking.enabled=false").path.read_text()
    )
    assert stressed["critic"] is None and stressed["nested"] == pytest.approx(
        stressed["exact"], rel=0.03
    )
    assert stressed["exact_optimum"] < stressed["exact"]
    other = command(
        "validate",
        f"run={folder}",
        "nested.sampling=on_policy",
        "exact=false",
        "tracking.enabled=false",
    ).path
    assert json.loads(other.read_text())["lower_bound"] < 1.01 * stressed["exact"]
    assert json.loads((folder / "validation.json").read_text()) == stressed


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("alpha=95", "alpha"),
        ("alpha=1", "alpha"),
        ("alpha=nan", "alpha"),
        ("alpha=high", "alpha"),
        ("contract.weights=[0.5,0.5]", "contract.weights"),
        ("contract.weights=[1,1,1,-1]", "contract.weights"),
        ("market.beta=[0.99,0.8,0.8,0.8]", "market.beta"),
        ("market.dof=2", "market.dof"),
        ("market.dcc_b=0.999", "market.dcc_b"),
        ("market.rate=0.05", "market.rate"),
        ("scoring=cubic", "scoring"),
        ("objective=both", "objective"),
        ("device=cuda:63", "device"),
        ("device=tpu", "device"),
        ("+typo=1", "typo"),
        ("+trainer.epochs=1", "trainer.epochs"),
        ("transaction_cost=-0.1", "transaction_cost"),
        ("contract.days=0", "contract.days"),
        ("contract.days=1000000", "contract.days"),
        ("contract.days=2.5", "contract.days"),
        ("evaluation.paths=1e12", "evaluation.paths"),
        ("trainer.dynamic.critic.paths=1e9", "trainer.dynamic.critic.paths"),
    ],
)
def test_a_bad_value_gets_one_message_before_any_work(train, tmp_path, override, named):
    done = train(override)
    assert done.code == 1 and named in done.err and "Traceback" not in done.err
    assert not list(tmp_path.iterdir())


def test_a_batch_too_large_for_memory_is_refused(train):
    done = train("contract.days=2000", "trainer.dynamic.critic.paths=1000000")
    assert done.code == 1 and "trainer.dynamic.critic.paths must need at most 8 GB" in done.err


@pytest.mark.parametrize("name", ["quick", "static", "induction", "fitted"])
@pytest.mark.parametrize(
    "extreme",
    [
        ("contract.days=1", "alpha=0.999"),
        ("alpha=0.01", "transaction_cost=0", "market.rate=0", "contract=put"),
        ("contract.strike=1", "market.dof=2.01", "contract.weights=[0,1,0,2]"),
        (
            "contract.strike=5000",
            "market.correlation=" + str(np.where(np.eye(4), 1, 0.99999).tolist()),
        ),
    ],
)
def test_valid_extremes_train_and_validate(train, command, name, extreme):
    folder = train(*SMALL[name], *extreme).path
    coarse = (
        "nested.spot_knots=21",
        "nested.variance_knots=5",
        "nested.shocks=16",
        "nested.bound_paths=8",
    )
    validation = json.loads(
        command("validate", f"run={folder}", "tracking.enabled=false", *coarse).path.read_text()
    )
    result = hedging.load(folder).result
    assert math.isfinite(validation["nested"] + validation["lower_bound"])
    assert result["terminal"]["std"] < 1.05 * result["baselines"]["no_hedge"]["std"] + 0.05


def test_a_diverged_run_fails_and_is_no_result(train, tmp_path):
    done = train("trainer.dynamic.critic.learning_rate=1e12", "tracking.enabled=true")
    assert done.code == 1 and "diverged" in done.err
    assert not list(tmp_path.rglob("result.json"))
    (entry,) = entries(tmp_path / "outputs")[1]
    assert entry.info.status == "FAILED" and "diverged" in entry.data.tags["error"]


def test_a_wild_hedge_is_no_result(train):
    done = train(*SMALL["paper_static"], "trainer.static.actor.learning_rate=100")
    assert done.code == 1 and "diverged" in done.err


def test_a_run_is_known_by_what_affects_its_result(train, monkeypatch):
    static = train("objective=static").path
    assert (
        train(
            "objective=static",
            "scoring=arctan",
            "device=cpu",
            "name=../../x",
            "contract.strike=100",
        ).path
        == static
    )
    assert json.loads((static / "config.json").read_text())["name"] == "../../x"
    assert train("objective=static", "seed=1").path != static
    brief = ("objective=static", "trainer.static.epochs=1", "trainer.static.actor.max_paths=64")
    assert train("trainer=induction", *brief).path == train("trainer=quick", *brief).path
    monkeypatch.setattr(config, "ALGORITHM", config.ALGORITHM + 1)
    assert train("objective=static").path != static


def test_a_new_setting_at_its_default_leaves_a_runs_identity_alone():
    spec = spec_of()
    fields = [("novelty", int, optional(0))]
    later = dataclasses.make_dataclass("Later", fields, bases=(config.Evaluation,), frozen=True)
    identities = [
        dataclasses.replace(spec, evaluation=later(**vars(spec.evaluation), novelty=n)).identity
        for n in (0, 1)
    ]
    assert identities[0] == spec.identity != identities[1]


def test_a_finished_run_is_overwritten_only_when_asked(train):
    folder = train().path
    written = (folder / "result.json").stat().st_mtime_ns
    assert train().path == folder and (folder / "result.json").stat().st_mtime_ns == written
    assert (
        train("overwrite=true").path == folder
        and (folder / "result.json").stat().st_mtime_ns > written
    )
    (old,) = folder.glob("replaced-*")
    assert hedging.load(old).result["terminal"] == hedging.load(folder).result["terminal"]


def test_the_commands_start_under_python_3_14s_check_of_help_texts(train, monkeypatch):
    parser, add = argparse.ArgumentParser, argparse.ArgumentParser.add_argument

    def check(self, action):
        if action.help and not isinstance(action.help, str):
            raise ValueError("badly formed help string")

    def add_and_check(self, *names, **options):
        self._check_help(action := add(self, *names, **options))
        return action

    monkeypatch.setattr(parser, "_check_help", check, raising=False)
    monkeypatch.setattr(parser, "add_argument", add_and_check)
    with pytest.raises(ValueError, match="badly formed"):
        get_args_parser()
    assert train().code == 0
