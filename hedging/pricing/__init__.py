"""Monte Carlo, analytic and surrogate option prices."""
