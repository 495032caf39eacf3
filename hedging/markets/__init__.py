"""One-day dynamics of prices, variances and correlations."""
