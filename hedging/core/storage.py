"""Files that are whole or absent, and that run no code when read."""

import glob
import io
import json
import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hedging.core.console import say, warn
from hedging.core.errors import InputError

FORMAT = 1


class Damaged(InputError):
    """A stored file cannot be read whole."""


def replaced_name() -> str:
    """A fresh name under which to keep what is about to be replaced."""
    return f"replaced-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"


def write_bytes(path: Path, content: bytes) -> None:
    """Replace `path` in one step, once all of the content is on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Path, prefix: str = "") -> None:
    """Clear what a killed process left half written. The caller holds those files' lock."""
    for leftover in folder.glob(f".{glob.escape(prefix)}*.partial"):
        leftover.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, data: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **data}, indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")


def write_tensors(path: Path, data: dict[str, Any]) -> None:
    import torch

    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **data}, buffer)
    write_bytes(path, buffer.getvalue())


def check_format(path: Path | str, data: Any) -> dict[str, Any]:
    if not isinstance(data, dict) or not isinstance(data.get("format"), int):
        raise Damaged(f"{path} is damaged: it states no format")
    if data["format"] > FORMAT:
        raise InputError(
            f"{path} has format {data['format']}, and this version of hedging reads formats up to "
            f"{FORMAT}; upgrade hedging to open it"
        )
    return {key: value for key, value in data.items() if key != "format"}


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except (ValueError, FileNotFoundError) as error:
        raise Damaged(f"{path} is missing or damaged: {error}") from error
    return check_format(path, data)


def read_tensors(path: Path) -> dict[str, Any]:
    """The tensors come back on the CPU."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load does not look at the checksums
                raise ValueError("a checksum fails")
        data = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        cause = type(error).__name__
        raise Damaged(f"{path} is missing, damaged or holds more than tensors ({cause})") from error
    return check_format(path, data)


def read_if_whole(path: Path, otherwise: str) -> dict[str, Any] | None:
    """The tensors of a file that can be made again. `otherwise` ends the warning on damage."""
    if not path.exists():
        return None
    try:
        return read_tensors(path)
    except Damaged as error:
        warn(f"{error}; {otherwise}")
        return None


@contextmanager
def exclusive(path: Path, waiting: str | None = None) -> Iterator[None]:
    """Hold a lock that the system frees if its holder dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        if waiting:
            say(waiting)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def is_held(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
