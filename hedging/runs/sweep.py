"""What became of each cell of a sweep. Cells may run anywhere, so they report through files."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig

from hedging.runs.storage import read_json, write_json, write_text


@dataclass(frozen=True)
class Cell:
    folder: Path
    overrides: str

    @staticmethod
    def current() -> "Cell":
        settings = HydraConfig.get()
        overrides = (o for o in settings.overrides.task if not o.startswith("output_dir="))
        return Cell(Path(settings.runtime.output_dir), " ".join(overrides))

    def record(self, status: str, text: str) -> None:
        outcome = {"cell": self.overrides, "status": status, "text": text}
        write_json(self.folder / "outcome.json", outcome)

    def fail(self, message: str, trace: str) -> None:
        with contextlib.suppress(OSError):  # the cause may be a full disk
            write_text(self.folder / "error.txt", trace)
            self.record("failed", f"{message} (see {self.folder / 'error.txt'})")


def summarize(sweep_dir: Path) -> bool:
    """List a sweep's cells. Returns whether none failed."""
    paths = sorted(sweep_dir.glob("*/outcome.json"), key=lambda path: int(path.parent.name))
    outcomes, counts = [read_json(path) for path in paths], {}
    for status in ("done", "reused", "failed"):
        chosen = [outcome for outcome in outcomes if outcome["status"] == status]
        counts[status] = len(chosen)
        for outcome in chosen:
            print(f"{status:<7}{outcome['cell']}\n       {outcome['text']}")
    print(", ".join(f"{count} {status}" for status, count in counts.items()))
    return not counts["failed"]
