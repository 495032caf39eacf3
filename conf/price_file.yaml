# What every command that reads prices takes.
prices: null  # null: the S&P 500 and NASDAQ that arch ships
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
