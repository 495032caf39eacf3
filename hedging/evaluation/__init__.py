"""Terminal statistics, nested risk, exact answers and backtests."""
