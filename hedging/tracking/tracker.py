"""Mirrors a run folder into MLflow.

The folder is the record and MLflow a view of it. Every update may be repeated, and one that fails
costs a warning: the next command on the run catches up.
"""

import socket
from collections.abc import Callable, Iterable, Mapping
from time import monotonic, time
from typing import Any

from hedging.core.console import warn
from hedging.core.storage import read_json
from hedging.runs.folder import RunFolder
from hedging.runs.schema import flatten
from hedging.runs.workspace import Workspace
from hedging.tracking import store
from hedging.tracking.metrics import result_metrics, validation_metrics

History = list[dict[str, float]]  # one row an epoch
BATCH = 500
REST_SECONDS = 60


class Tracker:
    def __init__(self, workspace: Workspace, folder: RunFolder) -> None:
        self.workspace, self.folder = workspace, folder
        self.resting_until = 0.0
        self.experiment: str | None = None
        self.client: Any = None
        self.run_id = ""
        self.logged: dict[str, int] = {}  # the last step of each curve

    def _attempt(self, action: Callable[[], None], last: bool = False) -> None:
        """After a failure it rests, but it always tries the `last` word on a run."""
        if not self.workspace.tracking.enabled or (monotonic() < self.resting_until and not last):
            return
        try:
            if self.client is None:
                self._open()
            with store.guarded(self.workspace):
                action()
        except Exception as error:
            if not self.resting_until:
                cause = str(error).strip().partition("\n")[0][:200]
                warn(
                    f"{store.describe(self.workspace)} is not recording this run ({cause}). "
                    f"The run is safe in its folder; {store.cure(self.workspace, error)}"
                )
            self.client, self.logged, self.resting_until = None, {}, monotonic() + REST_SECONDS

    @property
    def link(self) -> str | None:
        """To the comparison of runs in the UI, once the store has answered."""
        return self.experiment and store.comparison_link(self.workspace, self.experiment)

    def _open(self) -> None:
        with store.opened(self.workspace) as self.client:
            self.experiment = experiment = store.experiment(self.client, self.workspace)
            store.close_orphans(self.client, experiment, spared=self.folder)
            self._find_run(experiment)

    def _find_run(self, experiment: str) -> None:
        from mlflow.entities import Param, RunTag

        config = read_json(self.folder.config)
        place = {"folder": str(self.folder.path), "host": socket.gethostname()}
        everywhere = [found.experiment_id for found in store.every(self.client.search_experiments)]
        groups = (everywhere[start : start + BATCH] for start in range(0, len(everywhere), BATCH))
        wanted = f"tags.attempt = '{config['attempt']}'"
        found = [run for group in groups for run in self.client.search_runs(group, wanted)]
        if found:
            run = found[0]
        else:
            for old in self.client.search_runs(
                [experiment], f"tags.identity = '{config['identity']}' and tags.attempt != ''"
            ):
                if old.data.tags.get("folder") == place["folder"]:  # it was overwritten
                    self.client.delete_run(old.info.run_id)
            tags = {key: config[key] for key in ("identity", "attempt")} | place
            run = self.client.create_run(experiment, tags=tags, run_name=config["name"])
        self.run_id, spec = run.info.run_id, config["spec"]
        columns = {
            "scoring": (spec["scoring"] or {"kind": "none"})["kind"],
            "market": spec["market"]["name"],
            "contract": spec["contract"]["kind"],
            "risk": spec.get("risk", {"kind": "cvar"})["kind"],
            "trainer": spec["trainer"]["name"],
        }
        params = [Param(key, str(value)[:6000]) for key, value in (flatten(spec) | columns).items()]
        tags = {**config["provenance"], **place, "mlflow.runName": config["name"]}
        if commit := config["provenance"].get("commit"):
            tags["mlflow.source.git.commit"] = commit
        self.client.log_batch(
            self.run_id, params=params, tags=[RunTag(key, str(tag)) for key, tag in tags.items()]
        )

    def _log(self, points: Iterable[tuple[str, float, int]]) -> None:
        from mlflow.entities import Metric

        metrics = [Metric(key, value, int(1000 * time()), step) for key, value, step in points]
        for start in range(0, len(metrics), BATCH):
            self.client.log_batch(self.run_id, metrics=metrics[start : start + BATCH])

    def _log_curves(self, history: History) -> None:
        points = [
            (k, v, int(row["epoch"])) for row in history for k, v in row.items() if k != "epoch"
        ]
        for key in {key for key, _, _ in points} - self.logged.keys():
            steps = (point.step for point in self.client.get_metric_history(self.run_id, key))
            self.logged[key] = max(steps, default=-1)
        fresh = [point for point in points if point[2] > self.logged[point[0]]]
        self._log(fresh)
        self.logged.update({key: step for key, _, step in fresh})

    def _log_finals(self, metrics: Mapping[str, float]) -> None:
        known = self.client.get_run(self.run_id).data.metrics
        self._log((key, value, 0) for key, value in metrics.items() if known.get(key) != value)

    def start(self) -> None:
        def mark() -> None:
            self.client.update_run(self.run_id, status="RUNNING")
            if "error" in self.client.get_run(self.run_id).data.tags:
                self.client.delete_tag(self.run_id, "error")

        self._attempt(mark)

    def curves(self, history: History) -> None:
        self._attempt(lambda: self._log_curves(history))

    def stop(self, status: str, error: str) -> None:
        def mark() -> None:
            self.client.set_tag(self.run_id, "error", error[:4000])
            self.client.set_terminated(self.run_id, status)

        self._attempt(mark, last=True)

    def publish(self) -> None:
        """Bring the entry of a finished run up to date with its folder."""

        def copy() -> None:
            folder = self.folder
            self._log_curves(read_json(folder.history)["epochs"])
            metrics = result_metrics(read_json(folder.result))
            for path in sorted(folder.path.glob("validation*.json")):
                validation = read_json(path)
                if path == folder.validation():
                    metrics |= validation_metrics(validation)
                    self.client.set_tag(self.run_id, "verdict", " ".join(validation["verdicts"]))
                else:
                    metrics |= validation_metrics(validation, path.stem.partition("-")[2] + "/")
            self._log_finals(metrics)
            for path in [folder.weights, *folder.path.glob("*.json"), *folder.path.glob("*.png")]:
                self.client.log_artifact(self.run_id, str(path))
            if self.client.get_run(self.run_id).info.status != "FINISHED":
                self.client.set_terminated(self.run_id, "FINISHED")

        self._attempt(copy, last=True)
