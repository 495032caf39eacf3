"""What the name of a column says about it."""

import re

DATE_NAMES = {
    "date",
    "dates",
    "datetime",
    "timestamp",
    "time",
    "day",
    "datum",
    "fecha",
    "observationdate",
    "tradedate",
}
TICKER_NAMES = (
    "ticker",
    "symbol",
    "tic",
    "ric",
    "asset",
    "instrument",
    "security",
    "stock",
    "code",
    "isin",
    "permno",
    "name",
    "variable",
)
# In order of preference, after an adjusted close.
CLOSES = (
    "close",
    "closingprice",
    "closeprice",
    "closing",
    "closelast",
    "pxlast",
    "last",
    "lastprice",
    "settle",
    "price",
    "prc",
    "value",
)
OTHER_FIELDS = re.compile(
    r"(adj|adjusted)?(open|high|low|volume|vol)(price|adj|adjusted)?|dividends?(amount)?|(stock)?splits?"
    r"(coefficient|factor|ratio)?|divcash|capitalgains|change(percent)?|openint(erest)?|vwap|currency|repaired"
)
ADJUSTED = re.compile(r"adj(usted)?(clos(e|ing))?(price)?|(clos(e|ing)(price)?|price)adj(usted)?")
NO_PRICE = 99
UNNAMED = ("", "unnamed", "index", "id", "no", "row")


def key(name: str) -> str:
    """A header without its case, spaces, punctuation, numbering or unit."""
    return re.sub(
        r"[\W\d_]+", "", re.sub(r"(?<=\w)\s*[(\[][^()]*[)\]]\s*$", _unit, name.casefold())
    )


def _unit(bracket: re.Match[str]) -> str:
    return bracket[0] if "adj" in bracket[0] else ""


def rank(name: str) -> int | None:
    """0 for an adjusted close, more for lesser prices, NO_PRICE for other fields, else None."""
    word = key(name)
    if ADJUSTED.fullmatch(word):
        return 0
    if word in CLOSES:
        return 1 + CLOSES.index(word)
    return NO_PRICE if OTHER_FIELDS.fullmatch(word) else None


def split_name(name: str) -> tuple[str, str] | None:
    """The field and the ticker in a name such as `Adj Close_JPM` or `JPM.Close`."""
    cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[\s_.,:|/'-]+", name)]
    pairs = [
        pair
        for cut in cuts
        for pair in (cut, cut[::-1])
        if rank(pair[0]) is not None and key(pair[1]) + pair[1].strip("()' ")
    ]
    if not pairs:
        return None
    field, ticker = max(pairs, key=lambda pair: len(key(pair[0])))
    return field, ticker.strip("()' ")
