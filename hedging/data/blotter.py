"""The fills in a broker's list of trades, or in a table of dates by instruments."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from hedging.core.errors import InputError, require
from hedging.core.text import listed
from hedging.data import broker_words as words
from hedging.data.blotter_table import Table, date_in
from hedging.data.cells import Hints
from hedging.data.dates import from_serial, looks_like_date, parse_dates
from hedging.data.headers import UNNAMED, fold, key, like_a_ticker
from hedging.data.numerals import is_error, is_missing, is_number, parse_numbers, plain_style

SIGNED = "sign"  # as trade_side
SLACK = pd.Timedelta(days=7)


@dataclass(frozen=True)
class Layout:
    """The keys that settle a blotter which is unclear."""

    trade_date: str | None = None
    trade_symbol: str | None = None
    trade_quantity: str | None = None
    trade_side: str | None = None  # a column, or "sign"
    trade_words: str | None = None  # for a purchase and for a sale
    trade_names: str | None = None  # the blotter's own for the instruments, in their order

    def __post_init__(self) -> None:
        valid = self.trade_words is None or len(listed(self.trade_words)) == 2
        rule = "must be the word for a purchase and the word for a sale"
        require(valid, "trade_words", rule, self.trade_words)


class Fill(NamedTuple):
    day: pd.Timestamp
    instrument: int
    quantity: float  # negative if sold


@dataclass
class Blotter:
    source: str
    fills: list[Fill] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # by role
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by reason
    splits: list[tuple[pd.Timestamp, int]] = field(default_factory=list)  # that the broker booked


def read_blotter(
    source: Any,
    aliases: Sequence[Sequence[str]],
    life: tuple[pd.Timestamp, pd.Timestamp],
    layout: Layout,
    hints: Hints,
) -> Blotter:
    """`aliases` are each instrument's names. The contract's `life` so far settles unclear dates."""
    if layout.trade_names is not None:
        given = listed(layout.trade_names)
        rule = f"must hold {len(aliases)} names, for {', '.join(x[0] for x in aliases)}"
        require(len(given) == len(aliases), "trade_names", rule, given)
        aliases = [[name] for name in given]
    columns = (layout.trade_date, layout.trade_symbol, layout.trade_quantity, layout.trade_side)
    known = [name for names in (*aliases, columns) for name in names if name]
    return _Reader(Table.read(source, hints, known), aliases, life, layout, hints).read()


def _above_zero(text: str) -> bool:
    """Whether it has a digit other than zero, in any script."""
    return any(x.isdecimal() and int(x) for x in text)


class _Reader:
    def __init__(
        self,
        table: Table,
        aliases: Sequence[Sequence[str]],
        life: tuple[pd.Timestamp, pd.Timestamp],
        layout: Layout,
        hints: Hints,
    ) -> None:
        self.table, self.aliases, self.life, self.layout = table, aliases, life, layout
        self.hints, self.error, self.when = hints, table.cells.error, table.dates(layout.trade_date)
        self.found = Blotter(table.cells.source, columns={"date": table.header[self.when]})
        self.split_rows: dict[int, int] = {}

    def read(self) -> Blotter:
        trades = self._by_instrument() or self._by_row()
        dates = self._dates([row for row, _, _ in trades] + list(self.split_rows))
        self.found.fills = [Fill(dates[row], *rest) for row, *rest in trades if rest[1]]  # type: ignore[arg-type]
        self.found.splits = [(dates[row], owner) for row, owner in self.split_rows.items()]
        return self.found

    def _instrument(self, name: str) -> int | None:
        spellings = {fold(name), fold(name).rstrip(".")}  # London writes BP as "BP."
        return next((i for i, x in enumerate(self.aliases) if spellings & {*map(fold, x)}), None)

    def _dated(self, row: int) -> bool:
        text = date_in(self.table.rows[row][self.when])
        return looks_like_date(text) or from_serial(text) is not None

    def _is_sum(self, row: int) -> bool:
        return not self._dated(row) and any(words.says(words.SUM, x) for x in self.table.rows[row])

    def _by_instrument(self) -> list[tuple[int, int, float]]:
        """A table with a column for each instrument, if this is one."""
        table = self.table
        others = [
            p
            for p, x in enumerate(table.header)
            if p != self.when and (key(x) not in UNNAMED or x.isdigit())
        ]
        owners = {p: own for p in others if (own := self._instrument(table.header[p])) is not None}
        if not owners or self.layout.trade_quantity:
            return []
        for place in others:
            if place not in owners and any(map(is_number, table.column(place).values())):
                there = ", ".join(names[0] for names in self.aliases)
                cause = f"the column {table.header[place]!r} is none of {there}, and was left out"
                warnings.warn(str(self.error(None, cause)), stacklevel=2)
        self.found.columns["quantity"] = ", ".join(table.header[place] for place in owners)
        rows = [row for row in table.rows if not self._is_sum(row)]
        trades = [
            (row, owner, amount)
            for place, owner in owners.items()
            for row, amount in self._numbers(place, rows).items()
            if amount
        ]
        return trades

    def _by_row(self) -> list[tuple[int, int, float]]:
        if "quantity" in self.found.columns:  # a table by instrument, with no trade in it
            return []
        quantities = self._quantity_columns()
        owners = self._owners(quantities)
        for row in list(owners):
            if reason := self._no_trade(row, quantities):
                self.found.left_out[reason] += 1
                del owners[row]
        amounts = self._numbers(quantities[0], list(owners))
        if len(quantities) == 2:
            sold = self._numbers(quantities[1], list(owners))
            return [
                (row, owner, abs(amounts[row]) - abs(sold[row])) for row, owner in owners.items()
            ]
        return [(row, owners[row], x) for row, x in self._signed(amounts, owners).items()]

    def _quantity_columns(self) -> list[int]:
        """One, or those of the purchases and of the sales."""
        table = self.table
        if self.layout.trade_quantity is not None:
            found = [table.named("trade_quantity", self.layout.trade_quantity)]
        elif group := next(table.by_rank("quantity"), None):
            if len({tuple(table.column(place).values()) for place in group}) > 1:
                raise table.unclear("quantity", group)
            found = group[:1]
        elif len(pair := table.all_for("bought") + table.all_for("sold")) == 2:
            found = pair
        elif len(table.header) == 2 and len(self.aliases) == 1:
            found = [1 - self.when]
            name, own = table.header[found[0]], self.aliases[0][0]
            warnings.warn(f"the trades in {name!r} are taken for those in {own!r}", stacklevel=2)
        else:
            raise table.unclear("quantity")
        self.found.columns["quantity"] = " less ".join(table.header[place] for place in found)
        return found

    def _owners(self, quantities: list[int]) -> dict[int, int]:
        """The rows of our instruments, and whose each is."""
        table, wanted = self.table, ", ".join(names[0] for names in self.aliases)
        named = table.all_for("symbol")
        places = named + [p for p in range(len(table.header)) if p not in (*named, *quantities)]
        if self.layout.trade_symbol is not None:
            places = named = [table.named("trade_symbol", self.layout.trade_symbol)]
        rows = [row for row in table.rows if not self._is_sum(row)]
        rows = [
            row
            for row in rows
            if self._dated(row) or any(is_number(table.rows[row][p]) for p in quantities)
        ]
        for place in places:
            symbols = {row: table.rows[row][place] for row in rows}
            owners = self._matched(set(symbols.values()), loosely=place in named)
            if owners:
                break
        else:
            texts = [
                p
                for p in places
                if any(
                    like_a_ticker(x) and not is_number(x) and not words.side_of(x) and len(x) > 1
                    for x in table.column(p).values()
                )
            ]
            place = next(iter(named), -1)
            symbols = {row: table.rows[row][place] if named else wanted for row in rows}
            there = sorted(set(symbols.values()) - {""})
            varied = [p for p in texts if len(set(table.column(p).values())) > 1]
            if not named and rows and (len(self.aliases) > 1 or varied):
                raise table.unclear("symbol", varied)
            # Prices from a file of one asset's bars are named after the file, and not the ticker.
            unnamed = len(self.aliases) == 1 and not any(map(like_a_ticker, self.aliases[0]))
            if named and there and not (unnamed and len(there) == 1):
                cause = f"no trade is in {wanted}, only in {', '.join(there[:12])}"
                cure = "give its own names in trade_names=, or leave out trades= if there is none"
                raise self.error(None, f"{cause}; {cure}")
            if named and there:
                warnings.warn(f"the trades in {there[0]!r} are taken for {wanted}", stacklevel=2)
            owners = dict.fromkeys(there, 0)
        if place >= 0:
            self.found.columns["symbol"] = table.header[place]
        for row, symbol in symbols.items():
            if symbol in owners:
                continue
            if (
                is_missing(symbol)
                and not self._no_trade(row, quantities)
                and self._looks_traded(row)
            ):
                raise self.error(row, f"this trade has no symbol under {table.header[place]!r}")
            self.found.left_out["cash" if is_missing(symbol) else f"in {symbol}"] += 1
        return {row: owners[symbol] for row, symbol in symbols.items() if symbol in owners}

    def _looks_traded(self, row: int) -> bool:
        return not self.table.all_for("side") or any(map(words.side_of, self.table.rows[row]))

    def _matched(self, symbols: set[str], loosely: bool) -> dict[str, int]:
        """A symbol may carry its exchange, if no other one could then be meant."""
        owners = {x: own for x in symbols if (own := self._instrument(x)) is not None}
        for i, names in enumerate(self.aliases if loosely else ()):
            alike = {
                x
                for x in symbols - owners.keys()
                for name in names
                if words.ticker_root(x) == fold(name) or fold(x) == words.ticker_root(name)
            }
            if alike and (i in owners.values() or len(set(map(fold, alike))) > 1):
                cause = f"{', '.join(sorted(alike))} may be {names[0]} too, and was left out"
                warnings.warn(str(self.error(None, cause)), stacklevel=2)
            else:
                owners |= dict.fromkeys(alike, i)
        return owners

    def _no_trade(self, row: int, quantities: list[int]) -> str | None:
        """Why the row is none."""
        table, cells = self.table, self.table.rows[row]
        sizes = [cells[place] for place in quantities]
        if all(
            (is_missing(x) and not is_error(x)) or (is_number(x) and not _above_zero(x))
            for x in sizes
        ):
            dealt = any(
                words.side_of(cells[p]) and not words.says(words.CASH, cells[p])
                for p in table.all_for("side")
            )
            if dealt and all(map(is_missing, sizes)) and not table.all_for("status"):
                raise self.error(row, "this trade has no quantity")
            return "cash"
        if any(_above_zero(cells[place]) for place in table.all_for("strike")):
            return "options"
        for place in table.all_for("status"):
            if "partial" in fold(cells[place]) or words.says(words.UNFILLED, cells[place]):
                if re.fullmatch(
                    words.HEADERS["quantity"][0], words.word(table.header[quantities[0]])
                ):
                    continue  # the column holds what was filled
                if "partial" in fold(cells[place]):
                    raise self.error(
                        row,
                        "it was filled in part; name the column of filled shares with "
                        "trade_quantity=",
                    )
                return "not filled"
        return None

    def _numbers(self, place: int, rows: Sequence[int]) -> dict[int, float]:
        table, name = self.table, self.table.header[place]
        texts = {row: re.sub(r"^(.*\d)\s*-$", r"-\1", table.rows[row][place]) for row in rows}
        for row in [row for row, text in texts.items() if is_error(text)][:1]:
            raise self.error(row, f"{texts[row]} under {name!r} is no quantity")
        rest = (x for row in table.rows.values() for p, x in enumerate(row) if p != self.when)
        style = plain_style(texts.values()) or plain_style(rest) or self.hints.decimal
        grouped = all("." not in text for text in texts.values())
        if (
            style is None
            and table.cells.delimiter != ";"
            and (grouped or not table.cells.delimiter)
        ):
            style = "point"
        values = parse_numbers(texts, style, name, self.error)
        return dict(zip(rows, pd.Series(values).fillna(0.0).tolist(), strict=True))

    def _sides(self, place: int, rows: Sequence[int]) -> dict[int, int]:
        texts = {row: self.table.rows[row][place] for row in rows}
        if self.layout.trade_words is not None:
            own = dict(zip(map(fold, listed(self.layout.trade_words)), (1, -1), strict=True))
            return {row: own.get(fold(text), 0) for row, text in texts.items()}
        short = {fold(text) for text in self.table.column(place).values() if len(text) == 1}
        titled = place in self.table.all_for("side") or self.layout.trade_side is not None
        codes = [x for x in words.LETTERS if short <= x.keys() and (titled or len(short) == 2)]
        codes += [words.FIX_CODES] * (words.word(self.table.header[place]) == "side")
        known = {letter: side for code in codes[::-1] for letter, side in code.items()}
        return {row: known.get(fold(x)) or words.side_of(x) for row, x in texts.items()}

    def _side_column(self, rows: Sequence[int]) -> int | None:
        table, given = self.table, self.layout.trade_side
        if given is not None:
            return None if given == SIGNED else table.named("trade_side", given)
        titled = table.all_for("side")
        places = [p for p, x in enumerate(table.header) if x not in self.found.columns.values()]
        scores = {
            p: (sum(map(abs, self._sides(p, rows).values())), p in titled, -p) for p in places
        }
        best = max(places, key=scores.__getitem__, default=None)
        return best if best is not None and scores[best][0] else None

    def _signed(self, amounts: dict[int, float], owners: dict[int, int]) -> dict[int, float]:
        table, place = self.table, self._side_column(list(amounts))
        sides = dict.fromkeys(amounts, 0) if place is None else self._sides(place, list(amounts))
        kinds = table.all_for("side") + [place] * (place is not None)
        signed = any(amount < 0 for amount in amounts.values())
        trades = {}
        for row, amount in amounts.items():
            said = " ".join(table.rows[row][p] for p in kinds if p is not None)
            if not sides[row] and words.says(words.SPLIT, " ".join(table.rows[row])):
                self.found.left_out["splits, which come from the prices"] += 1
                self.split_rows[row] = owners[row]
            elif not sides[row] and words.says(words.CASH, said):
                self.found.left_out["cash"] += 1
            elif place is None:
                trades[row] = amount
            elif (
                not sides[row]
                or (signed and amount * sides[row] < 0)
                or words.says(words.CORRECTION, said)
            ):
                raise self.error(
                    row,
                    f"it is unclear whether {table.rows[row][place]!r} under "
                    f"{table.header[place]!r}, "
                    f"with a quantity of {amount:g}, is a purchase or a sale; pass "
                    f"trade_words=BOUGHT,SOLD, or trade_side={SIGNED} to go by the quantity's sign",
                )
            else:
                trades[row] = sides[row] * abs(amount)
        if place is None and not signed and self.layout.trade_side is None:
            self._require_purchases(list(trades))
        self.found.columns["side"] = "the quantity's sign" if place is None else table.header[place]
        return trades

    def _require_purchases(self, rows: Sequence[int]) -> None:
        """With no side and no minus sign, nothing else may hint at a sale."""
        table, doubts = self.table, []
        for place, name in enumerate(table.header):
            texts = {table.rows[row][place] for row in rows} - {""}
            if name in self.found.columns.values() or any(map(looks_like_date, texts)):
                continue
            if all(map(is_number, texts)):
                mixed = len({x.lstrip("$€£¥ ")[:1] in "-−(" for x in texts}) == 2
                doubts += [name] * (mixed and place in table.all_for("cash"))
            elif place in table.all_for("side") or (len(texts) == 2 and ":" not in "".join(texts)):
                doubts.append(name)
        if doubts:
            raise self.error(
                None,
                f"no quantity is negative, and {', '.join(map(repr, doubts))} may tell the sales; "
                f"pass trade_side=COLUMN trade_words=BOUGHT,SOLD, or trade_side={SIGNED} if all "
                "are purchases",
            )

    def _dates(self, rows: list[int]) -> dict[int, pd.Timestamp]:
        """A few dates may fit several orders. Then the one counts that falls in the contract's
        life.
        """
        every = sorted({*rows, *filter(self._dated, self.table.rows)})
        texts = {row: date_in(self.table.rows[row][self.when]) for row in every}
        if not rows:
            return {}
        readings, failure = {}, None
        for dayfirst in (None, True, False):
            try:
                readings[dayfirst] = dict(
                    zip(every, parse_dates(texts, dayfirst, self.error), strict=True)
                )
            except InputError as error:
                failure = failure or error
        first, last = self.life[0] - SLACK, self.life[1] + SLACK
        likely = {
            tuple(days[row] for row in rows): days
            for days in readings.values()
            if all(first <= days[row] <= last for row in rows)
        }
        if len(likely) == 1:
            return likely.popitem()[1]
        for dayfirst in (self.hints.dayfirst, None):
            if dayfirst in readings:
                return readings[dayfirst]
        assert failure is not None
        raise failure
