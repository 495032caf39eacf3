"""Opens the MLflow store, and keeps it in a true state."""

import contextlib
import logging
import os
import socket
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hedging.runs.config import Workspace
from hedging.runs.console import warn
from hedging.runs.folder import RunFolder
from hedging.runs.signals import uninterrupted
from hedging.runs.storage import exclusive, is_held, write_bytes

IMPATIENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "5",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + path.as_posix().replace("%", "%25").replace("?", "%3F")


def _embedded(workspace: Workspace) -> Path:
    return workspace.root / "mlflow.db"


def _uri(workspace: Workspace) -> str:
    return workspace.tracking.uri or _sqlite_uri(_embedded(workspace))


def describe(workspace: Workspace) -> str:
    """The store's name for a message, without any password."""
    return f"MLflow at {_uri(workspace).rpartition('@')[2]}"


def _create(path: Path) -> None:
    """Builds the schema elsewhere: MLflow can never open a store that it left half built."""
    from mlflow import MlflowClient

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        draft = Path(folder, path.name)
        MlflowClient(_sqlite_uri(draft))
        with contextlib.closing(sqlite3.connect(draft)) as database:
            write_bytes(path, database.serialize())


@contextlib.contextmanager
def opened(workspace: Workspace) -> Iterator[Any]:
    """A client. Within the block, no other process of this output folder opens the store."""
    for name, value in IMPATIENT.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    logging.getLogger("alembic").setLevel(logging.ERROR)
    with exclusive(workspace.root / ".mlflow.lock"), uninterrupted():
        if not workspace.tracking.uri and not _embedded(workspace).exists():
            _create(_embedded(workspace))
        yield MlflowClient(_uri(workspace))


def experiment(client: Any, workspace: Workspace) -> str:
    """Its id. A name deleted in the UI stays blocked, so its runs go to the next free one."""
    wanted, number = workspace.tracking.experiment, 1
    name = wanted
    while (found := client.get_experiment_by_name(name)) and found.lifecycle_stage != "active":
        number += 1
        name = f"{wanted} ({number})"
    if name != wanted:
        warn(f"the MLflow experiment {wanted!r} was deleted, so runs go to {name!r}")
    if found is not None:
        return str(found.experiment_id)
    served = (workspace.tracking.uri or "").startswith(("http", "databricks"))
    location = None if served else (workspace.root / "mlartifacts").as_uri()
    return str(client.create_experiment(name, artifact_location=location))


def close_orphans(client: Any, experiment: str, spared: RunFolder | None = None) -> None:
    """A process that was killed outright could not say so, but its lock is free."""
    for run in client.search_runs([experiment], "attributes.status = 'RUNNING'"):
        folder = RunFolder(Path(run.data.tags.get("folder", "")))
        here = run.data.tags.get("host") == socket.gethostname() and folder.config.is_file()
        if here and folder != spared and not is_held(folder.lock):
            client.set_terminated(run.info.run_id, "KILLED")


def tidy(workspace: Workspace) -> None:
    if workspace.tracking.enabled:
        with opened(workspace) as client:
            close_orphans(client, experiment(client, workspace))
