"""Takes one run from its config to a finished folder, from wherever it last stopped."""

import traceback
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from hedging.core.console import say
from hedging.core.errors import require_between, require_choice
from hedging.core.storage import (
    Damaged,
    exclusive,
    read_json,
    read_tensors,
    remove_partials,
    replaced_name,
    write_json,
    write_text,
)
from hedging.reporting.run_figures import illustrate
from hedging.runs.config import ALGORITHM, Spec
from hedging.runs.corrections import corrections
from hedging.runs.fingerprint import as_release_2
from hedging.runs.folder import RunFolder
from hedging.runs.provenance import provenance
from hedging.runs.schema import dump
from hedging.runs.workspace import Workspace
from hedging.tracking.tracker import Tracker
from hedging.workflows.epochs import EpochLoop
from hedging.workflows.pricers import cached_pricer
from hedging.workflows.results import METRICS, store_result


@dataclass(frozen=True)
class Options:
    """The keys of `train` that change no result."""

    name: str | None
    overwrite: bool
    compile: bool
    checkpoint_seconds: float
    metric: str | None = None

    def __post_init__(self) -> None:
        require_between("checkpoint_seconds", self.checkpoint_seconds, 0, 86_400)
        require_choice("metric", self.metric or "risk", METRICS)


class Trained(NamedTuple):
    folder: RunFolder
    fresh: bool  # whether it took any training
    link: str | None  # to the comparison in MLflow


def folder_of(spec: Spec, workspace: Workspace) -> RunFolder:
    return RunFolder(workspace.root / "runs" / spec.folder_name)


def _as_stored(spec: Spec, workspace: Workspace) -> tuple[Spec, RunFolder]:
    """The run's own folder, unless only an earlier release has made one from the same keys."""
    own = folder_of(spec, workspace)
    if not own.config.exists():
        with as_release_2(), suppress(Damaged):
            earlier = replace(
                spec,
                trainer=spec.trainer.as_first_released(),
                pricer=spec.pricer.as_first_released(),
            )
            if "review_every" not in read_json(folder_of(earlier, workspace).config)["spec"]:
                return earlier, folder_of(earlier, workspace)
    return spec, own


def train(spec: Spec, workspace: Workspace, options: Options, device: torch.device) -> Trained:
    """Make sure that the run's folder is finished."""
    spec, folder = _as_stored(spec, workspace)
    tracker = Tracker(workspace, folder)
    with exclusive(folder.lock, f"waiting for the process that is training {spec.label}"):
        remove_partials(folder.path)
        if folder.finished and options.overwrite:
            _retire(folder)
        fresh = not _is_whole(folder)
        spec.market.save(folder.path)
        _write_config(folder, spec, options)
        try:
            if fresh:
                _train(spec, folder, workspace, options, device, tracker)
        except KeyboardInterrupt:
            tracker.stop("KILLED", "interrupted")
            raise
        except Exception as error:
            tracker.stop("FAILED", f"{type(error).__name__}: {error}")
            write_text(folder.error, traceback.format_exc())
            raise
        folder.checkpoint.unlink(missing_ok=True)
        illustrate(folder)
        tracker.publish()
    return Trained(folder, fresh, tracker.link)


def _train(
    spec: Spec,
    folder: RunFolder,
    workspace: Workspace,
    options: Options,
    device: torch.device,
    tracker: Tracker,
) -> None:
    folder.error.unlink(missing_ok=True)
    tracker.start()
    pricer = cached_pricer(spec, workspace.root, device, options.checkpoint_seconds)
    loop = EpochLoop(spec, spec.task(pricer, device, options.compile), folder.checkpoint)
    loop.run(tracker.curves, options.checkpoint_seconds)
    store_result(loop, folder)


def _is_whole(folder: RunFolder) -> bool:
    if not folder.finished:
        return False
    try:
        for path in (folder.config, folder.result, folder.history):
            read_json(path)
        for path in (folder.weights, folder.losses):
            read_tensors(path)
    except Damaged as error:
        raise Damaged(f"{error}. Add overwrite=true to train this run again") from error
    return True


def _retire(folder: RunFolder) -> None:
    """Keep the run being overwritten, so that a failed replacement loses nothing."""
    attic = folder.path / replaced_name()
    attic.mkdir()
    for path in [folder.result, *folder.path.iterdir()]:
        if path.is_file() and path != folder.lock:
            path.rename(attic / path.name)
    say(f"the finished run was moved to {attic}")


def _write_config(folder: RunFolder, spec: Spec, options: Options) -> None:
    try:
        old = read_json(folder.config)
    except Damaged:
        old = {}
    new = {
        "name": options.name or old.get("name", spec.label),
        "identity": spec.identity,
        "attempt": old.get("attempt", uuid.uuid4().hex),  # ties the folder to its MLflow entry
        "algorithm": ALGORITHM + spec.trainer.revision,
        **({"corrections": found} if (found := corrections(spec.problem())) else {}),
        "provenance": old.get("provenance") or provenance(),
        "spec": old.get("spec") or dump(spec),
    }
    if new != old:
        write_json(folder.config, new)
