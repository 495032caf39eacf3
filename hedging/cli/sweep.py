"""What became of each cell of a sweep. Cells may run anywhere, so they report through files."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from hedging.runs.storage import read_json, write_json, write_text

WORKSPACE_KEYS = ("output_dir", "run", "device", "threads", "tracking")


@dataclass(frozen=True)
class Cell:
    folder: Path
    overrides: str

    @staticmethod
    def current() -> "Cell":
        settings = HydraConfig.get()
        overrides = (o for o in settings.overrides.task if not o.startswith("output_dir="))
        return Cell(Path(settings.runtime.output_dir), " ".join(overrides))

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


def conclude(sweep_dir: Path) -> bool:
    """List a sweep's cells. Returns whether none failed."""
    paths = sorted(sweep_dir.glob("*/outcome.json"), key=lambda path: int(path.parent.name))
    outcomes, counts = [read_json(path) for path in paths], {}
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
