"""From a table of closes to a hedge, tested on the years that follow.

python examples/prices_to_hedge.py
"""

import pandas as pd
from arch.data import nasdaq, sp500

import hedging
from hedging.contracts import Call

closes = pd.DataFrame({"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})
market = hedging.fit_market(closes["2009":"2013"], model="gjr", rate=0)
run = hedging.fit(market, Call(days=21), objective="static", pricer="analytic")
print(run)

tested = run.backtest(closes["2014":], stride=5)["policies"]
print(f"real CVaR95: {tested['run']['cvar']:.2f}; the delta hedge's: {tested['delta']['cvar']:.2f}")

last_month = closes[-22:]
print(run.replay(100 * last_month / last_month.iloc[0])[-3:])  # shares of the rebased indices
