"""Finds the dates in a grid of cells, and cuts it into blocks that each have one column of them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from hedging.data.cells import Cells
from hedging.data.dates import epoch_stamps, from_serial, looks_like_date
from hedging.data.headers import DATE_NAMES, key
from hedging.data.numerals import is_missing, is_number

SAMPLE = 200
WIDEST = 5000
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?")


def _column(cells: Cells, place: int, count: int | None = None) -> dict[int, str]:
    rows = islice(cells.rows.items(), count)
    return {number: row[place] for number, row in rows if place < len(row) and row[place]}


def _width(cells: Cells) -> int:
    width = max(map(len, islice(cells.rows.values(), SAMPLE)), default=0)
    if width > WIDEST:
        raise cells.error(None, f"it has {width:,} columns, and the limit is {WIDEST:,}")
    return width


def with_written_times(cells: Cells) -> Cells:
    """Times since 1970 are written out, and a column of clock times joins the dates before it."""
    rows = {number: list(row) for number, row in cells.rows.items()}
    for place in range(_width(cells)):
        head = _column(cells, place, SAMPLE)
        if epoch_stamps(head):
            for number, stamp in epoch_stamps(_column(cells, place)).items():
                rows[number][place] = stamp
        elif place and 2 * sum(bool(TIME_OF_DAY.fullmatch(x)) for x in head.values()) > len(head):
            for number, clock in _column(cells, place).items():
                row = rows[number]
                if TIME_OF_DAY.fullmatch(clock) and looks_like_date(
                    stamp := f"{row[place - 1]} {clock}"
                ):
                    row[place - 1] = stamp
    return replace(cells, rows=rows)


def dated_rows(cells: Cells, place: int) -> tuple[list[int], bool]:
    """The first rows with a date in this column and a value beside it, and if it is so named."""
    column = _column(cells, place, SAMPLE)
    labels = (
        n for n, text in column.items() if key(text) in DATE_NAMES and not looks_like_date(text)
    )
    named = next(labels, None)
    dated = [
        number
        for number, text in column.items()
        if (looks_like_date(text) or (named and number > named and from_serial(text)))
        and any(
            is_number(x) or is_missing(x) for i, x in enumerate(cells.rows[number]) if i != place
        )
    ]
    # A title may hold a date too, but then a header follows it.
    return [number for number in dated if not named or number > named] or dated, named is not None


def date_column(cells: Cells) -> tuple[int, int]:
    """The likeliest column of dates, and the first row that has one."""
    found = []
    for place in range(_width(cells)):
        dated, named = dated_rows(cells, place)
        if dated:
            most = len(dated) > min(len(cells.rows), SAMPLE) // 3
            found.append(
                (most, named, len({cells.rows[n][place] for n in dated}), -place, dated[0])
            )
    if not found:
        raise cells.error(None, "it has no rows that hold both a date and a number")
    *_, place, first = max(found)
    return -place, first


def _cuts(cells: Cells) -> list[int]:
    """Where blocks begin. A block is a column of dates and the numbers that belong to it."""
    width, dates, numbers = _width(cells), [], []
    for place in range(width):
        column, (dated, _) = _column(cells, place, SAMPLE), dated_rows(cells, place)
        if len({column[n] for n in dated}) >= 3 and 2 * len(dated) > len(column):
            dates.append(place)
        elif 2 * sum(map(is_number, column.values())) > len(column):
            numbers.append(place)
    if len(dates) < 2 or not numbers:
        return [0]
    pairs = [(a, b) for a, b in pairwise(dates) if any(a < place < b for place in numbers)]
    if max(numbers) < dates[-1]:  # each price stands before its date, or the last date is a remark
        return [0, *(a + 1 for a, _ in pairs)] if min(numbers) < dates[0] else [0]
    cuts = [0]
    for before, after in pairs:  # a name may stand before its dates
        cuts.append(1 + max(place for place in numbers if before < place < after))
    return cuts


def blocks(cells: Cells) -> Iterator[Cells]:
    cuts = _cuts(cells)
    if len(cuts) == 1:
        yield cells
        return
    for start, stop in pairwise([*cuts, _width(cells)]):
        rows = {n: row[start:stop] for n, row in cells.rows.items() if any(row[start:stop])}
        yield replace(cells, rows=rows, first_column=start, shared=True)
