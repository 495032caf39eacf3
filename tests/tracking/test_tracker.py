"""Each test causes the fault that it is about, in a real store."""

import json
import re
import signal

from mlflow import MlflowClient

from tests.builders import entries


def test_one_failed_call_does_not_end_tracking(train, tmp_path, monkeypatch):
    original = MlflowClient.get_metric_history

    def failing_once(*arguments):
        monkeypatch.setattr(MlflowClient, "get_metric_history", original)
        raise ConnectionError("a hiccup")

    monkeypatch.setattr(MlflowClient, "get_metric_history", failing_once)
    done = train("tracking.enabled=true", "checkpoint_seconds=0")
    (entry,) = entries(tmp_path / "outputs")[1]
    assert "a hiccup" in done.err
    assert entry.info.status == "FINISHED" and "cvar" in entry.data.metrics


def test_a_run_is_found_beyond_the_first_page_of_experiments(train, tmp_path, monkeypatch):
    train("tracking.enabled=true")
    client, (before,) = entries(tmp_path / "outputs")
    for number in range(3):
        client.create_experiment(f"newer {number}")
    search = MlflowClient.search_experiments
    with monkeypatch.context() as patch:
        patch.setattr(
            MlflowClient, "search_experiments", lambda *a, **k: search(*a, max_results=2, **k)
        )
        train("tracking.enabled=true")
    assert [entry.info.run_id for entry in entries(tmp_path / "outputs")[1]] == [before.info.run_id]


def test_an_unreachable_database_is_tried_once_and_can_be_interrupted(train, tmp_path, monkeypatch):
    import sqlalchemy

    handlers, create = [], sqlalchemy.create_engine

    def watched(*arguments, **keys):
        handlers.append(signal.getsignal(signal.SIGINT))
        return create(*arguments, **keys)

    monkeypatch.setattr(sqlalchemy, "create_engine", watched)
    outside = signal.getsignal(signal.SIGINT)
    done = train("tracking.enabled=true", f"tracking.uri=sqlite:///{tmp_path}/no/such/folder.db")
    assert done.code == 0 and "is not recording" in done.err
    assert handlers == [outside] * 2  # at the run's start, and at its end


def test_a_sweep_links_to_a_view_whose_columns_its_runs_have(train, tmp_path):
    done = train("-m", "tracking.enabled=true")
    client, (entry,) = entries(tmp_path / "outputs")
    experiment, key = re.search(
        r"experiments/(\d+)/runs\?viewStateShareKey=(\w+)", done.out
    ).groups()
    view = json.loads(client.get_experiment(experiment).tags[f"mlflow.sharedViewState.{key}"])
    logged = {f"params.`{x}`" for x in entry.data.params}
    logged |= {f"metrics.`{x}`" for x in (*entry.data.metrics, "nested", "lower_bound", "exact")}
    assert {"params.`scoring`", "metrics.`cvar`"} < set(view["selectedColumns"]) <= logged
