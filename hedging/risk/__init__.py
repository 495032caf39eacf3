"""CVaR, and the scoring functions that elicit it."""
