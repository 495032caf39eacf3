"""Unpacks compressed files and archives, within the size limit."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from hedging.core.errors import InputError
from hedging.core.limits import MAX_FILE_BYTES

DEEPEST = 3  # archives within archives
MOST_MEMBERS = 1000
CHUNK = 2**20
NOT_DATA = (".md", ".pdf", ".html", ".png", ".jpg", ".checksum")


def _zstandard(source: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(source, "r"), "zstd")


STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
}


class Budget:
    """What one file may still unpack to. Stated sizes can lie, so bytes count as they come."""

    def __init__(self, source: str) -> None:
        self.source, self.left = source, MAX_FILE_BYTES

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            limit = MAX_FILE_BYTES >> 20
            raise InputError(f"{self.source}: it holds too much: the limit is {limit} MB, unpacked")

    def read(self, stream: IO[bytes]) -> bytes:
        chunks = []
        while chunk := stream.read(CHUNK):
            self.spend(len(chunk))
            chunks.append(chunk)
        return b"".join(chunks)


def _is_data(member: str) -> bool:
    path = PurePosixPath(member.lower())
    hidden = any(part.startswith((".", "__macosx", "~")) for part in path.parts)
    return not (hidden or path.suffix in NOT_DATA or path.stem in ("readme", "license"))


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def _members(name: str, content: bytes, budget: Budget) -> list[tuple[str, bytes]] | None:
    """What one layer holds, or None if this is no archive."""
    source, found = io.BytesIO(content), []
    for magic, opened in STREAMS.items():
        if content.startswith(magic):
            inner = budget.read(opened(source))
            if inner[257:262] == b"ustar":  # its members are counted next
                budget.spend(-len(inner))
            return [(name, inner)]
    if content[257:262] == b"ustar":
        with tarfile.open(fileobj=source, mode="r:") as tar:
            for entry in tar:
                if entry.isfile() and _is_data(entry.name) and (stream := tar.extractfile(entry)):
                    found.append((f"{name}/{entry.name}", budget.read(stream)))
        return found
    if not content.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(source) as archive:
        if _is_workbook(archive):  # zipfile yields no more of a member than its stated size
            budget.spend(sum(member.file_size for member in archive.infolist()))
            return None
        for member in sorted(archive.namelist()):
            if not member.endswith("/") and _is_data(member):
                with archive.open(member) as packed:
                    found.append((f"{name}/{member}", budget.read(packed)))
    return found


def unpacked(
    name: str, content: bytes, budget: Budget, depth: int = 0
) -> Iterator[tuple[str, bytes]]:
    """The name and the content of each plain file inside. The format is told from the content."""
    try:
        members = _members(name, content, budget)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own
        kind = "xlsx or zip" if content.startswith(b"PK") else "a compressed file"
        raise InputError(f"{name}: it cannot be read as {kind} ({error})") from error
    if members is None:
        yield name, content
        return
    if not 0 < len(members) <= MOST_MEMBERS or depth > DEEPEST:
        raise InputError(
            f"{name}: it must hold 1 to {MOST_MEMBERS} files, in at most {DEEPEST} layers"
        )
    for member in members:
        yield from unpacked(*member, budget, depth + 1)
