# What every command that reads prices takes.
prices: null  # null: the S&P 500 and NASDAQ that arch ships
quotes: null  # of options: prices or implied volatilities
quote_date: null  # of a chain that does not say
assets: null
start: null
end: null
splits: null  # that the file does not show, as AAA:2024-03-20:2
dividends: null  # likewise, in cash for each share

# Needed only where a file is ambiguous.
dayfirst: null
decimal: null
encoding: null
sheet: null
column: null
