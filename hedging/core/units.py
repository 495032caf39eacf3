"""The scales that every part takes for granted."""

DAYS_PER_YEAR = 252
START_SPOT = 100.0
