"""What brokers call their columns and their trades. Headers are matched as `word` gives them."""

import re
import unicodedata

from hedging.data.headers import fold, key


def _plain(text: str) -> str:
    """In lower case, and without the accents on Latin letters."""
    bare = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", fold(text)))
    return unicodedata.normalize("NFC", bare).translate(str.maketrans("øłıæ", "olia"))


def word(header: str) -> str:
    return key(_plain(header))


# For each role, the likelier names come first.
HEADERS = {
    "date": (
        r"(trade|trans(action)?|exec(ution)?|fill(ed)?|run|activity|deal)(date|day)(time)?|handelstag"
        r"|(ausfuhrungs|handels|schluss)(datum|tag)|datede(negociation|lexecution|transaction)"
        r"|fecha(de)?operacion|data(do)?(negocio|pregao|operazione)|affarsdag|約定日時?|成交日期|交易日期"
        r"|체결일자?|거래일자?|датасделки",
        r"(date|datum|fecha|data|dato|day|tarih|paiva)(time|heure|hora|zeit)?|timestamp|日付|日時|日期|날짜|дата",
        r"(?!.*(settle|valu|expir|matur|regl|liquid|受渡|交收)).*(date|time|datum|tag|fecha|data|日|时间).*",
    ),
    "symbol": (
        r"(stock|security|instrument|trading)?(ticker|symbole?)(symbol)?|sym|ric|tic|simbolo|kurzel"
        r"|(銘柄|证券|股票)?(コード|代码|代碼)|ティッカー|종목코드|тикер|codigo(denegociacao)?",
        r"instrument[oe]?|security|asset|stock|scrip|code|contract|product|produ[ik]t[oe]?|wertpapier"
        r"|titre|valeur|valor|ativo|activo|titolo|aktie|vardepapper|walor|銘柄名?|证券名称|종목명?|инструмент",
        r"(security|instrument|stock|company)?name|market|underlying|isin|wkn|cusip",
    ),
    "quantity": (
        r"(filled?|executed|exec|last|traded?|cum)(quantity|qty|shares|size|volume)|filled|executed"
        r"|(quantity|qty|shares)(filled|executed|traded)|約定数量|成交数量|체결수량",
        r"(signed|net)?(quantity|qty|shares|units)|(no|number|num)(of)?(shares|units)|stuck(zahl|e)?"
        r"|stueck(zahl)?|anzahl|menge|quantit[ea]|cantidad|quantidade|qtde?|qte|aantal|antall?|titulos"
        r"|ilosc|liczba|maara|adet|数量|數量|株数|股数|股數|수량|количество|колво",
        r"size|volume|nominal|orderqty",
    ),
    "side": (
        r"(order|trade|trans(action)?|activity)?(side|action|type|code|direction)|buy(or)?sell|bs|activity"
        r"|transaction|operation|typ|art|richtung|transaktion(s(typ|art))?|kaufverkauf|sens|tipo.*"
        r"|operac(ion|ao)|operazione|cv|segno|売買(区分)?|取引(区分)?|买卖(方向|标志)?|操作|구분|매매구분|операция",
    ),
    "bought": (
        r"(shares|qty|quantity)?(bought|buys?|purchased)(qty|quantity|shares)?|kauf|achats?",
    ),
    "sold": (r"(shares|qty|quantity)?(sold|sells?)(qty|quantity|shares)?|verkauf|ventes?",),
    "status": (r"(order|ord|fill)?(status|state)|statut|estado|状態|状态",),
    "strike": (r"strike(price)?",),
    "cash": (r"(net|gross)?(amount|proceeds|cash|value|total)|betrag|montant|importe|金額|金额",),
}

# A sale's word often holds a purchase's, as Verkauf does, so sales are looked for first.
SELL = re.compile(
    r"\b(sell|sold|sale|sld|short|ss|st[oc]|verkauf|verk|verkoop|verkocht|vente|vendu|venta|venda"
    r"|vendita|salj|salt|salg|solgt|myynti|sprzedaz|prodej|satis|продажа)\b|売|卖|賣|매도"
)
BUY = re.compile(
    r"\b(buy|bought|purchased?|bot|cover|bt[oc]|reinvest(ment)?|kauf|ankauf|zukauf|koop|aankoop|gekocht"
    r"|achat|achete|compra|acquisto|kop|kopt|kjop|kjopt|kob|kobt|osto|kupno|nakup|alis|покупка)\b|買|买|매수"
)
# A single letter counts only under a header that names a side, or beside its opposite.
LETTERS = (
    {"b": 1, "s": -1},
    {"c": 1, "v": -1},
    {"k": 1, "v": -1},
    {"a": 1, "v": -1},
    {"k": 1, "s": -1},
)
FIX_CODES = {"1": 1, "2": -1, "5": -1}
CASH = re.compile(
    r"divid|\bc?div\b|interest|\bint\b|\bfees?\b|\btax|withh[oe]ld|commission|deposit|withdraw|zins|steuer"
    r"|gebuhr|ausschuttung|frais|coupon|impuesto|imposto|juros|utdelning|配当|股息|红利|利息|배당|дивиденд"
)
SPLIT = re.compile(r"split|\bspl\b|desdobr|分割|拆|분할")
UNFILLED = re.compile(
    r"cancel|reject|expired|pending|working|\bopen\b|\bnew\b|fail|storn|annul|abgelehnt|取消|失効|撤|废"
)
CORRECTION = re.compile(r"cancel|revers|bust|\bcxl\b|storn|annul|取消")
SUM = re.compile(r"(sub)?totals?\b|\bsum(me|a)?\b|gesamt|合計|合计|합계|итого")


def says(pattern: re.Pattern[str], text: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", text)
    return any(pattern.search(_plain(x)) for x in (spaced, text))


def side_of(text: str) -> int:
    """1 for a purchase, −1 for a sale, and 0 for anything else."""
    buys, sells = says(BUY, text), says(SELL, text)
    if buys and sells:  # as in "buy to cover short", where the first word is the deed
        start = _plain(text).replace("_", " ")
        buy, sell = BUY.search(start), SELL.search(start)
        if "cover" in start:
            return 1
        return 0 if not (buy and sell) or "/" in text else 1 if buy.start() < sell.start() else -1
    return buys - sells


def ticker_root(symbol: str) -> str:
    """Without its exchange: AAA from NYSE:AAA, AAA.N or AAA US Equity."""
    return re.sub(r"^[a-z]+:|( [a-z]{2})? equity$| [a-z]{2}$|[.:][a-z]{1,6}$", "", fold(symbol))
