"""Reads any spreadsheet-like file as a grid of text, each row with its number in the file."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from hedging.calibration.dates import looks_like_date
from hedging.errors import InputError, require_choice
from hedging.limits import MAX_FILE_BYTES

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DELIMITERS = ",;\t| "
INVISIBLE = re.compile("[\ufeff\u200b-\u200f\x1a]")


@dataclass(frozen=True)
class Hints:
    """What a user can say where a file is ambiguous."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("decimal", self.decimal, ("point", "comma"))


@dataclass(frozen=True)
class Cells:
    source: str
    rows: dict[int, list[str]]  # none of them blank
    delimiter: str | None = None  # None when the file stores numbers as numbers

    def error(self, row: int | None, cause: str) -> InputError:
        return InputError(f"{self.source}{'' if row is None else f', row {row}'}: {cause}")


def _text(value: Any) -> str:
    if isinstance(value, str):
        return INVISIBLE.sub("", value).strip()
    return "" if pd.isna(value) else str(value)


def _numbered(rows: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, list[str]]:
    cleaned = ((number, [_text(value) for value in row]) for number, row in rows)
    return {number: row for number, row in cleaned if any(row)}


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        return content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"encoding must name a text encoding, but is {encoding!r}") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path}: it is not valid {encoding} text ({error})") from error
    # Digits tell a detector nothing, and it needs more letters than a few accents give it.
    unusual = b"\n".join(line for line in content[: 2**20].splitlines() if not line.isascii())
    if re.search(rb"[\x80-\xff]{3}", unusual) and (
        best := charset_normalizer.from_bytes(unusual).best()
    ):
        encoding = best.encoding
    encoding = encoding or "cp1252"
    warnings.warn(
        f"{path} is not UTF-8, and was read as {encoding}; if names look wrong, pass encoding=",
        stacklevel=2,
    )
    return content.decode(encoding, errors="replace")


def _split(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    if delimiter == " ":
        text = re.sub(r"(?m) +(?=\r?$)", "", text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _dated_rows(rows: dict[int, list[str]]) -> int:
    return sum(len(row) > 1 and any(map(looks_like_date, row)) for row in rows.values())


def _read_text(path: Path, content: bytes, hints: Hints) -> Cells:
    text = _decode(path, content, hints.encoding)
    if "\0" in text:
        raise InputError(f"{path}: it is not a CSV, TSV, xlsx or Parquet file")
    head = "\n".join(text[:200_000].splitlines()[:200])
    try:
        # The right delimiter is the one that leaves a date alone in its cell.
        samples = {mark: _numbered(_split(head, mark)) for mark in DELIMITERS}
        counts = {mark: _dated_rows(rows) for mark, rows in samples.items()}
        delimiter = next(m for m in "\t;|, " if counts[m] >= 0.8 * max(counts.values()))
        return Cells(
            str(path), _numbered(_split(text, delimiter if counts[delimiter] else ",")), delimiter
        )
    except csv.Error as error:
        raise InputError(f"{path}: it cannot be read as a table ({error})") from error


def _read_workbook(path: Path, content: bytes, hints: Hints) -> Cells:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
    sheets = pd.read_excel(
        io.BytesIO(content),
        None,
        header=None,
        dtype=object,
        keep_default_na=False,
        engine="openpyxl",
    )
    grids = {
        name: _numbered(enumerate(sheet.itertuples(index=False), 1))
        for name, sheet in sheets.items()
    }
    if hints.sheet is not None:
        require_choice(f"sheet (of {path})", hints.sheet, grids)
        return Cells(str(path), grids[hints.sheet])
    dated = [name for name, grid in grids.items() if _dated_rows(grid) > 2] or list(grids)[:1]
    if len(dated) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(dated)} all hold dates; choose one with sheet="
        )
    return Cells(str(path), grids[dated[0]])


def _read_parquet(path: Path, content: bytes, hints: Hints) -> Cells:
    from pyarrow import parquet

    layout = parquet.ParquetFile(io.BytesIO(content)).metadata
    _check_size(path, 8 * layout.num_rows * layout.num_columns)
    return from_frame(str(path), pd.read_parquet(io.BytesIO(content)))


def from_frame(source: str, frame: pd.DataFrame) -> Cells:
    """The grid that the frame would make as a CSV file."""
    if not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    return Cells(source, _numbered(enumerate([*header, *frame.itertuples(index=False)], 1)))


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: it holds {size >> 20:,} MB, and the limit is {MAX_FILE_BYTES >> 20} MB"
        )


def read_cells(path: Path, hints: Hints) -> Cells:
    """The format is told from the content, whatever the file is called."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: it is an old or encrypted Excel file; save it as xlsx or CSV")
    for magic, kind, read in (
        (b"PK\x03\x04", "xlsx", _read_workbook),
        (b"PAR1", "Parquet", _read_parquet),
    ):
        if content.startswith(magic):
            try:
                return read(path, content, hints)
            except InputError:
                raise
            except Exception as error:  # each library has errors of its own
                raise InputError(f"{path}: it cannot be read as {kind} ({error})") from error
    return _read_text(path, content, hints)
