"""Where and how a command works. None of it changes a result."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from hedging.core.errors import require, require_between
from hedging.core.text import listed
from hedging.runs.folder import RunFolder
from hedging.runs.schema import import_classes, parse

T = TypeVar("T")


@dataclass(frozen=True)
class Tracking:
    enabled: bool
    uri: str | None
    experiment: str


@dataclass(frozen=True)
class Workspace:
    output_dir: str
    device: str
    threads: int | None
    tracking: Tracking
    trusted: tuple[Any, ...] = ()  # classes from outside, or their dotted names

    def __post_init__(self) -> None:
        require(not self.root.is_file(), "output_dir", "must be a folder", f"the file {self.root}")
        if self.threads is not None:
            require_between("threads", self.threads, 1, 1024)

    @property
    def root(self) -> Path:
        return Path(self.output_dir).expanduser().resolve()

    @property
    def classes(self) -> list[type]:
        return import_classes(self.trusted)


def split_workspace(config: Mapping[str, Any]) -> tuple[Workspace, dict[str, Any]]:
    """The keys that every command takes, and the rest."""
    rest = dict(config)
    if rest["output_dir"] is None:
        holder = RunFolder.at(rest["run"]).output_dir if rest.get("run") else None
        rest["output_dir"] = str(holder or "outputs")
    rest["trusted"] = (
        listed(trusted) if isinstance(trusted := rest.get("trusted") or (), str) else trusted
    )
    return take(Workspace, rest), rest


def take(record: type[T], config: dict[str, Any]) -> T:
    """Parse a dataclass from the top-level keys that it names, and remove them."""
    names = [field.name for field in fields(record)]  # type: ignore[arg-type]
    return parse(record, {name: config.pop(name) for name in names if name in config}, "")
