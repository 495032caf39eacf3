"""Inside someone else's program, and under their habits with Hydra."""

import json
import logging
import os
import shutil
import sqlite3
import subprocess
import sys
import types

import numpy as np
import pandas as pd
import pytest
import torch

import hedging
from hedging.contracts import Asian, Call
from hedging.runs.places import ROOT
from tests.builders import entries, random_walks

PRICES = 100 * np.exp(0.01 * np.sin(np.arange(5))[:, None])
TRACKED = {"tracking": {"enabled": True}}


def test_inference_mode_breaks_neither_a_replay_nor_a_later_fit(fit):
    run = fit("heston_nandi", Call(days=4), trainer=hedging.trainers.Fitted(states=256))
    with torch.inference_mode():
        inside = hedging.load(run.folder).replay(PRICES)
        model = hedging.markets.Heston(rho=-0.123)
        model.transition(model.initial_state(1), torch.zeros(2, 1))
        fit(model, Asian(days=4), objective="static")
    assert inside == pytest.approx(run.replay(PRICES))
    assert fit(model, Call(days=4), seed=1).result["dynamic_risk"] > 0


def test_a_default_of_float64_changes_nothing_and_stays(fit, tmp_path):
    usual = fit("gbm", Call(days=4), objective="static")
    torch.set_default_dtype(torch.float64)
    try:
        again = fit("gbm", Call(days=4), objective="static", output_dir=tmp_path / "other")
        positions = hedging.load(usual.folder).replay(PRICES)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert again.result["terminal"] == usual.result["terminal"]
    assert (positions == usual.replay(PRICES)).all()


def test_tracking_leaves_mlflows_settings_and_survives_a_deleted_folder(fit, tmp_path, capsys):
    import mlflow  # noqa: F401 (it sets its own log level as it loads)

    def settings():
        own = {name: x for name, x in os.environ.items() if name.startswith("MLFLOW")}
        return own, logging.getLogger("mlflow").level

    before, root = settings(), tmp_path / "100% of ?"
    fit("gbm", Call(days=2), output_dir=root, **TRACKED)
    shutil.rmtree(root)
    fit("gbm", Call(days=2), output_dir=root, **TRACKED)
    assert settings() == before and "not recording" not in capsys.readouterr().err
    with sqlite3.connect(root / "mlflow.db") as database:
        assert database.execute("SELECT status FROM runs").fetchall() == [("FINISHED",)]


def test_a_store_of_another_version_gets_the_advice_that_works(fit, tmp_path, capsys):
    fit("gbm", Call(days=2), **TRACKED)
    old = shutil.copytree(tmp_path / "outputs", tmp_path / "old")
    with sqlite3.connect(old / "mlflow.db") as database:
        database.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")
    fit("gbm", Call(days=2), output_dir=old, **TRACKED)
    assert f"mlflow db upgrade sqlite:///{old}/mlflow.db" in capsys.readouterr().err


def test_a_plugins_store_is_left_to_its_plugin(fit, tmp_path, monkeypatch):
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
    from mlflow.tracking._tracking_service.utils import _tracking_store_registry as registry

    def plugin(store_uri, artifact_uri=None):
        return SqlAlchemyStore(f"sqlite:///{tmp_path}/mlflow.db", (tmp_path / "own").as_uri())

    monkeypatch.setitem(registry._registry, "desk", plugin)
    fit("gbm", Call(days=2), tracking={"enabled": True, "uri": "desk://workspace"})
    (entry,) = entries(tmp_path)[1]
    assert entry.info.status == "FINISHED" and "/own/" in entry.info.artifact_uri


def test_a_run_that_was_cancelled_on_another_node_is_closed(fit, tmp_path):
    run = fit("gbm", Call(days=2), **TRACKED)
    client, (entry,) = entries(tmp_path / "outputs")
    client.set_tag(entry.info.run_id, "host", "another-node")
    client.update_run(entry.info.run_id, status="RUNNING")
    (run.folder / "result.json").unlink()
    fit("gbm", Call(days=3), **TRACKED)
    assert client.get_run(entry.info.run_id).info.status == "KILLED"


def test_yahoos_live_bar_is_no_close(monkeypatch):
    from hedging.data.download import download
    from hedging.data.prices import Selection

    today = pd.Timestamp.now("UTC").tz_localize(None).normalize()
    frame = random_walks(30).set_axis(pd.date_range(end=today, periods=30))
    monkeypatch.setitem(
        sys.modules, "yfinance", types.SimpleNamespace(download=lambda *a, **k: frame)
    )
    columns = download(["JPM", "BAC"], Selection(None, None, None, None))
    assert columns[0].dates[-1] == today - pd.Timedelta(days=1)


OWN = """
from dataclasses import dataclass
{top}
from hedging.contracts import PathContract
from hedging.runs.fingerprint import fingerprint
{later}
@dataclass(frozen=True, kw_only=True)
class Own(PathContract):
    def payoff(self, spots):{comment}
        return torch.relu(spots[0, -1] {sign} 100)
open(__file__, "w").write("edited after the import")
print(fingerprint(Own))
"""


def test_a_class_is_known_by_its_source(tmp_path):
    def digest(**changes):
        parts = {"top": "import torch", "later": "", "comment": "", "sign": "-"} | changes
        (tmp_path / "own.py").write_text(OWN.format(**parts))
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        return subprocess.check_output([sys.executable, tmp_path / "own.py"], env=environment)

    assert (
        digest()
        == digest(top="", later="torch = __import__('torch')", comment="  # why")
        != digest(sign="+")
    )


def test_hydras_folders_change_neither_the_summary_nor_the_outputs(train, tmp_path):
    failed = train(
        "-m", "alpha=2,3", "hydra.sweep.dir=elsewhere", "hydra.sweep.subdir=cell_${alpha}"
    )
    assert failed.code == 1 and "0 done, 0 reused, 2 failed" in failed.out
    assert "2 done" in train("-m", "seed=0,1", "hydra.job.chdir=true").out
    assert [path.parent for path in tmp_path.rglob("runs")] == [tmp_path / "outputs"]


def test_a_sweep_over_a_text_key_keeps_each_calibration(command, tmp_path):
    done = command("calibrate", "-m", "start=2011", "end=2012,2013", "assets=SP500", "rate=0")
    assert "2 done" in done.out
    assert sorted(path.stem for path in tmp_path.rglob("market/*.yaml")) == [
        "indices-2012",
        "indices-2013",
    ]


def test_optuna_tunes_by_a_figure_that_is_not_the_tests(train, tmp_path):
    done = train(
        "sweeps=tune",
        "market=gbm",
        "trainer=fitted",
        "trainer.static.epochs=2",
        "hydra.sweeper.n_trials=3",
    )
    assert "3 done" in done.out, done.err
    (best,) = tmp_path.rglob("optimization_results.yaml")
    value = float(best.read_text().partition("best_value:")[2])
    tested = [json.loads(x.read_text())["terminal"]["risk"] for x in tmp_path.rglob("result.json")]
    assert value not in tested and value == pytest.approx(min(tested), rel=0.3)


def test_a_partly_validated_folder_does_not_mislead(command, train):
    train("market=heston_nandi", "trainer=fitted", "trainer.dynamic.states=512")
    static = train("market=heston_nandi", "objective=static").path
    coarse = ("nested.spot_knots=15", "nested.variance_knots=4", "nested.bound_paths=8")
    assert command("validate", f"run={static}", "tracking.enabled=false", *coarse).code == 0
    page = command("report").path.read_text()
    assert "by the hedge reviewed daily (log score). That is its own critic" in page
    assert "hedging.validate run=all" in page and "smoke static" not in page
