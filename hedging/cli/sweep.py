"""What became of each cell of a sweep. Cells may run anywhere, so they report through files."""

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from hedging.core.storage import exclusive, read_json, write_json, write_text

WORKSPACE_KEYS = ("output_dir", "run", "device", "threads", "tracking")


@dataclass(frozen=True)
class Cell:
    folder: Path
    overrides: str

    @staticmethod
    def current(sweep_dir: Path) -> "Cell":
        """Its folder is ours, wherever the user sends Hydra's own files."""
        settings = HydraConfig.get()
        overrides = (o for o in settings.overrides.task if not o.startswith("output_dir="))
        return Cell(sweep_dir / str(settings.job.num), " ".join(overrides))

    @property
    def outcome(self) -> dict[str, Any]:
        """So far: empty before its first start."""
        path = self.folder / "outcome.json"
        return read_json(path) if path.exists() else {}

    def yields_to_a_twin(self, identity: str) -> bool:
        """Of the cells that would do the same work, the first does it and the rest end at once."""
        claim = self.folder.parent / f"claim-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        with exclusive(self.folder.parent / "claims.lock"):
            if not claim.exists():
                write_text(claim, self.folder.name)
            first = claim.read_text()
        if first != self.folder.name:
            self.record("twin", "", twin=first)
        return first != self.folder.name

    def begin(self, config: DictConfig) -> None:
        """Leave the outcome that holds if this process gets no chance to write another."""
        # Unresolved, so that a password in the environment stays there.
        place = OmegaConf.masked_copy(config, [key for key in WORKSPACE_KEYS if key in config])
        abandoned = OmegaConf.to_container(place, resolve=False)
        self.record("failed", "its process died or was stopped", abandoned=abandoned)

    def record(self, status: str, text: str, **more: Any) -> None:
        outcome = {"cell": self.overrides, "status": status, "text": text, **more}
        write_json(self.folder / "outcome.json", outcome)

    def fail(self, message: str, trace: str) -> None:
        with contextlib.suppress(OSError):  # the cause may be a full disk
            write_text(self.folder / "error.txt", trace)
            self.record("failed", f"{message} (see {self.folder / 'error.txt'})")


def _tidy_after(config: dict[str, Any]) -> None:
    """Mark the MLflow runs of killed workers."""
    from hedging.runs.workspace import split_workspace
    from hedging.tracking import store  # these import torch, which a sweep's own process can spare

    with contextlib.suppress(Exception):  # the next command will close them
        resolved: Any = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
        store.tidy(split_workspace(resolved)[0])


def _outcomes(sweep_dir: Path, submitted: int) -> list[dict[str, Any]]:
    unstarted = {"status": "failed", "text": "it was cancelled before it started"}
    found = {number: {**unstarted, "cell": f"cell {number}"} for number in range(submitted)}
    found |= {int(path.parent.name): read_json(path) for path in sweep_dir.glob("*/outcome.json")}
    for outcome in found.values():
        if outcome["status"] == "twin":
            first = found.get(int(outcome["twin"]), unstarted)
            outcome["status"] = "failed" if first["status"] == "failed" else "reused"
            outcome["text"] = first["text"]
    return [found[number] for number in sorted(found)]


def interrupted(sweep_dir: Path) -> list[int]:
    """The cells that began, and had no chance to say how they ended."""
    paths = sweep_dir.glob("*/outcome.json")
    return sorted(int(path.parent.name) for path in paths if "abandoned" in read_json(path))


def conclude(sweep_dir: Path, submitted: int = 0) -> bool:
    """List a sweep's cells, of which `submitted` went to a queue. Returns whether none failed."""
    outcomes, counts = _outcomes(sweep_dir, submitted), {}
    if abandoned := next((o["abandoned"] for o in outcomes if "abandoned" in o), None):
        _tidy_after(abandoned)
    for status in ("done", "reused", "failed"):
        chosen = [outcome for outcome in outcomes if outcome["status"] == status]
        counts[status] = len(chosen)
        for outcome in chosen:
            print(f"{status:<7}{outcome['cell']}\n       {outcome['text']}")
    for link in {outcome.get("link") for outcome in outcomes} - {None}:
        print(f"To compare the runs, start `make ui` and open {link}")
    print(", ".join(f"{count} {status}" for status, count in counts.items()))
    return not counts["failed"]
