"""A bid and an ask are one price: the middle."""

import re
from itertools import permutations

from hedging.data import roles
from hedging.data.headers import fold, like_a_ticker, rank
from hedging.data.sheet import Sheet

BID = r"bid|geld(?:kurs)?|achat|compra|denaro|kupno|买入?价?|買気配"
ASK = r"ask|offer|brief(?:kurs)?|vente|venta|venda|lettera|sprzeda[zż]|卖出?价?|売気配"
BAR_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close"}
FEW_COLUMNS = 6  # beyond that, two that stay close together are taken for share classes


def _without(side: str, name: str, bars: bool) -> str | None:
    """The rest of a name that holds the word, as `Close` in `BidClose`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    word = rf"(?<![^\W\d_])(?:{side})(?![^\W\d_])|^(?:{side})(?=open|high|low|close|price)"
    rest, count = re.subn(word, "", spaced, count=1, flags=re.IGNORECASE)
    rest = rest.strip(" _.-:()")
    return BAR_LETTERS.get(rest.lower(), rest) if count and bars else rest if count else None


def _pairs(sheet: Sheet) -> list[tuple[int, int, str]]:
    """The places of each bid and its ask, and a name for their middle."""
    owners = sheet.header[1] if len(sheet.header) == 2 else [""] * len(sheet.names)
    # C is a ticker too, so a letter is a bar's field only beside the other three.
    letters = {re.sub(r"(?i)bid|[\W_]", "", name).lower() for name in sheet.numeric.values()}
    names, bars = sheet.numeric, letters >= BAR_LETTERS.keys()
    if letters >= {side + letter for side in "ba" for letter in BAR_LETTERS}:
        sides, bars = {"b": "bid ", "a": "ask "}, True
        names = {p: sides.get(x[:1].lower(), x[:1]) + x[1:] for p, x in names.items()}
    bids, asks = (
        {
            (fold(rest), owners[p]): (p, rest)
            for p, name in names.items()
            if (rest := _without(side, name, bars)) is not None
        }
        for side in (BID, ASK)
    )
    pairs = [(bids[x][0], asks[x][0], bids[x][1]) for x in bids if x in asks]
    if pairs:
        return [
            (
                bid,
                ask,
                rest
                if rank(rest) is not None or re.search("size|qty", rest.lower())
                else f"{rest} mid".strip(),
            )
            for bid, ask, rest in pairs
        ]
    unknown = [
        p for p, name in sheet.numeric.items() if rank(name) is None and not like_a_ticker(name)
    ]
    if not sheet.header or not 2 <= len(sheet.numeric) <= FEW_COLUMNS or sheet.dates.has_duplicates:
        return []
    table = sheet.table(sheet.numeric)
    found = [
        (a, b, "mid") for a, b in permutations(unknown, 2) if roles.are_quotes(table[a], table[b])
    ]
    return found if len(found) == 1 and not roles.find_bars(table) else []


def merge_quotes(sheet: Sheet) -> None:
    """Put each middle in its bid's place, and drop the ask."""
    if sheet.hints.column in sheet.numeric.values():
        return
    for bid, ask, name in _pairs(sheet):
        table = sheet.table({bid: "", ask: ""}, every_row=True).reindex(sheet.rows)
        style, middles = sheet.style(sheet.grid[bid]), (table[bid] + table[ask]) / 2
        cells = zip(middles, table[bid], sheet.grid[bid], sheet.grid[ask], strict=True)
        # Where one side is no number its text stays, to be a missing day or an error.
        sheet.grid[bid] = [
            sheet.written(middle, style) if middle == middle else other if own == own else text
            for middle, own, text, other in cells
        ]
        sheet.remarks[bid] = f"the middle of {sheet.names[bid]!r} and {sheet.names[ask]!r}"
        sheet.names[bid] = sheet.numeric[bid] = name
        sheet.merged.add(ask)
        sheet.filled.remove(ask)
        del sheet.numeric[ask]
