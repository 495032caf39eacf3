"""Opens the MLflow store, and keeps it in a true state."""

import contextlib
import json
import logging
import os
import secrets
import shlex
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hedging.core.console import warn
from hedging.core.errors import InputError
from hedging.core.signals import uninterrupted
from hedging.core.storage import exclusive, is_held, read_json, write_bytes
from hedging.runs.folder import RunFolder
from hedging.runs.workspace import Workspace

ARTIFACTS = "mlartifacts"
DATABASES = ("sqlite", "postgresql", "mysql", "mssql")  # any other scheme is a server or a plugin
VIEW = "comparison"
COLUMNS = [
    *(
        f"params.`{name}`"
        for name in ("scoring", "alpha", "objective", "review_every", "risk", "trainer")
    ),
    *(f"metrics.`{name}`" for name in ("cvar", "dynamic_risk", "nested", "lower_bound", "exact")),
]
EXPERIMENT_TAGS = {
    f"mlflow.sharedViewState.{VIEW}": json.dumps({"selectedColumns": COLUMNS}),
    "mlflow.experimentKind": "custom_model_development",
}
IMPATIENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "5",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
LOGGERS = ("mlflow", "alembic")


def _sqlite_uri(path: Path) -> str:
    """SQLAlchemy decodes a path's percent signs from version 2.1 on, and not before."""
    from sqlalchemy import make_url

    plain = f"sqlite:///{path.as_posix()}"
    if make_url(plain).database == path.as_posix():
        return plain
    if (
        make_url(encoded := plain.replace("%", "%25").replace("?", "%3F")).database
        == path.as_posix()
    ):
        return encoded
    return f"sqlite:///{path.as_uri()}?uri=true"


def _own_uri(path: Path) -> str:
    """MLflow keeps an engine for each URI, which a store that was deleted and made again cannot
    use.

    So the URI carries the file's own random number, in the decimals of a time-out.
    """
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as database:
        ((mark,),) = database.execute("PRAGMA application_id")
    uri = _sqlite_uri(path)
    return f"{uri}{'&' if '?' in uri else '?'}timeout=20.{abs(mark)}"


def _embedded(workspace: Workspace) -> Path:
    return workspace.root / "mlflow.db"


def _uri(workspace: Workspace) -> str:
    return workspace.tracking.uri or f"sqlite:///{_embedded(workspace).as_posix()}"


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
            database.execute(f"PRAGMA application_id = {secrets.randbits(30)}")
            database.execute("VACUUM INTO ?", [str(whole := draft.with_suffix(".whole"))])
        write_bytes(path, whole.read_bytes())


def _follow_move(workspace: Workspace) -> None:
    """MLflow stores where its artifacts are as a full path, which goes stale with the folder."""
    here = (workspace.root / ARTIFACTS).as_uri()
    with (
        contextlib.closing(sqlite3.connect(_embedded(workspace), timeout=30)) as database,
        database,
    ):
        places = database.execute("SELECT DISTINCT artifact_location FROM experiments").fetchall()
        for (old,) in places:
            if old and old != here and old.startswith("file:") and old.endswith(f"/{ARTIFACTS}"):
                for table, column in (
                    ("experiments", "artifact_location"),
                    ("runs", "artifact_uri"),
                ):
                    database.execute(
                        f"UPDATE {table} SET {column} = "
                        f":here || substr({column}, length(:old) + 1) "
                        f"WHERE substr({column}, 1, length(:old)) = :old",
                        {"here": here, "old": old},
                    )


def _require_answer(uri: str) -> None:
    """One try at a database: MLflow's own ten take about 100 s."""
    import sqlalchemy

    if uri.startswith(DATABASES):
        sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect().close()


@contextlib.contextmanager
def opened(workspace: Workspace) -> Iterator[Any]:
    """A client. Within the block, no other process of this output folder opens the store."""
    from mlflow import MlflowClient

    _require_answer(uri := workspace.tracking.uri or "")
    with exclusive(workspace.root / ".mlflow.lock"), guarded(workspace):
        if not uri:
            if not _embedded(workspace).exists():
                _create(_embedded(workspace))
            _follow_move(workspace)
        yield MlflowClient(uri or _own_uri(_embedded(workspace)))


@contextlib.contextmanager
def guarded(workspace: Workspace) -> Iterator[None]:
    """Around each use: MLflow is quiet and gives up soon, and afterwards is as the caller had it.

    Only SQLite is left locked by a stop within a transaction. A server must not hold one up.
    """
    added = {name: value for name, value in IMPATIENT.items() if name not in os.environ}
    levels = {logger: logger.level for logger in map(logging.getLogger, LOGGERS)}
    os.environ.update(added)
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        with uninterrupted() if _uri(workspace).startswith("sqlite") else contextlib.nullcontext():
            yield
    finally:
        for name in added:
            os.environ.pop(name, None)
        for logger, level in levels.items():
            logger.setLevel(level)


def cure(workspace: Workspace, error: Exception) -> str:
    if "mlflow db upgrade" not in str(error):
        return "if it is missing at the end, repeat the command to log it"
    uri = "YOUR_URI" if "@" in _uri(workspace) else shlex.quote(_uri(workspace))
    return (
        f"the store is of another MLflow version: back it up, run `mlflow db upgrade {uri}`, and "
        "repeat the command"
    )


def every(search: Callable[..., Any], *arguments: Any) -> list[Any]:
    """All pages of a search."""
    found = page = search(*arguments)
    while page.token:
        page = search(*arguments, page_token=page.token)
        found = [*found, *page]
    return list(found)


def comparison_link(workspace: Workspace, experiment: str, port: int = 5000) -> str:
    uri = workspace.tracking.uri or ""
    scheme, _, place = uri.rstrip("/").partition("://")
    server = (
        f"{scheme}://{place.rpartition('@')[2]}"
        if uri.startswith("http")
        else f"http://127.0.0.1:{port}"
    )
    return f"{server}/#/experiments/{experiment}/runs?viewStateShareKey={VIEW}"


def experiment(client: Any, workspace: Workspace) -> str:
    """Its id. A name deleted in the UI stays blocked, so its runs go to the next free one."""
    wanted, number = workspace.tracking.experiment, 1
    name = wanted
    while (found := client.get_experiment_by_name(name)) and found.lifecycle_stage != "active":
        number += 1
        name = f"{wanted} ({number})"
    if name != wanted:
        warn(f"the MLflow experiment {wanted!r} was deleted, so runs go to {name!r}")
    if found is None:
        served = "://" in (uri := _uri(workspace)) and not uri.startswith((*DATABASES, "file:"))
        location = None if served else (workspace.root / ARTIFACTS).as_uri()
        found = client.get_experiment(client.create_experiment(name, artifact_location=location))
    for tag in EXPERIMENT_TAGS.keys() - found.tags.keys():
        client.set_experiment_tag(found.experiment_id, tag, EXPERIMENT_TAGS[tag])
    return str(found.experiment_id)


def close_orphans(client: Any, experiment: str, spared: RunFolder | None = None) -> None:
    """A process that was killed outright could not say so, but its lock is free."""
    for run in every(client.search_runs, [experiment], "attributes.status = 'RUNNING'"):
        folder = RunFolder(Path(run.data.tags.get("folder", "")))
        try:  # on any node that shares the folder, and not another of the same name
            here = read_json(folder.config).get("attempt") == run.data.tags.get("attempt")
        except (InputError, OSError):
            continue
        if here and folder != spared and not is_held(folder.lock):
            client.set_terminated(run.info.run_id, "FINISHED" if folder.finished else "KILLED")


def tidy(workspace: Workspace) -> None:
    if workspace.tracking.enabled:
        with opened(workspace) as client:
            close_orphans(client, experiment(client, workspace))
