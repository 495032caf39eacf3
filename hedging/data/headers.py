"""What the name of a column says about it."""

import re
import unicodedata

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
    "datadate",
    "data",
    "日期",
    "日付",
    "дата",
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
    "prccd",
    "dlyprc",
    "value",
    "mid",
    "pxmid",
    *(
        "終値",
        "收盘",
        "收盘价",
        "종가",
        "schluss",
        "schlusskurs",
        "clôture",
        "cierre",
        "fechamento",
    ),
)
OTHER_FIELDS = re.compile(
    r"(adj|adjusted)?(open|high|low|volume|vol)(price|adj|adjusted)?|dividends?(amount)?|(stock)?splits?"
    r"(coefficient|factor|ratio)?|divcash|capitalgains|change(percent)?|openint(erest)?|vwap|currency|repaired"
    r"|\w*(volume|marketcap|turnover|shrout|sharesoutstanding)\w*|(bid|ask)?(size|qty)|count|trades|ignore"
    r"|[sew]?ma|rsi|macd|signal|histogram|atr|retx?|returns?|gvkey|iid|ajexdi|trfd|cfacpr|adjfactor"
)
ADJUSTED = re.compile(
    r"adj(ust(ed|ment))?(clos(e|ing)|c)?(price)?|(clos(e|ing)(price)?|price)adj(usted)?"
    r"|(調整後|調整済み?|修正)終値|[前后]?复权(收盘)?价?|수정종가"
    r"|\w*(bereinigt|angepasst)\w*schluss\w*|schluss\w*(bereinigt|angepasst)\w*"
    r"|(cl[oô]ture|cierre|fechamento)a(ju|gg)sta?[ée]?\w*"
)
DIVIDENDS = re.compile(r"(cash|ex)?dividends?(amount)?|divcash|divamt")
SPLIT_EVENTS = re.compile(r"(stock)?splits?(coefficient|factor|ratio)?")
FACTORS = re.compile(r"split|factor|ajex|cfacpr|trfd")
POWERS = {"ajexdi": -1, "cfacpr": -1, "trfd": 1, "adjfactor": 1}  # of running factors, in the price
SIGNED = ("prc", "dlyprc")  # CRSP's, negative for a bid-ask midpoint
NO_PRICE = 99
UNNAMED = ("", "unnamed", "index", "id", "no", "row")


def fold(name: str) -> str:
    """The form in which names are compared."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())


def like_a_ticker(name: str) -> bool:
    return re.fullmatch(r"\^?[A-Z0-9]{1,6}([.=/-][A-Z0-9]{1,4})?", name) is not None


def key(name: str) -> str:
    """A header without its case, spaces, punctuation, numbering or unit."""
    return re.sub(
        r"[\W\d_]+", "", re.sub(r"(?<=\w)\s*[(\[][^()]*[)\]]\s*$", _unit, fold(name[:200]))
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
    name = name[:200]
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
