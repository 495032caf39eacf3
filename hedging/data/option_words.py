"""What vendors call the columns of an option chain. Names are matched as `word` gives them."""

import re

# For each role, the likelier names come first.
HEADERS = {
    "date": (
        r"(quote|trade|trading|data|asof|pricing)?(date|datetime|day)|timestamp|datum|fecha|交易日期?|日期|日付",
    ),
    "expiry": (
        r"ex(p(iry|iration|ire)?)?date|expir(y|ation)|exp|maturity(date)?|verfall|到期日期?|满期日|満期日?",
    ),
    "days": (r"days(to(expiry|expiration|maturity))?|dte|tenor",),
    "strike": (r"strike(price)?|k|exercise(price)?|basispreis|执行价格?|行权价格?|権利行使価格",),
    "moneyness": (r"moneyness|(relative|pct|percent)strike|strike(pct|percent)",),
    "type": (
        r"(option|contract)?type|cp(flag)?|callput|putcall|right|类型|期权类型|認購認沽|種類",
    ),
    "bid": (r"(best)?bid(price|eod)?|geld|买价",),
    "ask": (r"(best)?(ask|offer)(price|eod)?|brief|卖价",),
    "price": (
        r"mid(price)?|mark|settle(ment)?(price)?|(option)?price|premium",
        r"close|收盘价?|终值|終値|结算价",
        r"last(price|sale)?",
    ),
    "volatility": (r"impl(ied)?vol(atility)?|iv|ivol|vol|volatility|sigma|隐含波动率",),
    "spot": (r"(active)?underlying(last|price|close|mid)|spot(price)?|stockprice|标的价格",),
    "forward": (r"forward(price)?|fwd",),
    "underlying": (r"underlying(symbol)?|ticker",),
    "contract": (r"contract(symbol)?|option(root|symbol)|symbol",),
    "last_trade": (r"lasttrade(date|time)?|lastdate",),
}
CALL, PUT = (
    re.compile(r"c|ce|calls?|看涨.*|认购|認購|コール"),
    re.compile(r"p|pe|puts?|看跌.*|认沽|認沽|プット"),
)
# The root, the expiry, C or P, and the strike in thousandths.
OCC_SYMBOL = r"^\W?(?:O:)?([A-Z]+)\d?\s*(\d{6})([CP])(\d{8})$"
