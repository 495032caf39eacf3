"""From made-up option quotes to a hedge, tested at the market's prices beside a desk's rules.

python examples/option_quotes.py
"""

import numpy as np
import pandas as pd

import hedging
from hedging.contracts import Call

# Six years in which the implied volatility rises as the price falls, with a skew to match.
random, dates = np.random.default_rng(0), pd.bdate_range("2018", periods=1500)
spot, level, rows = 100.0, 0.2, []
for date in dates:
    for days in (30, 90, 180):
        for distance in (-0.25, -0.1, 0.0, 0.1, 0.25):
            strike = spot * np.exp(distance * (days / 365) ** 0.5)
            rows.append(
                (date, date + pd.Timedelta(days=days), strike, level - 0.15 * distance, spot)
            )
    move, news = random.standard_normal(2)
    spot *= np.exp(0.95 * level / 252**0.5 * move - level**2 / 504)
    level = 0.2 * (level / 0.2) ** 0.98 * np.exp(0.03 * (0.7 * news - 0.7 * move))
quotes = pd.DataFrame(rows, columns=["date", "expiry", "strike", "implied_volatility", "spot"])

market = hedging.fit_market(quotes=quotes, end="2021", rate=0)
run = hedging.fit(market, Call(days=21), objective="static", transaction_cost=0.0002)
tested = run.backtest(quotes=quotes, start="2022", burn_in=0, stride=5)

print(f"the hedge goes {tested['choice']['share']:.0%} of the way from {tested['choice']['rule']}")
for name in ("run", "network", "minimum_variance", "delta"):
    print(f"real CVaR95 of {name}: {tested['policies'][name]['cvar']:.2f}")
