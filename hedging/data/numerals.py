"""Numbers as people write them: with currency signs, grouping, and a point or a comma."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from hedging.data.dates import Complain

MISSING = {
    "",
    ".",
    "-",
    "--",
    "–",
    "—",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#n/a n/a",
    "nan",
    "nd",
    "null",
    "none",
    "<na>",
    "\\n",
}
ERROR = re.compile(
    r"#{2,}|#[¡¿]?[^\W\d_a-z][^\sa-z]{0,20}|#N/A .*|#\w+[!?]|\$\$ER:.*"
    r"|(?i:err(or)?([: ].*)?|(loading|retrieving|requesting)\b.*|invalid .*|[+-]?inf(inity)?)"
)
UNITS = re.compile(r"^(?:[A-Z]{1,3}¤|¤|[A-Z]{3}|kr\.?|Fr\.?)|(?:¤|[A-Z]{3}|GBp|kr\.?|zł|Kč|%)$")
SHAPE = re.compile(r"([+-]?)([\d.,]*\d[.,]?)([eE][+-]?\d+)?")
GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{2,3}})*{0}\d{{3}}"  # two-digit groups are Indian
STYLES = {
    name: re.compile(rf"(?:\d*|{GROUPED.format(group)})(?:{mark}\d*)?")
    for name, mark, group in (("point", r"\.", ","), ("comma", ",", r"\."))
}


def is_missing(text: str) -> bool:
    return text.lower() in MISSING or is_error(text)


def is_error(text: str) -> bool:
    """A spreadsheet's or a vendor's, in any language."""
    return not text[:1].isdigit() and ERROR.fullmatch(text) is not None


def _pieces(text: str) -> tuple[str, ...] | None:
    """The sign, the digits with their marks, and the exponent."""
    if len(text) > 60:
        return None
    if not (found := SHAPE.fullmatch(text)):
        text = "".join(
            "¤" if unicodedata.category(c) == "Sc" else c
            for c in unicodedata.normalize("NFKC", text)
        )
        text = re.sub(r"\((.*)\)", r"-\1", re.sub(r"[\s'’]", "", text).replace("−", "-"))
        sign = text[:1] if text[:1] in ("+", "-") else ""
        found = SHAPE.fullmatch(sign + UNITS.sub("", text[len(sign) :]))
    return found.groups("") if found else None


def _styles(text: str) -> set[str]:
    pieces = _pieces(text)
    return {name for name, style in STYLES.items() if pieces and style.fullmatch(pieces[1])}


def is_number(text: str) -> bool:
    return bool(_styles(text))


def plain_style(texts: Iterable[str]) -> str | None:
    """The decimal mark that the first telling number shows."""
    return next((styles.pop() for text in texts if len(styles := _styles(text)) == 1), None)


def _value(sign: str, digits: str, exponent: str, style: str | None) -> float:
    plain = (
        digits.replace(".", "").replace(",", ".") if style == "comma" else digits.replace(",", "")
    )
    return float(sign + plain + exponent)


def number_or_nan(text: str, style: str) -> float:
    pieces = _pieces(text)
    if pieces is None or not STYLES[style].fullmatch(pieces[1]):
        return math.nan
    value = _value(pieces[0], pieces[1], pieces[2], style)
    return value if abs(value) < 1e100 else math.nan


def parse_numbers(
    texts: dict[int, str], style: str | None, name: str, complain: Complain
) -> np.ndarray:
    """NaN where a value is missing. Without a `style`, a mark that could be either is an error."""
    values = np.full(len(texts), math.nan)
    for place, (row, text) in enumerate(texts.items()):
        if is_missing(text):
            continue
        pieces = _pieces(text)
        if pieces is None or not (styles := _styles(text)):
            raise complain(row, f"{text!r} under {name!r} is not a number")
        sign, digits, exponent = pieces
        if style is None and not digits.isdigit():
            cause = (
                f"the mark in {text!r} under {name!r} could be a decimal or a thousands separator"
            )
            raise complain(row, f"{cause}; pass decimal=point or decimal=comma")
        if style is not None and style not in styles:
            raise complain(
                row,
                f"{text!r} under {name!r} is not written with a decimal {style}, as the rest is",
            )
        values[place] = _value(sign, digits, exponent, style)
        if math.isinf(values[place]):
            raise complain(row, f"{text!r} under {name!r} is too large")
    return values
