"""The files of a run."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from hedging.core.errors import InputError
from hedging.core.text import slug

OWN_POLICY = "run"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @staticmethod
    def at(path: str | os.PathLike[str]) -> "RunFolder":
        return RunFolder(Path(path).expanduser().resolve())

    @property
    def config(self) -> Path:
        return self.path / "config.json"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.pt"

    @property
    def weights(self) -> Path:
        return self.path / "weights.pt"

    @property
    def history(self) -> Path:
        return self.path / "history.json"

    @property
    def losses(self) -> Path:
        return self.path / "losses.pt"

    @property
    def diagnostics(self) -> Path:
        return self.path / "diagnostics.pt"

    @property
    def result(self) -> Path:
        """Written last: a run has finished if and only if it exists."""
        return self.path / "result.json"

    @property
    def error(self) -> Path:
        return self.path / "error.txt"

    @property
    def lock(self) -> Path:
        return self.path / ".lock"

    def validation(self, policy: str = OWN_POLICY, *variant: str) -> Path:
        words = ["validation", *[_file_name(policy)] * (policy != OWN_POLICY), *variant]
        return self.path / f"{'-'.join(words)}.json"

    def judgement(self, rule: str) -> Path:
        return self.path / f"rule-{_file_name(rule)}.pt"

    @property
    def judgements(self) -> list[Path]:
        return sorted(self.path.glob("rule-*.pt"))

    @property
    def output_dir(self) -> Path | None:
        """The one that holds the run, unless the run was moved."""
        return self.path.parent.parent if self.path.parent.name == "runs" else None

    @property
    def finished(self) -> bool:
        return self.result.is_file()

    def require_finished(self) -> None:
        if not self.config.is_file():
            raise InputError(f"{self.path} is not a run folder: it has no {self.config.name}")
        if not self.finished:
            raise InputError(f"the run in {self.path} has not finished; repeat its train command")


def _file_name(policy: str) -> str:
    """A rule's name holds its fields, which may be any text."""
    if re.fullmatch(r"[a-z_]{1,40}", policy):
        return policy
    return f"{slug(policy)[:40]}-{hashlib.sha256(policy.encode()).hexdigest()[:6]}"


def run_folders(output_dir: Path) -> list[RunFolder]:
    return [RunFolder(path.parent) for path in sorted((output_dir / "runs").glob("*/config.json"))]
