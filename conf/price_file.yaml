# What every command that reads prices takes.
prices: null  # null: the S&P 500 and NASDAQ that arch ships
assets: null
start: null
end: null

# Needed only where a file is ambiguous.
dayfirst: null
decimal: null
encoding: null
sheet: null
column: null
