"""Reads any spreadsheet-like file as a grid of text, each row with its number in the file."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from hedging.core.errors import InputError, require_choice
from hedging.data.archives import Budget, unpacked
from hedging.data.dates import looks_like_date
from hedging.data.json_tables import json_tables

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
DELIMITERS = ",;\t| "
COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst)$", re.IGNORECASE)
INVISIBLE = re.compile("[\ufeff\u200b-\u200f\x1a]")


@dataclass(frozen=True)
class Hints:
    """What a user can say where a file is ambiguous."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    column: str | None = None  # the field that is the price

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("decimal", self.decimal, ("point", "comma"))


@dataclass(frozen=True)
class Cells:
    source: str
    rows: dict[int, list[str]]  # none of them blank
    delimiter: str | None = None  # None when the file stores numbers as numbers
    label: str | None = None  # the asset's name, where the file gives it outside the table
    first_column: int = 0  # in the file
    shared: bool = False  # whether other blocks stand beside it

    @property
    def stem(self) -> str:
        """The name of an asset that has the file to itself."""
        return self.label or _text(Path(COMPRESSED.sub("", self.source)).stem)

    def error(self, row: int | None, cause: str) -> InputError:
        return InputError(f"{self.source}{'' if row is None else f', row {row}'}: {cause}")


def _text(value: Any) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", INVISIBLE.sub("", value).strip())
    return "" if pd.isna(value) is True else str(value)


def _numbered(rows: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, list[str]]:
    cleaned = ((number, [_text(value) for value in row]) for number, row in rows)
    return {number: row for number, row in cleaned if any(row)}


def decode(path: str, content: bytes, encoding: str | None) -> str:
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


def _is_integer(text: str) -> bool:
    return len(text) > 4 and text.removeprefix("-").removesuffix(".0").isdigit()


def _dated_rows(
    rows: dict[int, list[str]], is_date: Callable[[str], bool] = looks_like_date
) -> int:
    return sum(len(row) > 1 and any(map(is_date, row)) for row in rows.values())


def _read_json(path: str, content: bytes, hints: Hints) -> list[Cells]:
    tables = json_tables(decode(path, content, hints.encoding))
    if not tables:
        raise InputError(f"{path}: this JSON holds no table of dates and prices")
    return [replace(from_frame(path, frame), label=name) for name, frame in tables]


def _read_text(path: str, content: bytes, hints: Hints) -> list[Cells]:
    text = decode(path, content, hints.encoding)
    if "\0" in text:
        raise InputError(f"{path}: it is not a CSV, TSV, JSON, Excel or Parquet file")
    if re.match(r'\s*(\{\s*"|\[\s*[{\[])', text):
        return _read_json(path, content, hints)
    head = "\n".join(text[:200_000].splitlines()[:200])
    # The right delimiter is the one that leaves a date alone in its cell.
    samples = {mark: _numbered(_split(head, mark)) for mark in DELIMITERS}
    counts = {mark: _dated_rows(rows) for mark, rows in samples.items()}
    if max(counts.values()) < 3:  # the dates may be plain numbers
        counts = {m: counts[m] + _dated_rows(rows, _is_integer) for m, rows in samples.items()}
    enough = max(0.8 * max(counts.values()), 1)
    delimiter = next((mark for mark in "\t;|, " if counts[mark] >= enough), ",")
    return [Cells(path, _numbered(_split(text, delimiter)), delimiter)]


def _read_workbook(path: str, content: bytes, hints: Hints) -> list[Cells]:
    old = content.startswith(OLD_EXCEL)
    sheets = pd.read_excel(
        io.BytesIO(content),
        None,
        header=None,
        dtype=object,
        keep_default_na=False,
        engine="xlrd" if old else "openpyxl",
        engine_kwargs={"logfile": io.StringIO()} if old else None,
    )
    # pandas gives an empty cell as "", and an error value as NaN.
    sheets = {name: sheet.where(sheet.notna(), "#N/A") for name, sheet in sheets.items()}
    grids = {
        name: _numbered(enumerate(sheet.itertuples(index=False), 1))
        for name, sheet in sheets.items()
    }
    if hints.sheet is not None:
        require_choice(f"sheet (of {path})", hints.sheet, grids)
        return [Cells(path, grids[hints.sheet])]
    dated = [name for name, grid in grids.items() if _dated_rows(grid) > 2] or list(grids)[:1]
    if len(dated) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(dated)} all hold dates; choose one with sheet="
        )
    return [Cells(path, grids[dated[0]])]


def _read_parquet(path: str, content: bytes, hints: Hints) -> list[Cells]:
    from pyarrow import parquet

    layout = parquet.ParquetFile(io.BytesIO(content)).metadata
    stated = sum(layout.row_group(i).total_byte_size for i in range(layout.num_row_groups))
    Budget(path).spend(max(8 * layout.num_rows * layout.num_columns, stated))
    return [from_frame(path, pd.read_parquet(io.BytesIO(content)))]


def from_frame(source: str, frame: pd.DataFrame) -> Cells:
    """The grid that the frame would make as a CSV file."""
    counts_rows = (
        pd.api.types.is_integer_dtype(frame.index) and not (abs(frame.index) > 10**7).any()
    )
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    if not counts_rows:
        frame = frame.reset_index(allow_duplicates=True)
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    rows = [*(header if not (unnamed and counts_rows) else []), *frame.itertuples(index=False)]
    return Cells(source, _numbered(enumerate(rows, 1)))


def _read(path: str, content: bytes, hints: Hints) -> list[Cells]:
    formats = (
        (b"PK\x03\x04", "xlsx", _read_workbook),
        (
            OLD_EXCEL,
            "an old Excel file; if it is encrypted, save it without a password",
            _read_workbook,
        ),
        (b"PAR1", "Parquet", _read_parquet),
        (b"", "a table or JSON", _read_text),
    )
    kind, read = next((kind, read) for magic, kind, read in formats if content.startswith(magic))
    try:
        return read(path, content, hints)
    except (InputError, Warning):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{path}: it cannot be read as {kind} ({error})") from error


def read_cells(path: Path, hints: Hints) -> list[Cells]:
    """The file's tables. The format is told from the content, whatever the file is called."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    Budget(str(path)).spend(path.stat().st_size)
    files = unpacked(str(path), path.read_bytes(), Budget(str(path)))
    return [cells for name, content in files for cells in _read(name, content, hints)]
