"""Finds the tables in JSON, as web APIs and pandas write it."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from hedging.data.dates import looks_like_date
from hedging.data.headers import NO_PRICE, rank

HEADERS = ("columns", "column_names", "fields", "headers")
WRAPPERS = ("data", "results", "result", "values", "historical", "observations", "bars", "candles")
LETTERS = {"t": "time", "o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}


def _is_time(text: str) -> bool:
    digits = text.lstrip("-")
    return looks_like_date(text) or (digits.isdigit() and len(digits) > 7)


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _series(node: Any) -> Iterator[tuple[str, list[Any]]]:
    """Every list of plain values below a node, under its own key."""
    if isinstance(node, list) and len(node) == 1:
        yield from _series(node[0])
    for name, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, list) and len(value) > 1 and all(map(_is_plain, value)):
            yield name, value
        else:
            yield from _series(value)


def _from_list(items: list[Any]) -> pd.DataFrame | None:
    if len(items) > 1 and all(isinstance(item, list) for item in items):
        return pd.DataFrame(items, dtype=object)
    records = len(items) > 1 and all(isinstance(item, dict) for item in items)
    if records and not any(isinstance(x, list) and len(x) > 1 for x in items[0].values()):
        return pd.json_normalize(items)
    return None


def _from_mapping(node: dict[str, Any]) -> pd.DataFrame | None:
    header = next((node[key] for key in HEADERS if isinstance(node.get(key), list)), None)
    if header and isinstance(rows := node.get("data"), list):
        names = [x.get("name") if isinstance(x, dict) else x for x in header]
        names = [" ".join(map(str, x)) if isinstance(x, list) else x for x in names]
        return pd.DataFrame(rows, node.get("index"), names, dtype=object)
    values = list(node.values())
    if len(node) > 1 and all(map(_is_time, node)):  # by date
        rows = [{"value": x} if _is_plain(x) else x for x in values]
        return pd.json_normalize(rows).set_axis(pd.Index(list(node), name="date"))
    if values and all(
        isinstance(x, dict) and x and all(map(_is_plain, x.values())) for x in values
    ):
        keys = [key for column in values for key in column]
        if all(_is_time(key) or key.isdigit() for key in keys):  # by column
            frame = pd.DataFrame(node, dtype=object)
            return (
                frame.rename_axis("date")
                if any(map(_is_time, keys))
                else frame.reset_index(drop=True)
            )
    series = list(_series(node))
    longest = [pair for pair in series if len(pair[1]) == max(len(x) for _, x in series)]
    if len(longest) > 1 and len(dict(longest)) == len(longest) and len(longest[0][1]) > 3:
        return pd.DataFrame(dict(longest), dtype=object)
    return None


def _tables(node: Any, name: str | None) -> Iterator[tuple[str | None, pd.DataFrame]]:
    if _is_plain(node):
        return
    frame = _from_list(node) if isinstance(node, list) else _from_mapping(node)
    if isinstance(node, dict):
        name = next(
            (x for key in ("symbol", "ticker") if isinstance(x := node.get(key), str)), name
        )
    if frame is not None:
        yield name, frame.rename(columns=LETTERS) if {"t", "c"} <= set(frame.columns) else frame
    elif isinstance(node, list):
        for item in node:
            yield from _tables(item, name)
    else:
        for key, value in node.items():
            wrapper = key.lower() in WRAPPERS or key.islower() or " " in key
            if rank(key.removesuffix("s")) != NO_PRICE and key != "schema":
                yield from _tables(value, name if wrapper else key)


def json_tables(text: str) -> list[tuple[str | None, pd.DataFrame]]:
    """Each with the name of its asset, where the document gives one."""
    try:
        document = json.loads(text)
    except json.JSONDecodeError:  # one record a line
        document = [json.loads(line) for line in text.splitlines() if line.strip()]
    found = list(_tables(document, None))
    longest = max((len(frame) for _, frame in found), default=0)
    # A short list with no name beside the prices holds notes, splits or dividends.
    return [(name, frame) for name, frame in found if name or 2 * len(frame) > longest]
